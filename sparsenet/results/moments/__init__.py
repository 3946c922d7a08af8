"""Results that need no states: exact moments, limits and verdicts of stability."""
