"""A model's states: finding them, and assembling their transitions."""
