"""Multilevel aggregation to a tolerance: accelerated cycles, and when to propose an answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel import memory
from sparsenet.solvers.balance import EPSILON, Balance, Checkpointer, Iterate, Proposals
from sparsenet.solvers.multilevel.anderson import Anderson, Step
from sparsenet.solvers.multilevel.cycle import CycleOptions
from sparsenet.solvers.multilevel.hierarchy import Aggregation, Hierarchy

_WINDOW = 8  # cycles that the error estimate looks back on
# The aggregates are poor if a window of cycles leaves over this share of the change.
_SLUGGISH = 0.03
_SLOW = 0.7  # smoothing is doubled if each cycle leaves over this share of the change
_CLOSE = 1e3  # a refused answer within so many times the tolerance only needs more cycles
_ROUNDING = 32 * EPSILON  # a change this small is noise
# The most relative change of an answer: rare states may hide a mode, so they must have settled too.
_RELATIVE_CHANGE = 1e-3
# Coarse levels with fewer states choose their aggregates again as the weights settle.
_REGROUP_BELOW = 300_000
_SMALL = 30_000  # states, below which the finest level does so too
_LINEAR = 0.03  # the relative change below which a cycle is as good as linear
_STALE = 0.1  # the sum of such changes after which the chains are lumped again
_LINEAR_RUN = 2  # linear cycles in a row while rare states, which may hide a mode, still move
_WILD = 30.0  # a linear correction of so many times the last change is rounding error
_ALL_LEVELS = 2**63  # more states than any level has


def proposals(
    balance: Balance,
    guess: Floats | None,
    checkpointer: Checkpointer | None,
    *,
    tol: float,
    aim: float,
    cycles: int,
    patience: int,
    kind: Callable[[Balance], Hierarchy] = Aggregation,
) -> Proposals:
    """Yield approximations of the stationary distribution, for the acceptance test. Collective.

    The first comes when the changes suggest an error of `aim` in total variation, or the cycles
    stall. The caller sends back the error that the test found, if that is over `tol`. An answer
    that is close gets more cycles. One that is far out has a slow mode that the aggregates hide, so
    they are all chosen again, and rare states count like the rest.

    `kind` builds the hierarchy. Raises ConvergenceError past so many `cycles`, or if it would have
    to start again after `patience` of them.
    """
    if balance.size >= memory.LARGE:
        memory.give_back()
    run = _StrategyRun(balance, kind(balance), guess, is_relative=False)
    found = math.inf
    for count in range(1, cycles + 1):
        error = run.advance()
        is_stalled = not run.strategies
        done = abs(math.log(min(error, 1.0)) / math.log(tol))
        progress.report(f"solving {balance.size:,} states", min(done, 1.0))
        if checkpointer and balance.comm.max(int(checkpointer.is_due())):
            checkpointer.save(run.image())
        if not (is_stalled or (error <= aim and run.is_settled(tol))):
            continue
        # A large hierarchy is dropped, or the answer and its test would add to its memory.
        is_kept = balance.size < memory.LARGE and not is_stalled
        if not is_kept:
            run.iteration.top.forget(_ALL_LEVELS)
        x = run.image()
        is_relative = run.is_relative
        if not is_kept:
            del run
            memory.give_back()
        found = yield Iterate(x, error, count)
        is_close = found < _CLOSE * tol and not is_stalled
        aim = error * tol / found / 2 if is_close else tol
        if count > patience and not is_close:
            break
        if not (is_close and is_kept):
            run = _StrategyRun(balance, kind(balance), x, is_relative=is_relative or not is_close)
    known = f" at an error near {found:.0e}" if found < 1 else ""
    raise ConvergenceError(f"it stalled{known} after {count} cycles")


class _StrategyRun:
    """The cycles from one start, under each strategy in turn until it stalls. If `is_relative`,
    rare states count by their relative changes."""

    def __init__(
        self, balance: Balance, top: Hierarchy, guess: Floats | None, *, is_relative: bool
    ) -> None:
        self.iteration = _Iteration(balance, top, guess, is_relative)
        self.history = _History()
        self.strategies = list(top.strategies)
        self.is_relative = is_relative
        self.regroup_below = min(_REGROUP_BELOW, max(balance.size, _SMALL))

    def image(self) -> Floats:
        return self.iteration.image()

    def is_settled(self, tol: float) -> bool:
        """Whether the rare states, too, have all but stopped changing."""
        steps = self.history.steps
        return not steps or steps[-1].relative_change <= max(_RELATIVE_CHANGE, tol)

    def advance(self) -> float:
        """One cycle; returns the total variation that the changes suggest."""
        iteration = self.iteration
        history = self.history
        options, patience = self.strategies[0]
        history.add(*iteration.advance(options))
        if history.is_slow():
            iteration.top.steps = 2
        if history.has_stalled(patience):
            # Linear cycles get the blame first, as rounding stalls them sooner.
            if not (iteration.was_linear and iteration.may_linearize):
                del self.strategies[0]
            iteration.regroup()
            iteration.may_linearize = False
            self.history = _History()
        elif history.weights_have_moved():
            iteration.regroup(_ALL_LEVELS if self.is_relative else self.regroup_below)
        elif history.is_sluggish():
            iteration.regroup()
        return history.error() / 2


def rough_solution(balance: Balance) -> Floats:
    """The iterate after five cycles. It shows where the mass is, with no claim to accuracy.
    Collective."""
    iteration = _Iteration(balance, Aggregation(balance), None, False)
    for _ in range(5):
        iteration.advance(CycleOptions(0.0, True, math.inf))
    return iteration.image()


class _Iteration:
    """The iterate x, its image y under a cycle, and the hierarchy."""

    def __init__(
        self, balance: Balance, top: Hierarchy, guess: Floats | None, is_relative: bool
    ) -> None:
        self.comm = balance.comm
        self.size = balance.size
        self.top = top
        guess = np.ones(balance.inflow.owned) if guess is None else guess
        self.y = top.vector_of(balance.normalized(guess))
        self.is_settled = False  # whether the finest aggregates were chosen with good weights
        unit = 1 / balance.size if is_relative else 0.0
        self.anderson = Anderson(self.comm, self.y, top.owned, unit, lean=top.is_lean)
        self.since_lumping: list[Step] = []
        self.may_linearize = not is_relative
        self.was_linear = False

    def image(self) -> Floats:
        """The result of the last cycle, for each local state. It borrows y, so that a large solve
        needs no more memory."""
        x = self.top.states_of(self.anderson.image(self.y))
        self.y[:] = self.anderson.x
        return x

    def advance(self, options: CycleOptions) -> tuple[Step, float]:
        """One cycle; returns what it showed, and how far the extrapolation went past it."""
        with np.errstate(all="ignore"):
            if not (self._is_near_linear(options) and self._cycle_linearly()):
                self.since_lumping = []
                self.top.cycle(self.y, options, self.anderson.spare)
        total = self.comm.sum(float(self.y[: self.top.owned].sum()))
        if not 0 < total < math.inf:
            raise ConvergenceError("the rates span more than a cycle can represent")
        step = self.anderson.record(self.y, total)
        self.since_lumping.append(step)
        return step, self.anderson.extrapolate(self.y)

    def _is_near_linear(self, options: CycleOptions) -> bool:
        """Whether x has changed so little since the last lumping that a linear cycle will do."""
        steps = self.since_lumping
        return (
            self.may_linearize
            and not options.is_cautious
            and bool(steps)
            and steps[-1].relative_change < _LINEAR
            and sum(step.relative_change for step in steps) < _STALE
            and (len(steps) <= _LINEAR_RUN or not steps[-1].large_changes)
        )

    def _cycle_linearly(self) -> bool:
        """Apply a linear cycle to y. Returns False, with nothing changed, if rounding has taken
        over."""
        size = self.comm.sum(self.top.cycle_linearly(self.y, self.anderson.spare))
        self.was_linear = size <= _WILD * self.since_lumping[-1].change
        self.may_linearize = self.was_linear
        if not self.may_linearize:
            self.y[:] = self.anderson.x
        return self.may_linearize

    def regroup(self, below: int = _ALL_LEVELS) -> None:
        """Have the levels with fewer than `below` states choose their aggregates again; or all the
        levels, if a finest aggregate may span a valley between two modes."""
        if not self.is_settled and (self.size < below or self.top.has_new_valley(self.image)):
            below = _ALL_LEVELS
            self.is_settled = self.anderson.steps > 2
        self.top.forget(below)
        self.anderson.restart()
        self.since_lumping = []


@dataclass
class _History:
    """The steps so far, and what they say of the error."""

    steps: list[Step] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    drift: float = 0.0  # of the weights, since the aggregates were chosen

    def add(self, step: Step, extrapolated: float) -> None:
        self.steps.append(step)
        self.drift += step.relative_change
        if step.change > 4 * _ROUNDING:
            self.gains.append(max(step.gain, 1 + extrapolated / step.change))

    def error(self) -> float:
        """An estimate of the L1 distance from the fixed point, which is twice the total variation.

        An iteration that contracts by r is change / (1 - r) from its fixed point. 1 / (1 - r) is
        taken as the greatest that the recent rate of decrease, the secants and the extrapolations
        suggest.
        """
        changes = [step.change for step in self.steps[-_WINDOW:]]
        gain = max([2.0, *self.gains[-max(2 * _WINDOW, len(self.gains) // 2) :]])
        if changes[-1] <= _ROUNDING:
            return gain * max(changes[-1], EPSILON)
        if len(changes) < 3 or changes[-1] >= min(changes[:2]):
            return math.inf
        # The first fall may only be a guess losing its roughness.
        rate = max((changes[-1] / changes[k]) ** (1 / (len(changes) - 1 - k)) for k in (0, 1))
        return max(gain, 1 / max(1 - rate, EPSILON)) * max(changes[-1], rate * changes[-2])

    def has_stalled(self, patience: int) -> bool:
        """Whether the last `patience` cycles have failed to halve the least change."""
        changes = [step.change for step in self.steps]
        earlier = min(changes[:-patience], default=math.inf)
        return 2 * min(changes[-patience:]) >= earlier

    def is_slow(self) -> bool:
        """Whether more smoothing would cost less than the cycles that it saves."""
        changes = [step.change for step in self.steps[-4:]]
        return len(changes) == 4 and changes[0] < 0.01 and changes[0] < changes[-1] / _SLOW**3

    def is_sluggish(self) -> bool:
        """True once, if the aggregates that the first weights chose turn out to be poor."""
        near = [step.change for step in self.steps if step.change < 0.01]
        return (
            len(near) == _WINDOW and near[-1] > _SLUGGISH * near[0] and self.steps[0].change > 0.1
        )

    def weights_have_moved(self) -> bool:
        """True once, when the weights have changed much and are now changing little."""
        if self.drift < 1 or self.steps[-1].relative_change > 0.2 or len(self.steps) < 3:
            return False
        self.drift = 0.0
        return True
