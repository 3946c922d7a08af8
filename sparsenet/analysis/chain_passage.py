"""First passage in a finite chain: from one start, or from all of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsenet.analysis import durations
from sparsenet.analysis.durations import Asked
from sparsenet.core.chain import KINDS
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.results.times.passage import Passage, Passages
from sparsenet.results.views.saving import Stored
from sparsenet.route.digits import check_rounding
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.all_starts import FromEveryState
from sparsenet.solvers.functionals.hitting import LEAST_CHANCE, Hitting, hitting
from sparsenet.solvers.functionals.returns import Copied
from sparsenet.solvers.graph import ordering

MOST_FATES = 32
MOST_LISTED = 1000
_STAYS = "a step that stays in the target counts as a return"


@dataclass(frozen=True, eq=False)
class Question:
    """The arrays are this rank's. `loops` are those of discrete time, and `name` names states."""

    rates: RowBlock
    target: Mask
    returning: bool
    name: Callable[[Ints], Sequence[str]]
    loops: Floats | None = None
    reward: Floats | None = None
    notes: list[str] = field(default_factory=list)
    has_fates: bool = True
    asked: Asked = field(default_factory=Asked)

    @property
    def kind(self) -> str:
        return KINDS[self.loops is not None]

    def fates(self) -> dict[str, Mask]:
        """Each state of a target that has several, but few. Collective."""
        comm = self.rates.comm
        numbers = self.rates.numbers
        if not (self.has_fates and 1 < comm.sum(int(self.target.sum())) <= MOST_FATES):
            return {}
        states = numbers[self.target]
        names = [name for part in comm.allgather(self.name(states)) for name in part]
        return {n: numbers == i for n, i in zip(names, comm.concatenate(states), strict=True)}

    def may_stay(self) -> bool:
        """Whether a return can be a step that does not leave the target. Collective."""
        if not self.returning or self.loops is None:
            return False
        stays = (self.loops + self.rates.multiply(1.0 * self.target)) * self.target
        return bool(self.rates.comm.max(int(stays[np.diff(self.rates.indptr) > 0].any())))


class _Posed:
    """The question in an order that suits the solvers, with the copies that a return needs."""

    def __init__(self, question: Question) -> None:
        self.order, rates = ordering.improved(question.rates)
        forward = self.order.forward
        loops = None if question.loops is None else forward(question.loops)
        self.copied = Copied.of(rates, forward(question.target), loops, question.returning)
        self.rates = self.copied.rates
        self.target = self.states(question.target)
        self.reward = (
            None if question.reward is None else self.copied.alike(forward(question.reward))
        )

    def states(self, mask: Mask) -> Mask:
        return self.copied.originals(self.order.forward(mask))

    def back(self, values: Floats) -> Floats:
        return self.order.back(self.copied.folded(values))


def result_of(
    found: Hitting, is_sure: bool, kind: str, states: int, notes: list[str], comm: Comm
) -> Passage:
    return Passage(
        probability=1.0 if is_sure else found.probability,
        mean_time=found.given_hit if is_sure else math.inf,
        conditional_mean_time=found.given_hit,
        chain=kind,
        accuracy={"solver": found.error, "truncation": 0.0},
        states=states,
        method=found.method,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, notes),
        comm=comm,
    )


def from_start(question: Question, start: Floats, tol: float, method: str) -> Passage:
    """Collective."""
    posed = _Posed(question)
    comm = question.rates.comm
    rates = posed.rates
    first = posed.copied.moved(posed.order.forward(start))
    f = posed.reward
    watched = [] if f is None else [np.abs(f)]
    found = hitting(rates, posed.target, first, tol, method, np.zeros(len(first)), watched)
    check_rounding(found.error, tol)
    notes = list(question.notes)
    if question.may_stay() and comm.max(int(start[question.target].any())):
        leaving = from_start(
            replace(question, loops=None, reward=None, notes=[], has_fates=False, asked=Asked()),
            start,
            tol,
            method,
        )
        notes.append(f"{_STAYS}; to leave it and come back takes {leaving.mean_time:.8g} steps")
    result = result_of(found, found.is_certain, question.kind, question.rates.size, notes, comm)
    earned = {} if f is None else _earned(rates, found, f)
    kind = {"is_sure": found.is_certain, "is_discrete": question.loops is not None}
    law = law_of(found, question.asked, tol, method, 0.0, **kind)
    return replace(result, fates=_fates(question, posed, first, found), **earned, **law)


def law_of(
    found: Hitting, asked: Asked, tol: float, method: str, doubt: float, **kind: bool
) -> dict[str, Any]:
    """The fields of a `Passage` that give its time's distribution, if that was asked for."""
    return durations.described(found, asked, tol / 2, method, doubt, **kind) if asked else {}


def _fates(
    question: Question, posed: _Posed, first: Floats, found: Hitting
) -> dict[str, float] | None:
    if not (states := question.fates()):
        return None
    comm = posed.rates.comm
    entered = first + posed.rates.multiply_left(found.times)
    return {
        name: min(comm.sum(float(entered[posed.states(state)].sum())), 1.0)
        for name, state in states.items()
    }


def _earned(rates: RowBlock, found: Hitting, f: Floats) -> dict[str, Any]:
    if not found.is_certain:
        return {"reward": math.inf, "reward_error": 0.0}
    total, size = (rates.comm.sum(float(found.times @ g)) for g in (f, np.abs(f)))
    return {"reward": total, "reward_error": (found.error + 32 * EPSILON) * size}


def from_all(
    question: Question, start: Floats | None, tol: float, method: str, states: Stored
) -> Passages:
    """`states` says how they are written. Collective."""
    posed = _Posed(question)
    comm = question.rates.comm
    try:
        found = FromEveryState(posed.rates, posed.target, tol, method)
        columns = {
            "probability": found.probability,
            "mean_time": found.mean_time,
            "conditional_mean_time": found.given_hit,
        }
        columns |= {} if posed.reward is None else {"reward": found.reward(posed.reward)}
        for name, state in question.fates().items():
            columns[f"fate.{name}"] = found.chance_of(posed.states(state))
    except ConvergenceError as error:
        raise ConvergenceError(
            f"{error}; ask for one {option('start', metavar='STATE')} at a time"
        ) from None
    check_rounding(found.error, tol)
    if comm.max(int(np.isinf(found.given_hit).any())):
        raise ConvergenceError(
            "a mean time is past the range of a double; use a larger unit of time"
        )
    columns = {key: posed.back(values) for key, values in columns.items()}
    note = f"from {found.too_rare:,} states the chance is below {LEAST_CHANCE}, and has no digits"
    return Passages(
        starts=_listed(question, columns),
        start=None if start is None else _of_start(question, columns, start),
        chain=question.kind,
        accuracy={"solver": found.error, "truncation": 0.0},
        states=question.rates.size,
        method=found.costs.method,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(
            comm, question.notes + [_STAYS] * question.may_stay() + [note] * bool(found.too_rare)
        ),
        table=replace(states, probability=columns.pop("probability"), more=columns),
        comm=comm,
    )


def _listed(question: Question, columns: dict[str, Floats]) -> tuple[dict[str, Any], ...]:
    own = question.rates.numbers[: max(MOST_LISTED - question.rates.first, 0)]
    rows = [
        {"state": name} | {key: float(values[k]) for key, values in columns.items()}
        for k, name in enumerate(question.name(own))
    ]
    return tuple(row for part in question.rates.comm.allgather(rows) for row in part)


def _of_start(question: Question, columns: dict[str, Floats], start: Floats) -> dict[str, float]:
    def mean(values: Floats) -> float:
        return question.rates.comm.sum(float(start[start > 0] @ values[start > 0]))

    found = {key: mean(values) for key, values in columns.items()}
    weighted = mean(columns["probability"] * np.nan_to_num(columns["conditional_mean_time"]))
    chance = found["probability"]
    return found | {"conditional_mean_time": weighted / chance if chance else math.nan}
