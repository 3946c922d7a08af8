"""Sparse elimination with no subtraction and no underflow, on any number of ranks."""

from sparsenet.solvers.elimination.substructuring import Elimination, most_states, stationary

__all__ = ["Elimination", "most_states", "stationary"]
