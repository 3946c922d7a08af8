"""Eigenvalues: the spectral gap of a chain, and the abscissa of a Metzler matrix."""
