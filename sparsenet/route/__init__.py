"""The way from a question to its answer: the protocols, the loops, and a run's resources."""
