"""Multigrid on a lattice for the stationary distribution, with no stored matrix."""
