"""Chains given as matrices: what a matrix means, its states by name, and its long run."""
