"""A proved bracket of the spectral abscissa of any Metzler matrix.

The abscissa is the greatest real part of an eigenvalue. It is the greatest of the abscissae of the
irreducible blocks, which `perron` brackets.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask
from sparsenet.core.options import option
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.graph.classes import components
from sparsenet.solvers.graph.contraction import owners
from sparsenet.solvers.spectral import perron

_DENSE_SIZE = 40  # blocks up to this size can be solved densely, in stacks
_DENSE_ENTRIES = 1 << 22  # the most entries of one stack
_FEW = 8  # so few blocks are taken one by one, whatever their size


@dataclass(frozen=True, eq=False)
class AbscissaBounds:
    """Proved bounds on abscissae, rounding included.

    row_lower, row_upper: for each local row, on the abscissa of its block. They are narrowed only
        while they may hold 0 or the greatest abscissa.
    lower, upper: on the abscissa of the matrix.
    method: how the block with the greatest upper bound was solved.
    """

    row_lower: Floats
    row_upper: Floats
    lower: float
    upper: float
    method: str


def bracket_blocks(matrix: Metzler, tol: float | None, slack: float = 0.0) -> AbscissaBounds:
    """Bracket the abscissa of the matrix, and those of its blocks. Collective.

    The bracket is at most tol * max(|abscissa|, `perron.slowest_rate`) wide, or as narrow as
    rounding allows; if not, this raises ConvergenceError. With `tol` None it is narrowed only until
    the signs are known.
    `slack` bounds how far the errors in the entries themselves can move a row sum.
    """
    comm = matrix.comm
    _, sums, rounding = perron.ratios(matrix, np.zeros(len(matrix.diagonal)))
    top = comm.max(float((sums + rounding).max(initial=-np.inf))) + slack
    if not matrix.size or (tol is None and top < 0):
        return AbscissaBounds(
            np.full(len(sums), -np.inf), np.full(len(sums), top), -np.inf, top, "row sums"
        )
    search = _BlockBrackets(matrix, tol, slack)
    search.narrow_small_blocks()
    search.narrow_the_rest()
    lower = search.lower - slack
    upper = search.upper + slack
    ends = float(lower.max()), float(upper.max())
    scale = max(perron.slowest_rate(matrix), *map(abs, ends))
    if tol is not None and ends[1] - ends[0] > max(tol * scale, search.noise):
        raise ConvergenceError(
            f"the abscissa of {matrix.size:,} rows could only be bracketed between {ends[0]:.10g} "
            f"and {ends[1]:.10g}; use a larger {option('tol')}"
        )
    return AbscissaBounds(
        lower[search.block], upper[search.block], *ends, search.methods[upper.argmax()]
    )


class _BlockBrackets:
    """The bracket of each irreducible block, as it is narrowed. Every rank knows them all; `block`
    is the number of each local row's block."""

    def __init__(self, matrix: Metzler, tol: float | None, slack: float) -> None:
        self.comm = matrix.comm
        self.tol = tol
        self.slack = slack
        label = components(matrix.off)
        roots = np.unique(self.comm.concatenate(np.unique(label)))
        self.block: Ints = np.searchsorted(roots, label)
        self.sizes = self.comm.sum(np.bincount(self.block, minlength=len(roots)))
        self.matrix = (
            replace(matrix, off=matrix.off.within(self.block)) if len(roots) > 1 else matrix
        )
        self.lower = np.full(len(roots), -np.inf)
        self.upper = np.full(len(roots), np.inf)
        self.methods = np.full(len(roots), "row sums", dtype=object)
        self._evaluate(np.zeros(len(label)))

    def _evaluate(self, log_x: Floats) -> None:
        """Narrow every bracket to the range of (M x)_i / x_i over its block."""
        _, sums, rounding = perron.ratios(self.matrix, log_x)
        lower = np.full(len(self.sizes), np.inf)
        upper = np.full(len(self.sizes), -np.inf)
        np.minimum.at(lower, self.block, sums - rounding)
        np.maximum.at(upper, self.block, sums + rounding)
        self.lower = np.maximum(self.lower, self.comm.min(lower))
        self.upper = np.minimum(self.upper, self.comm.max(upper))
        self.noise = 2 * self.slack + 50 * self.comm.max(float(rounding.max(initial=0)))

    def _is_enough(self, lower: Array, upper: Array, tol: float | None) -> Array:
        """Whether a bracket shows its sign, and with a `tol` is also that narrow or lies below
        another."""
        is_signed = (upper < -self.slack) | (lower > self.slack)
        if tol is None:
            return is_signed
        is_narrow = upper - lower <= tol * np.abs(upper)
        return is_signed & (is_narrow | (upper < self.lower.max()))

    def _undecided(self) -> Mask:
        """The blocks of several rows whose abscissa has no known sign, or may be the greatest."""
        tol = None if self.tol is None else 0.0
        return ~self._is_enough(self.lower, self.upper, tol) & (self.sizes > 1)

    def narrow_small_blocks(self) -> None:
        """Many small blocks are dealt to the ranks, and each solves its share in stacks."""
        small = self._undecided() & (self.sizes <= _DENSE_SIZE)
        if small.sum() <= _FEW:
            return
        comm = self.comm
        off = self.matrix.off
        mine = np.flatnonzero(small[self.block])
        entries = self.matrix.to_scipy()[mine].tocoo()
        block = self.block[mine][entries.row]
        rows = off.first + mine[entries.row]
        dealt = comm.send(
            block % comm.size, block, rows, entries.col.astype(np.int64), entries.data
        )
        rows, logs = _solve_stacks(self.sizes, *dealt)
        rows, logs = comm.send(owners(off.offsets, rows), rows, logs)
        log_x = np.zeros(off.owned)
        log_x[rows - off.first] = logs
        self._evaluate(log_x)
        self.methods[small] = "noda"

    def narrow_the_rest(self) -> None:
        """Bracket the other undecided blocks one by one, those with the greatest upper ends
        first."""
        pending = np.flatnonzero(self._undecided() & (self.methods == "row sums"))
        for b in pending[np.argsort(-self.upper[pending])]:
            tol = self.tol
            if tol:
                tol = (
                    tol / 2 if self.sizes[b] > 2000 else 0.0
                )  # a small block's last digits are cheap
            if not self._is_enough(self.lower[b], self.upper[b], tol):
                part = self.matrix.restrict(self.block == b)
                found = perron.bracket(part, partial(self._is_enough, tol=tol), self.tol or 1e-3)
                self.lower[b], self.upper[b], _, self.methods[b] = found


def _solve_stacks(
    sizes: Ints, block: Ints, rows: Ints, columns: Ints, values: Floats
) -> tuple[Ints, Floats]:
    """The Perron vectors of whole small blocks, which are given by their entries. Those of one size
    are solved together. Returns the numbers of their rows, and log x on those rows."""
    states, first = np.unique(rows, return_index=True)
    order = np.lexsort((states, block[first], sizes[block[first]]))
    place = np.argsort(order)
    rows = place[np.searchsorted(states, rows)]
    columns = place[np.searchsorted(states, columns)]
    size_at = sizes[block[first]][order]
    log_x = np.zeros(len(states))
    start = 0
    while start < len(states):
        size = size_at[start]
        stop = min(
            np.searchsorted(size_at, size, "right"), start + _DENSE_ENTRIES // size**2 * size
        )
        stack = np.zeros((stop - start, size))
        inside = (rows >= start) & (rows < stop)
        stack[rows[inside] - start, (columns[inside] - start) % size] = values[inside]
        log_x[start:stop] = perron.dense_vectors(stack.reshape(-1, size, size)).ravel()
        start = stop
    return states[order], log_x
