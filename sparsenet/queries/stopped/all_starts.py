"""The first passage to a target from every state of a finite chain. Everything is collective."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.chain import KINDS
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Estimate, errors_of, intervals_of, values_of
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.queries.stopped.backward import BackwardSolve
from sparsenet.queries.stopped.chain import TimeSegment
from sparsenet.queries.stopped.hitting import LEAST_CHANCE
from sparsenet.queries.stopped.one_start import named_ends
from sparsenet.queries.stopped.passage import require_finite
from sparsenet.queries.stopped.returns import STAYING_COUNTS, Rearranged, may_stay, moves_within
from sparsenet.results.times.passage import Passages
from sparsenet.route.digits import check_rounding
from sparsenet.run import Run
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import anywhere, leading_to, may_end_in
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import StateFunction

_MOST_LISTED = 1000  # states whose values the JSON has
_SOLVES = 4  # the most solves whose errors add up in one value, with a margin
_ROUNDING = 4 * EPSILON  # of the right side of a solve, and of a ratio


def passage_from_all(
    source: ChainSource,
    target: StateFunction,
    returning: bool,
    reward: StateFunction | None,
    tolerance: Tolerance,
) -> Passages:
    """The passage from each state. A model's states are those that its start can reach."""
    chain = source.whole(option("all_starts", True))
    is_target = target.on(chain) != 0
    if returning and moves_within(chain, is_target):
        source.require_kind()
    start = source.known_start(chain)
    earned = None
    if reward:
        earned = np.where(is_target & (not returning), 0.0, reward.on(chain))
        require_finite(source, chain, ~np.isfinite(earned))
    rearranged = Rearranged(chain, is_target, returning)
    try:
        found = _FromEveryState(rearranged.chain, rearranged.target, tolerance, source.run)
        columns = found.columns()
        if earned is not None:
            columns["reward"] = found.reward(rearranged.on_all(earned))
        for name, state in named_ends(source, chain, is_target).items():
            columns[f"fate.{name}"] = found.chance_of(rearranged.on_originals(state))
    except ConvergenceError as cause:
        raise ConvergenceError(
            f"{cause}; ask for one {option('start', metavar='STATE')} at a time"
        ) from None
    costs = found.solve.costs
    check_rounding(_SOLVES * costs.error, tolerance.tol)
    columns = {key: _Column(*map(rearranged.back, own)) for key, own in columns.items()}
    if anywhere(chain, np.isinf(columns["conditional_mean_time"].value)):
        raise ConvergenceError(
            "a mean time is past the range of a double; use a larger unit of time"
        )
    notes = list(dict.fromkeys(source.notes))
    if returning and may_stay(chain, is_target):
        notes.append(STAYING_COUNTS)
    if found.too_rare:
        notes.append(
            f"from {found.too_rare:,} states the chance is below {LEAST_CHANCE}, and has no digits"
        )
    margins = _Margins(_SOLVES * (costs.error + _ROUNDING), _SOLVES * (costs.proved + _ROUNDING))
    if tolerance.prove is False:
        margins = margins._replace(proved=math.inf)
    if tolerance.prove and margins.proved > tolerance.tol:
        raise ConvergenceError(
            f"the values are proved only to {margins.proved:.0e} of themselves; use a larger "
            f"{option('tol')}, or leave out {option('prove', True)}"
        )
    names, rows = _listed(source, chain, columns, margins)
    numbers: dict[str, Any] = {"starts": rows, "start": None}
    if start is not None:
        numbers["start"] = _from_law(chain, columns, start, margins)
    more = {key: own.value for key, own in columns.items() if key != "probability"}
    comm = chain.comm
    return Passages(
        starts=tuple(
            {"state": name} | values_of(row) for name, row in zip(names, rows, strict=True)
        ),
        start=values_of(numbers["start"]),
        errors=errors_of(numbers),
        intervals=intervals_of(numbers),
        chain=KINDS[chain.is_discrete],
        accuracy={"solver": margins.error, "truncation": 0.0},
        states=chain.size,
        method=costs.method,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, notes),
        table=replace(source.stored(chain, columns["probability"].value), more=more),
        comm=comm,
    )


class _Column(NamedTuple):
    """A `value` for each state. Its error is a share of its `size`, plus the `floor` that it may
    have lost to underflow. A value that the graph gives has neither."""

    value: Floats
    size: Floats
    floor: Floats


class _Margins(NamedTuple):
    """The relative `error` of every column, and a `proved` bound on it, which may be infinite."""

    error: float
    proved: float

    def around(self, value: float, size: float, floor: float) -> Estimate:
        if not math.isfinite(value):
            return Estimate(value, 0.0 if math.isinf(value) else math.nan)
        reach = self.proved * size + floor
        interval = (value - reach, value + reach) if self.proved < math.inf else None
        return Estimate(value, self.error * size + floor, interval)


class _FromEveryState:
    """With N the inverse of -Q on the undecided states and r their rates into the target, the
    chance is p = N r, and the mean time of the paths that hit is N p / p (Kemeny and Snell, 1960).

    Whether a chance is 0 or 1 is read from the graph. `too_rare` counts those that underflow.
    """

    def __init__(self, chain: FiniteChain, target: Mask, tolerance: Tolerance, run: Run) -> None:
        undecided = may_end_in(chain, ~target, target)
        is_missed = ~undecided & ~target
        may_miss = is_missed
        if anywhere(chain, is_missed):
            may_miss = is_missed | may_end_in(chain, undecided, is_missed)
        self.undecided = undecided
        self.is_certain = ~may_miss
        each = replace(tolerance, tol=tolerance.tol / _SOLVES)
        self.solve = BackwardSolve(chain, undecided, undecided, each, run)
        certain = 1.0 * self.is_certain
        self.probability = _Column(certain, 0 * certain, 0 * certain)
        if anywhere(chain, undecided & may_miss):
            parts = zip(self.chance_of(target), self.probability, strict=True)
            self.probability = _Column(*(np.where(may_miss, *pair) for pair in parts))
        self.too_rare = chain.comm.sum(int(np.count_nonzero(self.probability.floor)))

    def columns(self) -> dict[str, _Column]:
        chance = self.probability.value
        with np.errstate(all="ignore"):
            given_hit = np.where(chance >= LEAST_CHANCE, self._integral(chance) / chance, np.nan)
        return {
            "probability": self.probability,
            "mean_time": _Column(
                np.where(self.is_certain, given_hit, np.inf), given_hit, 0 * chance
            ),
            "conditional_mean_time": _Column(given_hit, given_hit, 0 * chance),
        }

    def chance_of(self, part: Mask) -> _Column:
        """The chance that the target is first met in this part of it."""
        segment = TimeSegment.endless(self.undecided, part)
        chance = np.minimum(self.solve.values(segment), 1.0)
        floor = self._floor(segment.income(self.solve.chain, self.solve.running), chance)
        return _Column(chance, chance * self.undecided, floor)

    def reward(self, f: Floats) -> _Column:
        """The mean total until the target; infinite where that may never be reached."""
        gains = self._integral(np.maximum(f, 0))
        losses = self._integral(np.maximum(-f, 0))
        floor = self._floor(f[self.solve.running], gains + losses)
        return _Column(np.where(self.is_certain, gains - losses, np.inf), gains + losses, floor)

    def _integral(self, gain: Floats) -> Floats:
        return self.solve.values(TimeSegment(self.undecided, math.inf, np.zeros(len(gain)), gain))

    def _floor(self, income: Floats, values: Floats) -> Floats:
        """What may have underflowed, in the states that lead to some income and yet have none."""
        solve = self.solve
        is_tiny = solve.running & (values < LEAST_CHANCE)
        if anywhere(solve.chain, is_tiny):
            is_tiny[solve.running] &= leading_to(solve.inner, income != 0)
        return LEAST_CHANCE * is_tiny


def _listed(
    source: ChainSource, chain: FiniteChain, columns: dict[str, _Column], margins: _Margins
) -> tuple[list[str], list[dict[str, Estimate]]]:
    """The names of the first states, and the numbers from each."""
    numbers = chain.rates.numbers
    names = source.names(chain, numbers[numbers < _MOST_LISTED])
    rows = [
        {key: margins.around(*(float(part[k]) for part in own)) for key, own in columns.items()}
        for k in range(len(names))
    ]
    parts = chain.comm.allgather((names, rows))
    return [name for own, _ in parts for name in own], [row for _, own in parts for row in own]


def _from_law(
    chain: FiniteChain, columns: dict[str, _Column], start: Floats, margins: _Margins
) -> dict[str, Estimate]:
    """The numbers from a law at time 0, which are the means of those from each state."""

    def mean(values: Floats) -> float:
        return chain.comm.dot(start[start > 0], values[start > 0])

    is_mixed = chain.comm.sum(int(np.count_nonzero(start))) > 1
    found = {}
    for key, own in columns.items():
        size = np.fmax(own.size, np.abs(own.value)) if is_mixed else own.size
        found[key] = margins.around(mean(own.value), mean(size), mean(own.floor))
    given_hit = np.nan_to_num(columns["conditional_mean_time"].value)
    chance = found["probability"].value
    time = math.nan
    if chance >= LEAST_CHANCE:
        time = mean(columns["probability"].value / chance * given_hit)
    return found | {"conditional_mean_time": margins.around(time, time, 0.0)}
