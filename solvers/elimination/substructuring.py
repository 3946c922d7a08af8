"""Each rank eliminates its interior states; every rank then has the chain on the separators."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.parallel.comm import SERIAL, Comm
from sparsenet.core.parallel.memory import available_bytes
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.solvers.balance import EPSILON, Iterate, Proof
from sparsenet.solvers.elimination import extended, frontal, symbolic
from sparsenet.solvers.elimination.extended import Extended
from sparsenet.solvers.elimination.frontal import Entries, Factors
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.graph.potential import potential

_BYTES = 12  # of an extended number


def most_states(work: float) -> float:
    """To order more would itself take as long as so many multiplications."""
    return max(2e-5 * work, 2e5)


@dataclass(frozen=True, eq=False)
class _Stage:
    """`states` has the global numbers, in the order of elimination; the last ones are kept."""

    factors: Factors
    states: Ints
    roundings: int

    @property
    def kept(self) -> slice:
        return slice(int(self.factors.fronts.starts[-1]), None)

    def places(self, states: Ints) -> Ints:
        order = np.argsort(self.states)
        return order[np.searchsorted(self.states, states, sorter=order)]


class Elimination:
    """Of an irreducible chain, or with an `outflow` of a sub-generator. Everything is collective.

    One state is never eliminated, the root: the chain's last, or one more that takes the outflow.
    Raises ConvergenceError, before the work is done, if it would take over `work` multiplications
    or not fit in memory.
    """

    def __init__(self, rates: RowBlock, outflow: Floats | None, work: float) -> None:
        if rates.size > most_states(work):
            raise ConvergenceError("it has too many states to order")
        self.comm = rates.comm
        self.order, rates = ordering.with_few_ghosts(rates)
        outflow = None if outflow is None else self.order.forward(outflow)
        self.numbers = rates.numbers
        # Roundings can all go one way along a path.
        depth = potential(rates, np.ones(len(rates.values)), rates.numbers == 0)
        self.error = EPSILON * (16 + self.comm.max(float(np.nanmax(depth, initial=0))))
        self.work = work
        self.solves = outflow is not None
        root = rates.size - (outflow is None)
        entries, interior = _shared_out(rates, outflow, root)
        self.local, censored = self._stage(self.comm, entries, interior, self.numbers)
        own = self.local.states[self.local.kept]
        separators = np.setdiff1d(self.comm.concatenate(own), [root])
        if len(separators) >= GATHER_BELOW:
            raise ConvergenceError(f"{len(separators):,} states join the ranks")
        whole = Entries(*map(self.comm.concatenate, censored))
        self.top = self._stage(SERIAL, whole, separators, np.array([root]))[0]
        self.own = self.local.places(self.numbers)
        self.joints = self.top.places(own)

    def _stage(
        self, comm: Comm, entries: Entries, gone: Ints, also: Ints
    ) -> tuple[_Stage, Entries]:
        """Eliminate the states `gone`; the others of the entries are kept, as are those `also`."""
        is_kept = np.zeros(
            max(part.max(initial=0) for part in (*entries[:2], gone, also)) + 1, bool
        )
        for part in (*entries[:2], also):
            is_kept[part] = True
        is_kept[gone] = False
        states = np.append(gone, np.flatnonzero(is_kept))
        place = np.empty(len(is_kept), np.int64)
        place[states] = np.arange(len(states))
        local = entries._replace(rows=place[entries.rows], columns=place[entries.columns])
        fronts = self._affordable(comm, local, len(states), len(gone))
        factors, left = frontal.eliminate(fronts, local, solves=self.solves)
        censored = left._replace(rows=states[left.rows], columns=states[left.columns])
        return _Stage(
            factors, states[fronts.order], fronts.fill + len(local.rows) + 2 * len(states)
        ), censored

    def _affordable(self, comm: Comm, entries: Entries, size: int, count: int) -> symbolic.Fronts:
        room = available_bytes(self.comm) / 2 / _BYTES / (1 + self.solves)
        # By Cauchy and Schwarz, the work is at least the square of the fill over the pivots.
        fronts = symbolic.analyse(*entries[:2], size, count, min(room, (self.work * count) ** 0.5))
        fits = fronts and fronts.work <= self.work and fronts.fill + 3 * fronts.widest**2 <= room
        if not comm.min(int(bool(fits))):
            raise ConvergenceError("its fill would take too long, or too much memory")
        assert fronts
        return fronts

    @property
    def proof(self) -> Proof:
        """For the distribution, and for a solution whose right side has one sign."""
        return Proof.of_elimination(self.comm.sum(self.local.roundings) + self.top.roundings)

    def _measure(self) -> Extended:
        """This rank's part of the stationary measure that is 1 at the root."""
        top = extended.zeros(len(self.top.states))
        top[0][-1] = 1.0
        top[1][-1] = 0
        return self._backward(extended.zeros(len(self.local.states)), top, True)

    def logarithms(self) -> Floats:
        """Of a stationary measure."""
        return extended.logarithms(self._measure())

    def distribution(self) -> Floats:
        measure = self._measure()
        x = extended.doubles(
            measure, top=self.comm.max(int(measure[1].max(initial=extended.ZERO))) - 1
        )
        return x / self.comm.sum(float(x.sum()))

    def solve(self, b: Floats, *, left: bool = False, logs: Floats | None = None) -> Floats:
        """x with -Q x = b, or from the `left` with -x Q = b.

        With `logs`, for the matrix whose entry (i, j) is exp(logs[i] - logs[j]) times Q's.
        """
        scale = None if logs is None else logs if left else -logs
        x = extended.zeros(len(self.local.states))
        top = extended.zeros(len(self.top.states))
        extended.add_at(*x, self.own, *map(self.order.forward, extended.of(b, scale)))
        self.local.factors.forward(x, left)
        kept = (self.joints, *(part[self.local.kept] for part in x))
        extended.add_at(*top, *map(self.comm.concatenate, kept))
        self.top.factors.forward(top, left)
        top[0][-1] = 0.0
        top[1][-1] = extended.ZERO
        return extended.doubles(self._backward(x, top, left), None if scale is None else -scale)

    def _backward(self, x: Extended, top: Extended, left: bool) -> Extended:
        self.top.factors.backward(top, left)
        for part, known in zip(x, top, strict=True):
            part[self.local.kept] = known[self.joints]
        self.local.factors.backward(x, left)
        return self.order.back(x[0][self.own]), self.order.back(x[1][self.own])


def stationary(rates: RowBlock, work: float) -> Iterate:
    """The distribution of an irreducible chain. Collective."""
    found = Elimination(rates, None, work)
    return Iterate(found.distribution(), found.error, 1, found.proof)


def _shared_out(rates: RowBlock, outflow: Floats | None, root: int) -> tuple[Entries, Ints]:
    """The entries that this rank works on, and its interior states.

    An entry that joins two ranks goes to the lower, and its state on the higher is a separator.
    """
    comm = rates.comm
    own = rates.numbers
    rows = own[rates.entry_rows()]
    columns = rates.global_columns()
    values = rates.values
    owner = np.searchsorted(rates.offsets, np.minimum(rows, columns), "right") - 1
    rows, columns, values = comm.send(owner, rows, columns, values)
    later = np.maximum(rows, columns)
    foreign = np.unique(later[later >= rates.first + rates.owned])
    (separators,) = comm.send(np.searchsorted(rates.offsets, foreign, "right") - 1, foreign)
    interior = np.setdiff1d(own, np.append(separators, root))
    if outflow is not None:
        leaving = np.flatnonzero(outflow)
        rows = np.append(rows, own[leaving])
        values = np.append(values, outflow[leaving])
        columns = np.append(columns, np.full(len(leaving), root))
    return Entries(rows, columns, *extended.of(values)), interior
