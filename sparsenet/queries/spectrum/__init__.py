"""The slowest eigenvalues of a chain, and the edge of an infinite model's continuous spectrum."""
