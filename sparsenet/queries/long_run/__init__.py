"""The long-run law of a model or a matrix."""
