"""Matrices that users pass in, left unchanged: SciPy, NumPy, nested lists or a PETSc Mat."""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet import options, steady
from sparsenet.core.comm import SERIAL, Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.core.launch import launched_ranks
from sparsenet.core.metzler import Metzler
from sparsenet.core.rows import RowBlock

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


@dataclass(frozen=True, eq=False)
class GivenChain:
    """The entries off the diagonal: rates, or in discrete time probabilities."""

    rates: RowBlock
    is_discrete: bool
    notes: list[str]


def chain(matrix: Any, engine: str, kind: str | None, transpose: bool) -> GivenChain:
    """From a generator, a table of rates or a transition matrix. Collective."""
    kind = kind and options.choice("chain", kind, ("continuous", "discrete"))
    given = metzler(matrix, engine)
    given = given.transpose() if transpose else given
    comm, diagonal, leaving = given.comm, given.diagonal, given.off.row_sums()
    if kind is None:
        sums_to_one = comm.min(int((np.abs(leaving + diagonal - 1) <= ROUNDED).all()))
        has_loops, has_negative = (
            comm.max(int(signs.any())) for signs in (diagonal > 0, diagonal < 0)
        )
        kind = "discrete" if not has_negative and (sums_to_one or has_loops) else "continuous"
    if kind == "continuous" and not comm.max(int((diagonal < 0).any())):
        return GivenChain(given.off, False, [])
    target, size = (
        (1, np.ones(len(diagonal)))
        if kind == "discrete"
        else (0, np.maximum(leaving, np.abs(diagonal)) + 1e-300)
    )
    off_by = np.abs(leaving + diagonal - target) / size + (diagonal < 0) * target
    if (worst := comm.max(float(off_by.max(initial=0)))) > ROUNDED:
        columns = given.off.multiply_left(np.ones(len(diagonal))) + diagonal
        is_transposed = comm.min(int((np.abs(columns - target) <= ROUNDED * size).all()))
        remedy = (
            f"the columns sum to {target}, so use --transpose"
            if is_transposed
            else "correct it, or give --chain"
        )
        raise InputError(f"matrix: row {comm.argmax(off_by)} does not sum to {target}; {remedy}")
    notes = [f"row sums were off by up to {worst:.0e}, and were mended"] * (worst > _NOTICED)
    if kind == "continuous":
        return GivenChain(given.off, False, notes)
    scaled = given.off.values / np.repeat(leaving + diagonal, np.diff(given.off.indptr))
    return GivenChain(replace(given.off, values=scaled), True, notes)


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
