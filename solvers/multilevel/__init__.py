"""Multilevel aggregation for the stationary distribution."""

from sparsenet.solvers.multilevel.iteration import rough_solution, solve

__all__ = ["rough_solution", "solve"]
