"""Nonsingular systems with an M-matrix."""
