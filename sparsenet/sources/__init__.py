"""What a question is asked of: a model, whose states are chosen, or a matrix."""
