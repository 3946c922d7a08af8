"""The generator as a PETSc matrix, and PETSc's own Krylov methods and preconditioners."""

from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError, EngineError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.engines.krylov import MOST_ITERATIONS, RESTART, Solve
from sparsenet.solvers.engines.petsc_comm import PETSc

_TYPES = {"bicgstab": "bcgs", "gmres": "gmres", "ksp": "bcgs"}  # PETSc's name for each method
# The name of each code by which a KSP reports a failure.
_REASONS = {
    code: name
    for name, code in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}


def generator(rates: RowBlock) -> Any:
    """Q as an AIJ matrix, whose rows stay on their ranks. Collective."""
    return aij(rates.comm, rates.generator())


def has_ksp_options() -> bool:
    """Whether the user chose a Krylov method or a preconditioner in PETSc's options."""
    return any(PETSc.Options().hasName(name) for name in ("ksp_type", "pc_type"))


def solver(comm: Any, rows: Any, method: str) -> tuple[Solve, str]:
    """A KSP for the matrix with these local rows, and the names of its types.

    The default is ILU(0) on each rank's block, from the right. PETSc's options override it.
    """
    matrix = aij(comm, rows)
    ksp = _configured(matrix, method)

    def solve(right: Floats, reduction: float, noise: float) -> tuple[Floats, int]:
        x, b = matrix.createVecs()
        b.array[:] = right
        if not PETSc.Options().hasName("ksp_rtol"):
            is_given = PETSc.Options().hasName("ksp_atol")
            ksp.setTolerances(rtol=reduction, atol=None if is_given else noise)
        guarded(ksp.solve, b, x)
        reason = ksp.getConvergedReason()
        count = ksp.getIterationNumber()
        # Near the limit of rounding a method breaks down with a good answer in hand.
        if reason < 0 and not (count and ksp.getResidualNorm() < 1e-6 * b.norm()):
            raise ConvergenceError(f"PETSc reported {_REASONS[reason]} after {count} iterations")
        return x.array.copy(), count

    return solve, f"{ksp.getType()}+{ksp.getPC().getType()}"


def _configured(matrix: Any, method: str) -> Any:
    ksp = PETSc.KSP().create(matrix.comm)
    options = PETSc.Options()
    ksp.setOperators(matrix)
    ksp.setType(_TYPES[method])
    ksp.setGMRESRestart(RESTART)
    ksp.setTolerances(max_it=MOST_ITERATIONS, divtol=1e12)
    ksp.getPC().setType("bjacobi" if matrix.comm.size > 1 else "ilu")
    if options.getString("ksp_type", "gmres") in ("bcgs", "gmres"):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.setMonitor(lambda _, count, __: progress.report(f"{method}, iteration {count}"))
    # Exact factors of the singular matrix end in a zero pivot, which a shift avoids. The factors of
    # blocks can be given one only through the options, so those are set for the time being.
    shifts = [
        f"{prefix}pc_factor_shift_type" for prefix in ("", "sub_", "redundant_", "mg_coarse_")
    ]
    ours = [name for name in shifts if not options.hasName(name)]
    try:
        for name in ours:
            options[name] = "inblocks"
        guarded(ksp.setFromOptions)
        guarded(ksp.setUp)
    finally:
        for name in ours:
            del options[name]
    return ksp


def guarded(call: Any, *arguments: Any) -> None:
    """Make a PETSc call that the user's options can spoil, and raise its failure as EngineError."""
    try:
        call(*arguments)
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1].partition("] ")[2].strip()
        raise EngineError(f"PETSc refused its options: {cause}; correct or remove them") from None


def aij(comm: Any, rows: Any) -> Any:
    """The Mat with these local CSR rows. Collective."""
    owned, size = rows.shape
    comm.check_indices(size)
    csr = (
        np.asarray(rows.indptr, PETSc.IntType),
        np.asarray(rows.indices, PETSc.IntType),
        rows.data,
    )
    return PETSc.Mat().createAIJ(((owned, size), (owned, size)), csr=csr, comm=comm.mpi)
