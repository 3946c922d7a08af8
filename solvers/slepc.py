"""SLEPc's eigenvectors and exponentials. Its options, such as -eps_ncv, override ours."""

from typing import Any

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.solvers.arnoldi import MOST_RESTARTS
from sparsenet.solvers.petsc_krylov import aij, guarded

# isort: split
from slepc4py import SLEPc  # after PETSc, which comes after MPI


def dominant_vector(comm: Any, rows: Any, tol: float) -> tuple[Floats, str]:
    """This rank's magnitudes of the eigenvector of the rightmost eigenvalue. Collective."""
    matrix, solver = aij(comm, rows), SLEPc.EPS().create(comm.mpi)
    real, imaginary = matrix.createVecs()
    try:
        real.set(1.0)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setTolerances(tol, MOST_RESTARTS)
        solver.setInitialSpace([real])
        guarded(solver.setFromOptions)
        guarded(solver.solve)
        if not solver.getConverged():
            raise ConvergenceError(f"SLEPc stopped after {solver.getIterationNumber()} restarts")
        solver.getEigenvector(0, real, imaginary)
        return np.hypot(real.array, imaginary.array), f"slepc {solver.getType()}"
    finally:
        solver.destroy()
        matrix.destroy()


def exponential(comm: Any, rows: Any, x: Floats, time: float, tol: float) -> Floats:
    """This rank's part of exp(t M) x, by default with Expokit's adaptive steps. Collective."""
    matrix, solver = aij(comm, rows), SLEPc.MFN().create(comm.mpi)
    start, end = matrix.createVecs()
    try:
        start.array[:] = x
        solver.setOperator(matrix)
        solver.setType(SLEPc.MFN.Type.EXPOKIT)
        solver.getFN().setType(SLEPc.FN.Type.EXP)
        solver.getFN().setScale(time, 1.0)
        solver.setTolerances(tol, 100_000)
        guarded(solver.setFromOptions)
        guarded(solver.solve, start, end)
        if solver.getConvergedReason() < 0:
            raise ConvergenceError("SLEPc's MFN did not converge; use --method auto")
        return end.array.copy()
    finally:
        solver.destroy()
        matrix.destroy()
