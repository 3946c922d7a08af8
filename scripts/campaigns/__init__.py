"""Long seeded trials against exact answers."""
