"""Results that hold a probability distribution."""
