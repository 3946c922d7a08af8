"""A model's states: numbering them, finding those that are reached, and assembling their rates."""
