"""What SciPy and PETSc do differently: ranks, Krylov methods and eigenvectors."""
