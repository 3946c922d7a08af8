"""The way from a question to its answer: a loop on the states, and one on the accuracy."""
