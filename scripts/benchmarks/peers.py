"""Other solvers of pi Q = 0. Each takes a CSR generator, does what is not its own work, such as
importing and converting, and returns the call to be timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

Solve = Callable[[], np.ndarray]


def _flux_matrix(generator: Any) -> tuple[Any, np.ndarray]:
    """Q' with its columns scaled by the exit rates, negated; and those rates."""
    exit = -generator.diagonal()
    matrix = sp.csr_matrix((sp.diags_array(-1 / exit) @ generator).T)
    matrix.sort_indices()
    return matrix, exit


def splu(generator: Any) -> Solve:
    from scipy.sparse import linalg

    matrix = sp.csc_matrix(-generator.T)
    inner = matrix[1:, 1:]
    right = -matrix[1:, [0]].toarray().ravel()
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return lambda: np.append(1, linalg.splu(inner, "MMD_AT_PLUS_A", **options).solve(right))


def petsc(method: str, generator: Any) -> Solve:
    """The singular system from the uniform vector, with ILU(0) from the right."""
    from sparsenet.solvers.engines.petsc_comm import PETSc

    rows, exit = _flux_matrix(generator)
    matrix = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))
    step, right = matrix.createVecs()
    right.array[:] = rows @ np.ones(len(exit))

    def solve() -> np.ndarray:
        ksp = PETSc.KSP().create()
        ksp.setOperators(matrix)
        ksp.setType(method)
        ksp.getPC().setType("ilu")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=1e-10, divtol=1e30, max_it=10**6)
        ksp.solve(right, step)
        return (1 - step.array) / exit

    return solve


def pyamg(generator: Any) -> Solve:
    """Classical multigrid within BiCGStab, with the first state held fixed."""
    from pyamg import ruge_stuben_solver

    rows, exit = _flux_matrix(generator)
    inner = rows[1:, 1:]
    right = -rows[1:, [0]].toarray().ravel()
    options = {"tol": 1e-12, "accel": "bicgstab", "maxiter": 1000}
    return lambda: np.append(1, ruge_stuben_solver(inner).solve(right, **options)) / exit


def storm(generator: Any) -> Solve:
    """At its defaults."""
    import tempfile

    import stormpy

    import sparsenet as sn

    with tempfile.TemporaryDirectory() as folder:
        model = stormpy.build_model_from_drn(sn.export(generator, f"{folder}/q.drn").files[0])
    return lambda: np.array(
        stormpy.analysis.compute_steady_state_distribution(model).get_value_vector()
    )


def line(generator: Any) -> Solve:
    """At its defaults."""
    from line_solver.api.mc import ctmc_solve

    return lambda: np.ravel(ctmc_solve(sp.csr_matrix(generator)))


PEERS: dict[str, Callable[[Any], Solve]] = {
    "splu": splu,
    "bicgstab": partial(petsc, "bcgs"),
    "gmres": partial(petsc, "gmres"),
    "pyamg": pyamg,
    "stormpy": storm,
    "line": line,
}
