"""The balance equations of an irreducible chain, and what every method returns for them."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.sparse.stencils.rows import Unstored

T = TypeVar("T")

EPSILON = float(np.finfo(np.float64).eps)
# Iterations keep every probability above this, which leaves room to multiply it by a rate.
FLOOR = 1e-200
_ROW_COST = 4  # a row takes as long to process as so many entries, beside its own


@dataclass(frozen=True, eq=False)
class Balance:
    """The equations x_i exit_i = sum_j inflow_ij x_j, which say that x Q = 0.

    Row i of `inflow` has the rates of the transitions into state i, and `exit` the total rate out.
    """

    inflow: RowBlock
    exit: Floats

    @classmethod
    def of(cls, rates: RowBlock) -> Balance:
        """The equations of the chain whose rate from i to j is `rates[i, j]`. Collective."""
        return cls(rates.transpose(), rates.row_sums())

    @property
    def comm(self) -> Comm:
        return self.inflow.comm

    @property
    def size(self) -> int:
        return self.inflow.size

    def gather(self) -> Balance:
        """The whole system on every rank: for small chains only. Collective."""
        return Balance(self.inflow.gather(), self.comm.concatenate(self.exit))

    @contextmanager
    def _shared(self, comm: Comm) -> Iterator[Balance]:
        """A thread's share of a system that one process holds. To spare a copy, the system's own
        columns are renumbered for as long as this lasts."""
        indptr = self.inflow.indptr
        first, stop = _even_cuts(indptr, comm.size)[comm.rank : comm.rank + 2]
        entries = slice(indptr[first], indptr[stop])
        rows = (self.inflow.columns[entries], self.inflow.values[entries])
        block = RowBlock.from_global(
            comm, indptr[first : stop + 1] - indptr[first], *rows, in_place=True
        )
        try:
            yield Balance(block, self.exit[first:stop])
        finally:
            block.restore_columns()

    def in_threads(self, work: Callable[[Balance, slice], T]) -> list[T]:
        """Call `work(share, rows)` in each thread, and return the results in order.

        The threads act as ranks: `share` has one thread's equations, and `rows` is their slice of
        this rank's vectors. As many threads are used as are allowed and worthwhile. Collective.
        """
        count = threads.count_for(self.comm, self.size)
        if count == 1:
            return [work(self, slice(None))]

        def on(team: Comm) -> T:
            with self._shared(team) as part:
                return work(part, slice(part.inflow.first, part.inflow.first + len(part.exit)))

        return threads.run(count, on)

    def to_outflow(self, x: Floats) -> Floats:
        """Multiply x by the exit rates, in place."""
        return np.multiply(x, self.exit, out=x)

    def stored(self) -> Balance:
        """The same equations with their matrix in CSR form. Collective."""
        return self

    def in_units(self, unit: Floats) -> Balance:
        """The equations of x / unit. Collective."""
        return Balance(self.inflow.in_units(unit), self.exit * unit)

    def local(self, whole: Floats) -> Floats:
        """This rank's part of a gathered vector."""
        return whole[self.inflow.first : self.inflow.first + self.inflow.owned]

    def distance(self, x: Floats, y: Floats) -> float:
        """The total variation between x and y: half their L1 distance. Collective."""
        return self.comm.sum(float(np.abs(x - y).sum())) / 2

    def normalized(self, x: Floats) -> Floats:
        """A new vector that sums to 1, with no entry below the floor. Collective."""
        x = np.maximum(x, 0)
        return np.maximum(x / self.comm.sum(x.sum()), FLOOR)


class StencilBalance(Balance):
    """Balance equations whose rates are a stencil, with no stored matrix or vector of exit
    rates."""

    inflow: Unstored

    def __init__(self, inflow: Unstored) -> None:
        vars(self)["inflow"] = inflow

    @property
    def exit(self) -> Floats:
        """The exit rates, computed into a new array each time."""
        return self.to_outflow(np.ones(self.inflow.owned))

    def to_outflow(self, x: Floats) -> Floats:
        return self.inflow.times_exit(x)

    def in_threads(self, work: Callable[[Balance, slice], T]) -> list[T]:
        return self.inflow.by_shares(lambda share, own: work(StencilBalance(share), own))  # type: ignore[arg-type]

    def stored(self) -> Balance:
        return Balance(self.inflow.stored(), self.exit)

    def in_units(self, unit: Floats) -> Balance:
        return StencilBalance(self.inflow.in_units(unit))  # type: ignore[arg-type]


def _even_cuts(indptr: Index, parts: int) -> list[int]:
    """Where to cut the rows into parts of equal work."""
    rows = range(len(indptr))

    def work_before(row: int) -> int:
        return int(indptr[row]) + _ROW_COST * row

    total = work_before(rows[-1])
    return [bisect_left(rows, total * k // parts, key=work_before) for k in range(parts + 1)]


@dataclass(frozen=True)
class Proof:
    """Proved bounds on the error of a distribution, rounding included.

    bound:    on the total variation from the exact one.
    method:   the name of the argument.
    relative: on the relative error of every entry that does not underflow.
    """

    bound: float
    method: str
    relative: float = math.inf

    @classmethod
    def of_elimination(cls, roundings: float) -> Proof:
        """The bounds for GTH elimination, if its factor and the matrix have `roundings` entries.

        A stationary measure is a sum over spanning trees, each a product of one rate from every
        row. So rounding m rows by the relative error u moves the logarithm of a ratio of two
        probabilities by 2 m u at most (O'Cinneide, Numerische Mathematik 65, 1993). A pivot rounds
        each row that it reaches six times at most, and substitution moves a ratio by 2 u for each
        entry. If the logarithms of the ratios are within d, the total variation is within d / 4.
        """
        relative = math.expm1(min(8 * EPSILON * roundings, 1.0))
        return cls(relative / 4 + 32 * EPSILON, "elimination", relative + 32 * EPSILON)

    def moved(self, distance: float) -> Proof:
        """The bound for another distribution, at this total variation from the proved one."""
        return Proof(self.bound + distance * (1 + 1e-6), self.method)

    def after(self, other: Proof) -> Proof:
        """The bounds for a result of two steps: distances add, and relative errors compound."""
        method = max(self, other, key=lambda proof: proof.bound).method
        relative = (1 + self.relative) * (1 + other.relative) - 1 + 4 * EPSILON
        return Proof(self.bound + other.bound, method, relative)


@dataclass(frozen=True, eq=False)
class Iterate:
    """This rank's part of a distribution. `error` estimates its total variation from the stationary
    one."""

    probability: Floats
    error: float
    iterations: int
    proof: Proof | None = None
    longest_stay: float | None = None  # if the acceptance test has found it


# An iterative method. It yields answers, each with its own estimate of the error. If the acceptance
# test refuses one, the method is sent the error that the test found, and goes on.
Proposals = Generator[Iterate, float, None]


@dataclass(frozen=True, eq=False)
class Checkpointer:
    """Saves a solve in progress. When `is_due` is true on any rank, every rank calls `save` with
    its part of the iterate. Within `expecting_save()`, a request to stop waits for that."""

    is_due: Callable[[], bool]
    save: Callable[[Floats], None]
    expecting_save: Callable[[], AbstractContextManager[None]]
