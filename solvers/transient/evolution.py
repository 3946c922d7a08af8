"""The distribution of a chain at later times: choosing a method, and falling back.

`forward` is always M, the transpose of a generator or sub-generator, so that the distribution at
time t is exp(t M) x. Work is counted in steps of uniformization, of which time t takes about q t if
q is the fastest exit rate.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.core.sparse.stencils.lines import LEAST_STATES
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.balance import EPSILON, Balance
from sparsenet.solvers.engines import engine
from sparsenet.solvers.linear.inverse import can_factorize
from sparsenet.solvers.stencil.conversion import Grid, as_stencil
from sparsenet.solvers.transient import rational, squaring, uniformization

METHODS = ("auto", "uniformization", "krylov", "mfn")
_DIRECT_STEPS = 4_000  # what one step of the Krylov method costs if its systems are solved by LU
_ITERATIVE_STEPS = 50_000  # what it costs if they are solved iteratively
_FEW_TRIES = 4  # with a budget of fewer Krylov steps than this, the method seldom gets far
_MOST_STEPS = 10**9  # more are refused, even if uniformization is asked for
_AFFORDABLE_STEPS = 10**6  # that `auto` takes on for a chain of any size
_AFFORDABLE_WORK = 2e11  # steps times entries, up to which it takes on more
TOO_STIFF = "the chain is too stiff to follow its rare states so far in time"
_PAST_KRYLOV = 1e12  # steps from which the Krylov method's I - g M is singular to rounding
# States, under which the powers of a chain in discrete time are found by squaring.
_DENSE_BELOW = 500
_STENCIL_STEPS = 10  # the fewest steps that pay for making a stencil


@dataclass(frozen=True, eq=False)
class TransientSolution:
    """This rank's part of a distribution at one time, with an estimate of its error in two parts.

    floor:    an absolute error in total variation, which may fall on any entries.
    relative: a relative error of each entry.
    """

    probability: Floats
    method: str
    floor: float
    relative: float = 0.0

    @property
    def error(self) -> float:
        """The two parts together, in total variation."""
        return self.floor + self.relative


def evolve(
    forward: Metzler,
    x: Floats,
    times: list[float],
    tol: float,
    method: str,
    *,
    floor: float = 0.0,
    grid: Grid | None = None,
) -> list[TransientSolution]:
    """exp(t M) x at increasing times, each to about `tol` in total variation. Collective.

    With a `floor`, only methods are used that keep the digits of all probabilities down to it. The
    `grid` says where the states lie in a lattice, which is otherwise guessed. Raises
    ConvergenceError if the method, or for "auto" every method, would take too long.
    """
    comm = forward.comm
    if comm.size > 1 and forward.size < GATHER_BELOW and method != "mfn":
        whole = evolve(forward.gather(), comm.concatenate(x), times, tol, method, floor=floor)
        return [replace(w, probability=forward.local(w.probability)) for w in whole]
    tail = tol / 100  # of the Poisson weights, to be left out
    if floor:
        tail = max(min(floor, tail), LEAST_FLOOR)
    steps = uniformization.fastest_rate(forward) * times[-1]
    stepping = partial(_by_uniformization, forward, x, times, tail, grid)
    if method == "auto":
        return _by_choice(forward, x, times, tol, stepping, steps, may_subtract=not floor)
    if method == "uniformization":
        check_steps(steps, f"use {option('method', 'auto')}")
        return stepping()
    if floor:
        raise ConvergenceError(f"{method} loses the digits of rare states")
    if method == "mfn":
        return list(_by_mfn(forward, x, times, tol))
    return _by_krylov(forward, x, times, tol, rational.most_tries(forward))


def _by_choice(
    forward: Metzler,
    x: Floats,
    times: list[float],
    tol: float,
    stepping: Callable[[], list[TransientSolution]],
    steps: float,
    *,
    may_subtract: bool,
) -> list[TransientSolution]:
    """Try the Krylov method for as long as it costs less than a method that is sure to finish, and
    then take that: uniformization, which is `stepping` and takes so many `steps`, or squaring."""
    size = forward.size
    entries = _most_entries(forward)
    keeps_digits = EPSILON * steps <= tol or steps <= _DIRECT_STEPS
    can_step = steps <= most_steps(forward) and keeps_digits
    # Dense products run about thirty times as fast as sparse ones, and some forty are needed.
    squaring_steps = len(times) * size**3 / entries if size < squaring.MOST_STATES else math.inf
    sure_steps = min(steps if can_step else math.inf, max(squaring_steps, _AFFORDABLE_STEPS))
    failure = TOO_STIFF
    if may_subtract and not (steps > _PAST_KRYLOV and sure_steps < math.inf):
        worth = sure_steps / _krylov_cost(forward, steps) - len(times)
        if worth >= _FEW_TRIES:
            try:
                tries = int(min(worth, rational.most_tries(forward)))
                return _by_krylov(forward, x, times, tol, tries)
            except ConvergenceError as error:
                failure = str(error)
    if sure_steps == math.inf:
        raise ConvergenceError(failure)
    if can_step and steps <= sure_steps:
        return stepping()
    found = (squaring.at_time(forward, x, time, tol) for time in times)
    return [TransientSolution(y, "squaring", LEAST_FLOOR, error) for y, error in found]


def most_steps(forward: Metzler) -> float:
    """The most steps of uniformization that `auto` takes on. Collective."""
    return min(max(_AFFORDABLE_STEPS, _AFFORDABLE_WORK / _most_entries(forward)), _MOST_STEPS)


def _most_entries(forward: Metzler) -> int:
    """The entries of the rank that has most, the diagonal included. Collective."""
    return forward.comm.max(len(forward.off.values) + forward.off.owned)


def _krylov_cost(forward: Metzler, steps: float) -> int:
    """What one step of the Krylov method costs, if uniformization would take so many `steps`."""
    is_direct = steps > _FEW_TRIES * _DIRECT_STEPS and can_factorize(forward, 1e11)
    return _DIRECT_STEPS if is_direct else _ITERATIVE_STEPS


def krylov_pays(forward: Metzler, time: float) -> bool:
    """Whether the Krylov method is likely to reach this time sooner than uniformization.
    Collective."""
    steps = uniformization.fastest_rate(forward) * time
    return (_FEW_TRIES + 1) * _krylov_cost(forward, steps) <= steps <= _PAST_KRYLOV


def _by_uniformization(
    forward: Metzler, x: Floats, times: list[float], tail: float, grid: Grid | None
) -> list[TransientSolution]:
    pays = uniformization.fastest_rate(forward) * times[-1] >= _STENCIL_STEPS
    stencil = as_stencil(forward.off, grid, 0) if pays and forward.size >= LEAST_STATES else None
    if stencil:
        method = "stencil uniformization"
        found = uniformization.sweep_stencil(forward, stencil, x, times, tail)
    else:
        method = "uniformization"
        found = _in_threads(forward, x, times, tail)
    # At time 0 nothing is rounded, and no tail is left out.
    return [TransientSolution(y, method, tail if error else 0.0, error) for y, error in found]


def _in_threads(
    forward: Metzler, x: Floats, times: list[float], tail: float
) -> list[tuple[Floats, float]]:
    """`uniformization.sweep`, with the rows shared among threads."""

    def work(share: Balance, own: slice) -> list[tuple[Floats, float]]:
        part = Metzler(share.inflow, share.exit, forward.low[own])
        return uniformization.sweep(part, x[own], times, tail)

    shares = Balance(forward.off, forward.diagonal).in_threads(work)
    return [(np.concatenate([y for y, _ in at]), at[0][1]) for at in zip(*shares, strict=True)]


def _by_krylov(
    forward: Metzler, x: Floats, times: list[float], tol: float, tries: int
) -> list[TransientSolution]:
    found = rational.propagate(forward, x, times, tol, relative=False, tries=tries)
    return [TransientSolution(y, "krylov", forward.comm.sum(float(e.sum()))) for y, e in found]


def _by_mfn(
    forward: Metzler, x: Floats, times: list[float], tol: float
) -> Iterable[TransientSolution]:
    """By SLEPc's MFN, whose tolerance is in the 2-norm. The L1 error is estimated from the distance
    to a second, looser run."""
    rows = forward.to_scipy()
    aim = tol / len(times) / forward.size**0.5
    error = 0.0
    for length in np.diff(times, prepend=0.0).tolist():
        if length:
            loose, tight = (
                engine.matrix_exponential(forward.comm, rows, x, length, max(aim * f, EPSILON))
                for f in (1e-1, 1e-4)
            )
            rounding = EPSILON * (100 + uniformization.fastest_rate(forward) * length)
            error += forward.comm.sum(float(np.abs(loose - tight).sum())) + rounding
            x = np.maximum(tight, 0)
        yield TransientSolution(x, "mfn", error)


def iterate(
    inflow: RowBlock, loops: Floats, x: Floats, counts: list[int]
) -> list[TransientSolution]:
    """The distribution of a chain in discrete time, after increasing `counts` of steps. Collective.

    `inflow` has the chances of the moves into each state, and `loops` those of staying. The loops
    are taken as they are: 1 less the other chances would lose a small one's digits.
    """
    found = list[TransientSolution]()
    join = inflow.comm.concatenate
    is_dense = inflow.size < _DENSE_BELOW
    if is_dense:
        step = inflow.gather().to_scipy().toarray() + np.diag(join(loops))
    else:
        check_steps(counts[-1], "ask for fewer")
    for done, count in zip([0, *counts], counts, strict=False):
        if is_dense:
            x = squaring.power(step, count - done, join(x))[inflow.numbers]
            error = squaring.rounding(inflow.size, count) * (len(found) + 1) if count else 0.0
        else:
            x = uniformization.powers(inflow, 1.0, loops, x, count - done)
            error = EPSILON * count
        found.append(TransientSolution(x, "powers", LEAST_FLOOR if count else 0.0, error))
    return found


def check_steps(steps: float, remedy: str) -> None:
    """Raise ConvergenceError, with this remedy, if so many steps are out of the question."""
    if steps > _MOST_STEPS:
        raise ConvergenceError(f"that would take {steps:.0e} steps; {remedy}")
