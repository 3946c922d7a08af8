"""Matrices that users pass in, left unchanged: SciPy, NumPy, nested lists or a PETSc Mat."""

import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from sparsenet import steady
from sparsenet.core.comm import SERIAL, Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.core.launch import launched_ranks
from sparsenet.core.metzler import Metzler

# A row sum that is off by no more than the first is rounding, and past the second it is reported.
ROUNDED, _NOTICED = 2e-3, 1e-6


def as_sparse(matrix: Any, what: str = "matrix") -> Any:
    """A square matrix of finite real numbers, as a new CSR array of doubles."""
    import scipy.sparse as sp

    try:
        given = matrix if sp.issparse(matrix) else np.asarray(matrix)
    except ValueError:
        raise InputError(f"{what}: its rows differ in length; give a square matrix") from None
    if given.dtype.kind not in "biuf":
        raise InputError(f"{what}: it holds {given.dtype}, not real numbers; give a real matrix")
    if len(given.shape) != 2 or not 0 < given.shape[0] == given.shape[1]:
        raise InputError(f"{what}: its shape is {given.shape}; give a square matrix")
    rows = sp.csr_array(given.astype(np.float64))
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def metzler(matrix: Any, engine: str) -> Metzler:
    """A Mat stays on its ranks; of any other matrix, each rank takes its share. Collective."""
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc and isinstance(matrix, petsc.Mat):
        rows, comm = _own_rows(matrix, engine)
    else:
        whole, comm = as_sparse(matrix), steady.ranks_for(engine)
        rows = whole[slice(*(whole.shape[0] * r // comm.size for r in (comm.rank, comm.rank + 1)))]
    entries, first = rows.tocoo(), comm.offsets(rows.shape[0])[comm.rank]
    wrong = ~np.isfinite(entries.data) | ((entries.data < 0) & (entries.row + first != entries.col))
    at = np.flatnonzero(wrong)[:1]
    for found in comm.allgather(
        [(entries.row[e] + first, entries.col[e], entries.data[e]) for e in at]
    ):
        for row, column, value in found:
            raise InputError(
                f"matrix: entry ({row}, {column}) is {value:g}; entries must be finite, "
                "and 0 or more off the diagonal"
            )
    return Metzler.from_scipy(rows, comm)


def _own_rows(matrix: Any, engine: str) -> tuple[Any, Comm]:
    import scipy.sparse as sp

    comm = steady.ranks_for("petsc" if matrix.comm.size > 1 or not launched_ranks() else engine)
    if matrix.size[0] != matrix.size[1] or matrix.comm.size not in (1, comm.size):
        raise InputError("matrix: give a square Mat that is sequential or spread over all ranks")
    first, stop = matrix.getOwnershipRange()
    indptr, columns, values = matrix.convert("aij", type(matrix)()).getValuesCSR()
    rows = sp.csr_array((values, columns, indptr), shape=(stop - first, matrix.size[1]))
    return (rows, comm) if matrix.comm.size == comm.size else (rows, SERIAL)


def stochastic(matrix: Any, what: str) -> Any:
    """A transition matrix as a new CSR array; row sums that are off by rounding are mended."""
    rows = as_sparse(matrix, what)
    if not (np.isfinite(rows.data) & (rows.data >= 0)).all():
        raise InputError(f"{what}: it has a negative or undefined entry; give probabilities")
    sums = rows.sum(axis=1)
    if (wrong := np.flatnonzero(np.abs(sums - 1) > ROUNDED)).size:
        is_transposed = np.allclose(rows.sum(axis=0), 1, atol=ROUNDED)
        remedy = "its columns do, so transpose it" if is_transposed else "correct that row"
        raise InputError(f"{what}: row {wrong[0]} sums to {sums[wrong[0]]:.6g}, not 1; {remedy}")
    if (worst := np.abs(sums - 1).max()) > _NOTICED:
        warnings.warn(
            f"{what}: row sums were off by up to {worst:.0e}, and were mended",
            SparsenetWarning,
            stacklevel=3,
        )
    rows.data /= np.repeat(sums, np.diff(rows.indptr))
    return rows


def vector(values: Any, size: int, what: str) -> Floats:
    """One finite number for each state."""
    with suppress(TypeError, ValueError):
        found = np.array(values, dtype=np.float64)
        if found.shape == (size,) and np.isfinite(found).all():
            return found
    raise InputError(f"{what}: give {size:,} finite numbers, one for each state")
