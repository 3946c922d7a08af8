"""Multilevel aggregation for the stationary distribution."""

from sparsenet.solvers.multilevel.iteration import Proposals, proposals, rough_solution

__all__ = ["Proposals", "proposals", "rough_solution"]
