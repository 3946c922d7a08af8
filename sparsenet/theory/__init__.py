"""What can be said of a model without solving its chain."""
