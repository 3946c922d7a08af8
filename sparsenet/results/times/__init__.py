"""Results that give the time until something happens."""
