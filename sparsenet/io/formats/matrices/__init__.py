"""Readers of the matrix formats of numerical libraries."""
