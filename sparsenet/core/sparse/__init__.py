"""Sparse matrices whose rows are shared among the ranks: in CSR form, or as stencils."""
