"""Multilevel aggregation to a tolerance: accelerated cycles, an error estimate, and its checks."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sparsenet.core import progress, threads
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.solvers.balance import EPSILON, FLOOR, Balance, Checkpointer, Estimate
from sparsenet.solvers.graph.classes import reach
from sparsenet.solvers.multilevel import linearized
from sparsenet.solvers.multilevel.anderson import Anderson, Step
from sparsenet.solvers.multilevel.cycle import CycleOptions, FineLevel

_MOST_CYCLES = 1000
# The styles to go through, each with the number of cycles in which the change must halve.
_STRATEGIES = (
    (CycleOptions(0.4, False, math.inf), 6),  # more over-correction is unstable along a strong flow
    (CycleOptions(0.5, True, 30.0), 30),
    (CycleOptions(0.2, True, 3.0), 30),
    (CycleOptions(0.0, True, math.inf), 30),
)
_WINDOW = 8  # cycles that the error estimate looks back on
_SLUGGISH = 0.03  # the fall of the change over a window, if it is no better
_SLOW = 0.7  # the fall of the change in a cycle, if it is no better
_EARLY = 3.0  # the check starts at this multiple of the tolerance, as it is a cycle itself
_ROUNDING = 32 * EPSILON  # a change this small is noise
_RELATIVE_CHANGE = 1e-3  # rare states may hide a mode, so they must have settled too
_RECHECK_BELOW = 300_000  # levels that choose their aggregates again for the last check
_SMALL = 30_000  # states, below which the finest level does so too
_LINEAR = 0.03  # the relative_change change below which a cycle is as good as linear
_STALE = 0.1  # the sum of such changes after which the chains are lumped again
_LINEAR_RUN = 2  # linear cycles in a row while rare states, which may hide a mode, still move
_WILD = 30.0  # times the last change: a linear correction this large is rounding error


def solve(
    balance: Balance,
    tol: float,
    guess: Floats | None = None,
    checkpointer: Checkpointer | None = None,
    *,
    is_draft: bool = False,
) -> Estimate:
    """`_iterate`, in as many threads as are allowed and pay. Collective."""
    if (count := threads.count_for(balance.comm, balance.size)) == 1:
        return _iterate(balance, tol, guess, checkpointer, is_draft)

    def work(comm: Comm) -> Estimate:
        def save(x: Floats) -> None:
            whole = comm.concatenate(x)
            comm.once(lambda: checkpointer.save(whole) if checkpointer else None)

        with balance.shared(comm) as part:
            own = None if guess is None else part.local(guess)
            return _iterate(
                part, tol, own, checkpointer and replace(checkpointer, save=save), is_draft
            )

    parts = threads.run(count, work)
    return replace(parts[0], probability=np.concatenate([part.probability for part in parts]))


def _iterate(
    balance: Balance,
    tol: float,
    guess: Floats | None,
    checkpointer: Checkpointer | None,
    is_draft: bool,
) -> Estimate:
    """Iterate until the estimated total variation from the solution is under `tol`. Collective.

    Aggregates chosen with poor weights can hide a slow mode, so an answer stands only once a
    cycle with newly chosen aggregates leaves it in place. A draft, which only leads up to another
    solve, is spared that, and so never claims to be better than `tol`.
    """
    iteration, history = _Iteration(balance, guess), _History()
    strategies, is_checking, least = list(_STRATEGIES), False, 1.0
    coarse = min(_RECHECK_BELOW, max(balance.size, _SMALL))
    for count in range(1, _MOST_CYCLES + 1):
        options, patience = strategies[0]
        history.add(*iteration.advance(options))
        error = history.error()
        done = abs(math.log(min(error, 1.0)) / math.log(tol))
        progress.report(f"solving {balance.size:,} states", min(done, 1.0))
        if checkpointer and balance.comm.max(int(checkpointer.is_due())):
            checkpointer.save(iteration.image())
        least = min(least, error)
        if history.is_slow():
            iteration.top.steps = 2
        is_near = error <= _EARLY * tol and history.steps[-1].relative_change <= max(
            _RELATIVE_CHANGE, tol
        )
        if is_near and (is_checking or is_draft) and error <= tol:
            x = iteration.image()
            del iteration  # the check would add to its memory
            return Estimate(_checked(balance, x, tol), tol if is_draft else error, count)
        is_checking, was_checking = is_near, is_checking
        if is_near and not (was_checking or is_draft):
            iteration.regroup(coarse)
            iteration.may_linearize = False
        elif history.has_stalled(patience):
            # Linear cycles get the blame first, as rounding stalls them sooner.
            strategies = strategies[not (iteration.was_linear and iteration.may_linearize) :]
            if not strategies:
                break
            iteration.regroup()
            iteration.may_linearize = False
            history = _History()
        elif history.weights_have_moved():
            iteration.regroup(coarse)
        elif history.is_sluggish():
            iteration.regroup()
    raise ConvergenceError(f"it stalled at an error near {least:.0e} after {count} cycles")


def rough_solution(balance: Balance) -> Floats:
    """A few cycles' idea of where the mass is, with no claim to accuracy. Collective."""
    iteration = _Iteration(balance, None)
    for _ in range(5):
        iteration.advance(CycleOptions(0.0, True, math.inf))
    return iteration.image()


class _Iteration:
    """The iterate x, its image y under a cycle, and the hierarchy."""

    def __init__(self, balance: Balance, guess: Floats | None) -> None:
        self.comm, self.owned = balance.comm, balance.inflow.owned
        self.top = FineLevel(balance.inflow, balance.exit)
        self.x = balance.normalized(np.ones(self.owned) if guess is None else guess)
        self.y = np.empty(balance.inflow.width)
        self.y[: self.owned] = self.x
        self.is_settled = False  # whether the finest aggregates were chosen with good weights
        self.anderson = Anderson(self.comm, self.owned, len(balance.inflow.ghosts))
        self.since_lumping: list[Step] = []
        self.may_linearize, self.was_linear = True, False

    def image(self) -> Floats:
        return self.anderson.last_y

    def advance(self, options: CycleOptions) -> tuple[Step, float]:
        """One cycle; returns what it showed, and how far the extrapolation went past it."""
        y, self.top.spare = self.y[: self.owned], self.anderson.spare()
        with np.errstate(all="ignore"):
            if not (self._is_near_linear(options) and self._cycle_linearly()):
                self.since_lumping = []
                self.top.cycle(self.y, options)
        total = self.comm.sum(float(y.sum()))
        if not 0 < total < math.inf:
            raise ConvergenceError("the rates span more than a cycle can represent")
        step = self.anderson.record(self.x, y, 1 / total)
        self.since_lumping.append(step)
        return step, self.anderson.extrapolate(self.x, y)

    def _is_near_linear(self, options: CycleOptions) -> bool:
        steps = self.since_lumping
        return (
            self.may_linearize
            and not options.is_damped
            and bool(steps)
            and steps[-1].relative_change < _LINEAR
            and sum(step.relative_change for step in steps) < _STALE
            and (len(steps) <= _LINEAR_RUN or not steps[-1].large_changes)
        )

    def _cycle_linearly(self) -> bool:
        """False, with nothing changed, if rounding has taken over."""
        size = self.comm.sum(linearized.cycle(self.top, self.y))
        self.may_linearize = self.was_linear = size <= _WILD * self.since_lumping[-1].change
        if not self.may_linearize:
            self.y[: self.owned] = self.x
        return self.may_linearize

    def regroup(self, below: int = 2**63) -> None:
        """The levels with fewer than `below` states; all, if the finest may span a valley."""
        if not self.is_settled and (
            self.top.inflow.size < below or self.top.has_new_valley(self.image())
        ):
            below, self.is_settled = 2**63, self.anderson.steps > 2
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
        """An iteration that contracts by r is change / (1 - r) from its fixed point.

        1 / (1 - r) is taken as the greatest that the recent rate of decrease, the secants and
        the extrapolations suggest. The result is an L1 distance, twice the total variation.
        """
        changes = [step.change for step in self.steps[-_WINDOW:]]
        gain = max([2.0, *self.gains[-max(2 * _WINDOW, len(self.gains) // 2) :]])
        if changes[-1] <= _ROUNDING:
            return gain * max(changes[-1], EPSILON)
        if len(changes) < 4 or changes[-1] >= min(changes[:2]):
            return math.inf
        # The first fall may only be a guess losing its roughness.
        rate = max((changes[-1] / changes[k]) ** (1 / (len(changes) - 1 - k)) for k in (0, 1))
        return max(gain, 1 / (1 - rate)) * max(changes[-1], rate * changes[-2])

    def has_stalled(self, patience: int) -> bool:
        changes = [step.change for step in self.steps]
        earlier = min(changes[:-patience], default=math.inf)
        return 2 * min(changes[-patience:]) >= earlier

    def is_slow(self) -> bool:
        """Whether more smoothing would cost less than the cycles that it saves."""
        changes = [step.change for step in self.steps[-4:]]
        return len(changes) == 4 and 0.01 > changes[0] < changes[-1] / _SLOW**3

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


def _checked(balance: Balance, x: Floats, tol: float) -> Floats:
    """x with 0 for the states near the floor, unless they separate two masses.

    The split of mass across such a barrier would be set by the floor, not by the chain.
    """
    above, comm = x > 1e20 * FLOOR, balance.comm
    if comm.min(int(above.all())):
        return x
    joined = reach(balance.inflow, comm.argmax(x), within=above)
    if comm.sum(float(x[~joined].sum())) > tol / 100:
        raise ConvergenceError(
            f"the chain has modes divided by states rarer than {1e20 * FLOOR:.0e}"
        )
    return np.where(above, x, 0.0)
