"""Exact algebra on the lattice: formulas as ratios of polynomials, and the signs of those."""
