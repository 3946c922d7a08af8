"""The first passage to a target from every state of a finite chain. Everything is collective."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.core.chain import KINDS
from sparsenet.core.errors import ConvergenceError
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
from sparsenet.solvers.functionals.absorption import anywhere, may_end_in
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import StateFunction

_MOST_LISTED = 1000  # states whose values the JSON has
_SOLVES = 4  # the most solves whose errors add up in one value, with a margin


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
    columns = {key: rearranged.back(values) for key, values in columns.items()}
    if anywhere(chain, np.isinf(columns["conditional_mean_time"])):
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
    more = {key: values for key, values in columns.items() if key != "probability"}
    comm = chain.comm
    return Passages(
        starts=_listed(source, chain, columns),
        start=None if start is None else _from_law(chain, columns, start),
        chain=KINDS[chain.is_discrete],
        accuracy={"solver": _SOLVES * costs.error, "truncation": 0.0},
        states=chain.size,
        method=costs.method,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, notes),
        table=replace(source.stored(chain, columns["probability"]), more=more),
        comm=comm,
    )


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
        self.probability = 1.0 * self.is_certain
        if anywhere(chain, undecided & may_miss):
            self.probability[may_miss] = self.chance_of(target)[may_miss]
        self.too_rare = chain.comm.sum(int((undecided & (self.probability < LEAST_CHANCE)).sum()))

    def columns(self) -> dict[str, Floats]:
        chance = self.probability
        with np.errstate(all="ignore"):
            given_hit = np.where(chance >= LEAST_CHANCE, self._integral(chance) / chance, np.nan)
        return {
            "probability": chance,
            "mean_time": np.where(self.is_certain, given_hit, np.inf),
            "conditional_mean_time": given_hit,
        }

    def chance_of(self, part: Mask) -> Floats:
        """The chance that the target is first met in this part of it."""
        return np.minimum(self.solve.values(TimeSegment.endless(self.undecided, part)), 1.0)

    def reward(self, f: Floats) -> Floats:
        """The mean total until the target; infinite where that may never be reached."""
        net = self._integral(np.maximum(f, 0)) - self._integral(np.maximum(-f, 0))
        return np.where(self.is_certain, net, np.inf)

    def _integral(self, gain: Floats) -> Floats:
        return self.solve.values(TimeSegment(self.undecided, math.inf, np.zeros(len(gain)), gain))


def _listed(
    source: ChainSource, chain: FiniteChain, columns: dict[str, Floats]
) -> tuple[dict[str, Any], ...]:
    """A row for each of the first states."""
    numbers = chain.rates.numbers
    rows = [
        {"state": name} | {key: float(values[k]) for key, values in columns.items()}
        for k, name in enumerate(source.names(chain, numbers[numbers < _MOST_LISTED]))
    ]
    return tuple(row for part in chain.comm.allgather(rows) for row in part)


def _from_law(chain: FiniteChain, columns: dict[str, Floats], start: Floats) -> dict[str, float]:
    """The values from a law at time 0, which are the means of those from each state."""

    def mean(values: Floats) -> float:
        return chain.comm.sum(float(start[start > 0] @ values[start > 0]))

    found = {key: mean(values) for key, values in columns.items()}
    weighted = mean(columns["probability"] * np.nan_to_num(columns["conditional_mean_time"]))
    chance = found["probability"]
    return found | {"conditional_mean_time": weighted / chance if chance else math.nan}
