"""Converting the matrices that users pass in: SciPy, NumPy, nested lists or a PETSc Mat.

The user's own object is never changed.
"""

import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from sparsenet.core.chain import NOTICED, ROUNDED, Chain, check_square
from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.core.kernels.compiled import Array, Floats, Index, kernel
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import SERIAL, Comm
from sparsenet.core.parallel.launch import launched_ranks
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock, check_entries, close_up
from sparsenet.solvers.engines import engine as engines


def _csr(matrix: Any, what: str) -> Any:
    """A square CSR array of doubles, which may share its arrays with `matrix`."""
    import scipy.sparse as sp

    try:
        given = matrix if sp.issparse(matrix) else np.asarray(matrix)
        if given.dtype == object:  # such as fractions
            given = given.astype(float)
        check_square(given.shape, given.dtype)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{what}: give a square matrix of numbers, with rows of one length"
        ) from None
    # Duplicates are added in doubles, and SciPy's own conversion would sort in place.
    return sp.csr_array(given if given.dtype == np.float64 else given.copy().astype(np.float64))


def as_sparse(matrix: Any, what: str = "matrix") -> Any:
    """A square matrix of real numbers, as a new CSR array of doubles."""
    rows = _csr(matrix, what).copy()
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def metzler(matrix: Any, engine: str) -> Metzler:
    """Split a matrix into its diagonal and the rest, which must be nonnegative. Collective.

    A PETSc Mat stays on its ranks. Of any other matrix, each rank takes an even share of the rows.
    """
    rows, comm = _own_rows(matrix, engine)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    check_entries(comm, rows.nnz)
    offsets = comm.offsets(rows.shape[0])
    first = int(offsets[comm.rank])
    diagonal = np.zeros(rows.shape[0])
    indptr = np.zeros(len(diagonal) + 1, np.uint32)
    values = np.empty(rows.nnz)
    columns = np.empty(rows.nnz, np.uint32 if comm.size == 1 else np.int64)

    def split(run: slice) -> str:
        csr = (rows.indptr[run.start :], rows.indices, rows.data)
        start = rows.indptr[run.start]
        written = (indptr[1:][run], columns[start:], values[start:], diagonal[run])
        row, at = _split(*csr, first + run.start, rows.shape[1], *written)
        return f"({row}, {rows.indices[at]}) is {rows.data[at]:g}" if at >= 0 else ""

    faults = threads.over(comm, len(diagonal), split)
    own_fault = next(filter(None, faults), "")
    fault = next(filter(None, comm.allgather(own_fault)), "")
    if fault:
        raise InputError(
            f"matrix: entry {fault}; entries must be finite, and 0 or more off the diagonal"
        )
    runs = threads.shares(comm, len(diagonal))
    close_up(indptr[1:], runs, (rows.indptr[run.start] for run in runs), columns, values)
    parts = (indptr, columns[: indptr[-1]], values[: indptr[-1]])
    if comm.size == 1:
        off = RowBlock(comm, offsets, *parts, offsets[:0])
    else:
        off = RowBlock.from_global(comm, *parts)
    return Metzler(off, diagonal, np.zeros(len(diagonal)))


def _own_rows(matrix: Any, engine: str) -> tuple[Any, Comm]:
    """This rank's rows as a CSR array of full width, and the ranks that share the matrix."""
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc and isinstance(matrix, petsc.Mat):
        return _rows_of_mat(matrix, engine)
    if isinstance(matrix, Chain) and matrix.comm.size > 1:
        return matrix.matrix, matrix.comm
    whole = _csr(matrix.matrix if isinstance(matrix, Chain) else matrix, "matrix")
    comm = engines.select(engine)
    return whole if comm.size == 1 else whole[slice(*comm.share(whole.shape[0]))], comm


def _rows_of_mat(matrix: Any, engine: str) -> tuple[Any, Comm]:
    import scipy.sparse as sp

    is_alone = matrix.comm.size == 1 and (engine == "scipy" or launched_ranks() > 1)
    comm = SERIAL if is_alone else engines.select("petsc")
    is_square = matrix.size[0] == matrix.size[1] > 0
    if not (is_square and matrix.isAssembled() and matrix.comm.size == comm.size):
        raise InputError("matrix: give an assembled square Mat, on one rank or on all of them")
    indptr, columns, values = matrix.convert("aij", type(matrix)()).getValuesCSR()
    return sp.csr_array((values, columns, indptr), (len(indptr) - 1, matrix.size[1])), comm


@kernel
def _split(
    indptr: Array,
    indices: Array,
    data: Floats,
    first: int,
    size: int,
    ends: Index,
    columns: Array,
    values: Floats,
    diagonal: Floats,
) -> tuple[int, int]:
    """Copy CSR rows without their zeros, and with their diagonal set apart.

    Returns the row and the index of the first entry that is not allowed; the index is -1 if all
    are.
    """
    count = np.uint64(0)
    for i in range(len(diagonal)):
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            if indices[e] == first + i and abs(data[e]) < np.inf:
                diagonal[i] = data[e]
            elif 0 < data[e] < np.inf and 0 <= indices[e] < size:
                columns[count] = indices[e]
                values[count] = data[e]
                count += np.uint64(1)
            elif data[e] != 0:
                return first + i, np.int64(e)  # type: ignore[return-value]
        ends[i] = count
    return 0, -1


def stochastic(matrix: Any, what: str) -> Any:
    """A transition matrix as a new CSR array; row sums that are off by rounding are mended."""
    rows = as_sparse(matrix, what)
    if not (np.isfinite(rows.data) & (rows.data >= 0)).all():
        raise InputError(f"{what}: it has a negative or undefined entry; give probabilities")
    sums = rows.sum(axis=1)
    wrong = np.flatnonzero(np.abs(sums - 1) > ROUNDED)
    if wrong.size:
        is_transposed = np.allclose(rows.sum(axis=0), 1, atol=ROUNDED)
        remedy = "its columns do, so transpose it" if is_transposed else "correct that row"
        raise InputError(f"{what}: row {wrong[0]} sums to {sums[wrong[0]]:.6g}, not 1; {remedy}")
    worst = np.abs(sums - 1).max()
    if worst > NOTICED:
        warnings.warn(
            f"{what}: row sums were off by up to {worst:.0e}, and were mended",
            SparsenetWarning,
            stacklevel=3,
        )
    rows.data /= np.repeat(sums, np.diff(rows.indptr))
    return rows


def vector(values: Any, size: int, what: str) -> Floats:
    """The values as an array, which must have one finite number for each state."""
    with suppress(TypeError, ValueError, OverflowError):
        if not np.iscomplexobj(values):  # whose imaginary parts NumPy would drop
            found = np.array(values, dtype=np.float64)
            if found.shape == (size,) and np.isfinite(found).all():
                return found
    raise InputError(f"{what}: give {size:,} finite numbers, one for each state")
