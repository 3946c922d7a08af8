"""Compiling kernels with Numba, keeping them on disk, and the arithmetic that they share."""
