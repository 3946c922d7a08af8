"""The law of a chain at given times."""
