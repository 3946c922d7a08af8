"""The generator as a PETSc matrix, and PETSc's own Krylov methods and preconditioners."""

from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError, EngineError
from sparsenet.core.rows import RowBlock
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.krylov import RESTART, flux_matrix
from sparsenet.solvers.petsc_comm import PETSc
from sparsenet.solvers.refine import MOST_ITERATIONS, Improve

_TYPES = {"bicgstab": "bcgs", "gmres": "gmres", "ksp": "bcgs"}
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}


def generator(rates: RowBlock) -> Any:
    """Q as an AIJ matrix, whose rows stay on their ranks. Collective."""
    return _aij(rates.comm, rates.generator())


def imbalance(rates: RowBlock, x: Floats) -> Floats:
    """This rank's part of x Q. Collective."""
    matrix = generator(rates)
    left, right = matrix.createVecs()
    right.array[:] = x
    matrix.multTranspose(right, left)
    matrix.destroy()
    return left.array.copy()


def has_ksp_options() -> bool:
    """Whether the user chose a Krylov method or a preconditioner in PETSc's options."""
    return any(PETSc.Options().hasName(name) for name in ("ksp_type", "pc_type"))


def improver(balance: Balance, method: str) -> tuple[Improve, str]:
    """One KSP solve for a correction, and the names of its types.

    The default is ILU(0) on each rank's block, from the right. PETSc's options override it.
    """
    matrix = _aij(balance.comm, flux_matrix(balance))
    ksp = _configured(matrix, method)

    def improve(flux: Floats, reduction: float) -> tuple[Floats, int]:
        step, residual = matrix.createVecs()
        step.array[:] = flux
        matrix.mult(step, residual)
        if not PETSc.Options().hasName("ksp_rtol"):
            ksp.setTolerances(rtol=reduction, atol=1e-15 * step.norm())
        _guarded(ksp.solve, residual, step)
        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        # Near the limit of rounding a method breaks down with a good answer in hand.
        if reason < 0 and not (count and ksp.getResidualNorm() < 1e-6 * residual.norm()):
            raise ConvergenceError(f"PETSc reported {_REASONS[reason]} after {count} iterations")
        return flux - step.array, count

    return improve, f"{ksp.getType()}+{ksp.getPC().getType()}"


def _configured(matrix: Any, method: str) -> Any:
    ksp, options = PETSc.KSP().create(matrix.comm), PETSc.Options()
    ksp.setOperators(matrix)
    ksp.setType(_TYPES[method])
    ksp.setGMRESRestart(RESTART)
    ksp.setTolerances(max_it=MOST_ITERATIONS, divtol=1e12)
    ksp.getPC().setType("bjacobi" if matrix.comm.size > 1 else "ilu")
    if options.getString("ksp_type", "gmres") in ("bcgs", "gmres"):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.setMonitor(lambda _, count, __: progress.report(f"{method}, iteration {count}"))
    # Exact factors of the singular matrix end in a zero pivot. Blocks take this by options only.
    shifts = [
        f"{prefix}pc_factor_shift_type" for prefix in ("", "sub_", "redundant_", "mg_coarse_")
    ]
    ours = [name for name in shifts if not options.hasName(name)]
    try:
        for name in ours:
            options[name] = "inblocks"
        _guarded(ksp.setFromOptions)
        _guarded(ksp.setUp)
    finally:
        for name in ours:
            del options[name]
    return ksp


def _guarded(call: Any, *arguments: Any) -> None:
    try:
        call(*arguments)
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1].partition("] ")[2].strip()
        raise EngineError(f"PETSc refused its options: {cause}; correct or remove them") from None


def _aij(comm: Any, rows: Any) -> Any:
    owned, size = rows.shape
    comm.check_indices(size)
    csr = (
        np.asarray(rows.indptr, PETSc.IntType),
        np.asarray(rows.indices, PETSc.IntType),
        rows.data,
    )
    return PETSc.Mat().createAIJ(((owned, size), (owned, size)), csr=csr, comm=comm.mpi)
