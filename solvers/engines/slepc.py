"""SLEPc's eigenvectors and exponentials. Its options, such as -eps_ncv, override ours."""

from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.options import option
from sparsenet.solvers.engines.arnoldi import MOST_RESTARTS, Eigenproblem, basis_size
from sparsenet.solvers.engines.petsc_comm import PETSc
from sparsenet.solvers.engines.petsc_krylov import aij, guarded

# isort: split
from slepc4py import SLEPc  # after PETSc, which comes after MPI


def dominant_vector(comm: Any, rows: Any, tol: float) -> tuple[Floats, str]:
    """This rank's magnitudes of the eigenvector of the rightmost eigenvalue. Collective."""
    matrix = aij(comm, rows)
    solver = SLEPc.EPS().create(comm.mpi)
    real, imaginary = matrix.createVecs()
    try:
        real.set(1.0)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setTolerances(tol, MOST_RESTARTS)
        solver.setMonitor(_monitor)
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
    matrix = aij(comm, rows)
    solver = SLEPc.MFN().create(comm.mpi)
    start, end = matrix.createVecs()
    try:
        start.array[:] = x
        solver.setOperator(matrix)
        solver.setType(SLEPc.MFN.Type.EXPOKIT)
        solver.getFN().setType(SLEPc.FN.Type.EXP)
        solver.getFN().setScale(time, 1.0)
        solver.setTolerances(tol, 100_000)
        solver.setMonitor(_monitor)
        guarded(solver.setFromOptions)
        guarded(solver.solve, start, end)
        if solver.getConvergedReason() < 0:
            raise ConvergenceError(f"SLEPc's MFN did not converge; use {option('method', 'auto')}")
        return end.array.copy()
    finally:
        solver.destroy()
        matrix.destroy()


def eigenpairs(
    problem: Eigenproblem, count: int, which: str, tol: float, restarts: int
) -> tuple[Array, Array, str]:
    """As ARPACK's in `arnoldi`, for a real operator; and the method. Collective."""
    comm = problem.comm
    owned = len(problem.start)
    mpi = getattr(comm, "mpi", PETSc.COMM_SELF)
    sizes = (owned, comm.sum(owned))
    shell = _Shell(problem)
    matrix = PETSc.Mat().createPython((sizes, sizes), shell, mpi)
    solver = SLEPc.EPS().create(mpi)
    matrix.setUp()
    real, imaginary = matrix.createVecs()
    kinds = SLEPc.EPS.ProblemType
    ends = SLEPc.EPS.Which
    try:
        real.array[:] = problem.start
        solver.setOperators(matrix)
        solver.setProblemType(kinds.HEP if problem.is_symmetric else kinds.NHEP)
        solver.setWhichEigenpairs(ends.LARGEST_MAGNITUDE if which == "LM" else ends.LARGEST_REAL)
        solver.setDimensions(count, basis_size(count, sizes[1]))
        solver.setTolerances(tol, 2 * restarts)  # it keeps half of the basis at each
        solver.setInitialSpace([real])
        guarded(solver.setFromOptions)
        guarded(solver.solve)
        if shell.failure or solver.getConverged() < count:
            raise shell.failure or ConvergenceError(
                f"SLEPc stopped after {solver.getIterationNumber()} restarts"
            )
        values = np.empty(count, complex)
        vectors = np.empty((owned, count), complex)
        for i in range(count):
            values[i] = solver.getEigenpair(i, real, imaginary)
            vectors[:, i] = real.array + 1j * imaginary.array
        return (
            values,
            vectors.real if problem.is_symmetric else vectors,
            f"slepc {solver.getType()}",
        )
    finally:
        solver.destroy()
        matrix.destroy()


def _monitor(_: Any, count: int, *__: Any) -> None:
    """Report progress. SLEPc holds the interpreter's lock, so only here can a signal be handled."""
    progress.report(f"SLEPc, iteration {count}")


class _Shell:
    """The operator as a PETSc shell matrix. An exception cannot pass through PETSc's own frames, so
    a failure is kept for the caller, and the operator acts as the identity from then on."""

    def __init__(self, problem: Eigenproblem) -> None:
        self.apply = problem.apply
        self.failure: ConvergenceError | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        try:
            y.array[:] = x.array_r if self.failure else self.apply(x.array_r.copy())
        except ConvergenceError as error:
            self.failure = error
            y.array[:] = x.array_r
