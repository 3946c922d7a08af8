"""The distribution of a chain at later times: choosing a method, and falling back.

`forward` is always M, the transpose of a generator or sub-generator, so that the distribution at
time t is exp(t M) x. Work is counted in steps of uniformization, of which time t takes about q t if
q is the fastest exit rate.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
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
from sparsenet.solvers.transient import (
    erlang,
    quasi_stationary,
    rational,
    resolvent,
    squaring,
    uniformization,
)
from sparsenet.solvers.transient.quasi_stationary import Approach
from sparsenet.solvers.transient.rotations import Rotations
from sparsenet.solvers.transient.solution import TransientSolution, conserving

METHODS = ("auto", "uniformization", "krylov", "mfn")
_DIRECT_STEPS = 4_000  # what one step of the Krylov method costs if its systems are solved by LU
_ITERATIVE_STEPS = 50_000  # what it costs if they are solved iteratively
_FEW_TRIES = 4  # with a budget of fewer Krylov steps than this, the method seldom gets far
_MOST_STEPS = 10**9  # more are refused, even if uniformization is asked for
_AFFORDABLE_STEPS = 10**6  # that `auto` takes on for a chain of any size
_AFFORDABLE_WORK = 2e11  # steps times entries, up to which it takes on more
TOO_STIFF = "the chain is too stiff to follow its rare states so far in time"
_LATE_STEPS = 2e5  # past which a method whose cost does not grow with the time may be cheaper
_LATE_WORK = 3e8  # steps times entries, below which it is not
_SETTLING_STEPS = 20_000  # for which rare states are first given time to settle
_SAME_SCALE = 1e3  # late times within this factor of the last share one approach
_FLOORS = 16  # stretches of time, each of which may neglect the floor
_QUICK_SQUARING = 1e8  # multiplications, up to which squaring is the first choice at a late time
_CHECK_TOL = 1e-10  # the error of the law against which one from Erlang times is checked
_STENCIL_STEPS = 10  # the fewest steps that pay for making a stencil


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
        floor = max(floor, LEAST_FLOOR)
        tail = min(floor, tail)
    stepping = partial(_by_uniformization, forward, x, times, tail, grid)
    if method == "auto":
        return _conserving(forward, x, _by_choice(forward, x, times, tol, floor, stepping))
    if method == "uniformization":
        steps = uniformization.fastest_rate(forward) * times[-1]
        check_steps(steps, f"use {option('method', 'auto')}")
        return _conserving(forward, x, stepping())
    if floor:
        raise ConvergenceError(f"{method} loses the digits of rare states")
    if method == "mfn":
        return _conserving(forward, x, list(_by_mfn(forward, x, times, tol)))
    return by_krylov(rational.Propagator(forward), x, times, tol)


def _conserving(
    forward: Metzler, x: Floats, found: list[TransientSolution]
) -> list[TransientSolution]:
    """`conserving`, if the matrix is known to be that of a chain."""
    if forward.leak is None:
        return found
    return conserving(
        forward.comm, x, found, may_leak=bool(forward.comm.max(int(forward.leak.any())))
    )


def _by_choice(
    forward: Metzler,
    x: Floats,
    times: list[float],
    tol: float,
    floor: float,
    stepping: Callable[[], list[TransientSolution]],
) -> list[TransientSolution]:
    """Try a method whose cost hardly grows with the time, if that is cheaper than one that is sure
    to finish. Else take that one: uniformization, which is `stepping`, or squaring."""
    size = forward.size
    entries = work_of(1, forward.off)
    steps = uniformization.fastest_rate(forward) * times[-1]
    keeps_digits = EPSILON * steps <= tol or steps <= _DIRECT_STEPS
    can_step = steps <= most_steps(forward) and keeps_digits
    squaring_work = squaring.work(size, steps) * len(times)
    squaring_steps = max(squaring_work / entries, _AFFORDABLE_STEPS)
    sure_steps = min(steps if can_step else math.inf, squaring_steps)
    sure_work = min(steps * entries if can_step else math.inf, squaring_work)
    failure = TOO_STIFF
    try:
        if floor:
            if steps > _SETTLING_STEPS and sure_work > _LATE_WORK:
                found = _with_digits(forward, x, times, tol, floor, sure_work)
                if sure_steps == math.inf or found[-1].floor <= _FLOORS * floor:
                    return found
        elif steps > rational.SINGULAR_STEPS:
            if squaring_work > _QUICK_SQUARING:
                return _late(forward, x, times, tol)
        else:
            worth = sure_steps / _krylov_cost(forward, steps) - len(times)
            if worth >= _FEW_TRIES:
                return by_krylov(rational.Propagator(forward), x, times, tol, worth)
    except ConvergenceError as error:
        failure = str(error)
    if sure_steps == math.inf:
        raise ConvergenceError(failure)
    if can_step and steps <= sure_steps:
        return stepping()
    squared = (squaring.at_time(forward, x, time, tol) for time in times)
    return [TransientSolution(y, "squaring", LEAST_FLOOR, error) for y, error in squared]


def are_many(steps: float, off: RowBlock) -> bool:
    """Whether a method whose cost does not grow with the time may beat so many steps with this
    matrix. Collective."""
    return steps > _LATE_STEPS and work_of(steps, off) > _LATE_WORK


def work_of(steps: float, off: RowBlock) -> float:
    """The multiplications of so many steps, on the rank that has most. Collective."""
    return float(steps) * off.comm.max(len(off.values) + off.owned)


def approach(
    forward: Metzler, x: Floats, time: float, horizon: float, tol: float, floor: float = 0.0
) -> Approach:
    """Follow x until its fast modes have died out, but for less than this `time`; and see whether
    it only decays from then until the `horizon`. Collective."""
    method = "uniformization" if floor else "auto"

    def advance(x: Floats, time: float) -> TransientSolution:
        return evolve(forward, x, [time], tol / 8, method, floor=floor / _FLOORS)[0]

    most = min(time, rational.SINGULAR_STEPS / uniformization.fastest_rate(forward))
    return quasi_stationary.approach(forward, x, advance, most, horizon, tol / 2, floor)


def approach_late(
    forward: Metzler, x: Floats, earliest: float, horizon: float, tol: float
) -> Approach:
    """`approach`, for the times from `earliest` on. If those are late enough, a chain that does not
    settle soon is not followed until it does. Collective."""
    rate = uniformization.fastest_rate(forward)
    if rate * quasi_stationary.longest_stage(forward, earliest, tol / 32) > _LATE_STEPS:
        reached = approach(forward, x, _SETTLING_STEPS / 2 / rate, horizon, tol)
        if reached.is_still:
            return reached
        with suppress(ConvergenceError):
            return quasi_stationary.skip(forward, x, earliest, horizon, tol / 2)
    return approach(forward, x, earliest, horizon, tol)


def _onward(
    reached: Approach,
    times: list[float],
    early: Callable[[list[float]], list[TransientSolution]],
    later: Callable[[Floats, list[float]], list[TransientSolution]],
) -> list[TransientSolution]:
    """The laws at times on both sides of an approach. The method for the `later` ones goes on from
    a law by some spans of time, and is needed only if that law does not simply decay."""
    before = [time for time in times if not reached.serves(time)]
    spans = [time - reached.time for time in times[len(before) :]]
    if reached.decay:
        found = [reached.decay.after(span) for span in spans]
    else:
        found = later(reached.law.probability, spans)
    return (early(before) if before else []) + [at.after(reached.law) for at in found]


def _late(forward: Metzler, x: Floats, times: list[float], tol: float) -> list[TransientSolution]:
    """The laws to `tol` in total variation, up to a time of very many steps: by the decay of the
    quasi-stationary law if one slow mode is left, and else by Krylov steps."""
    earliest = next(time for time in times if time >= times[-1] / _SAME_SCALE)
    reached = approach_late(forward, x, earliest, times[-1], tol)
    krylov = rational.Propagator(forward, settled=reached.time)
    early = partial(evolve, forward, x, tol=tol, method="auto")
    return _onward(reached, times, early, partial(by_krylov, krylov, tol=tol / 2))


def _with_digits(
    forward: Metzler, x: Floats, times: list[float], tol: float, floor: float, work: float
) -> list[TransientSolution]:
    """The laws with the digits of each entry, in less than the `work` of stepping through if that
    can be: by the decay of the quasi-stationary law, or from Erlang times.

    A chain that is too large to eliminate is given longer to settle.
    """
    rate = uniformization.fastest_rate(forward)
    horizon = times[-1]
    stepped = partial(evolve, forward, tol=tol, method="uniformization", floor=floor)
    if rate * horizon <= _LATE_STEPS:
        reached = approach(forward, x, horizon / 2, horizon, tol, floor)
        return _onward(reached, times, partial(stepped, x), stepped)

    def later(x: Floats, spans: list[float]) -> list[TransientSolution]:
        with suppress(ConvergenceError):
            return by_erlang_times(forward, x, spans, tol, floor, work)
        longest = min(most_steps(forward), tol / EPSILON) / rate / 8
        again = approach(forward, x, min(longest, spans[-1] / 8), spans[-1], tol, floor)
        if not again.decay:
            raise ConvergenceError(TOO_STIFF)
        return _onward(again, spans, partial(stepped, x), stepped)

    reached = approach(forward, x, _SETTLING_STEPS / rate, horizon, tol, floor)
    return _onward(reached, times, partial(stepped, x), later)


def by_erlang_times(
    forward: Metzler,
    x: Floats,
    times: list[float],
    tol: float,
    floor: float,
    work: float,
    *,
    is_discrete: bool = False,
) -> list[TransientSolution]:
    """The laws with the digits of each entry, as `erlang.at_times` gives them within about so much
    `work`. That method may average a lasting rotation away, so one that would not must agree, and
    the floor allows for a rotation too light to show in that. Raises ConvergenceError if they do
    not agree. Collective."""
    rate = uniformization.fastest_rate(forward)
    early = [time for time in times if rate * time <= _DIRECT_STEPS and not is_discrete]
    found = evolve(forward, x, early, tol, "uniformization", floor=floor) if early else []
    later = times[len(early) :]
    work = min(work / 10, resolvent.MOST_WORK)
    pairs = erlang.at_times(forward, x, later, tol, floor, work, is_discrete=is_discrete)
    follow = partial(evolve, forward, tol=_CHECK_TOL, method="auto")
    rotations = Rotations(forward, x, follow, work)
    for time, (solution, continuous), check in zip(later, pairs, follow(x, later), strict=True):
        apart = forward.comm.sum(float(np.abs(continuous - check.probability).sum()))
        if not apart <= 2 * (solution.error + check.error):
            raise ConvergenceError(TOO_STIFF)
        unseen = min(apart + check.error, rotations.mass_at(time, max(floor, solution.floor)))
        found.append(replace(solution, floor=solution.floor + unseen))
    return _conserving(forward, x, found)


def most_steps(forward: Metzler) -> float:
    """The most steps of uniformization that `auto` takes on. Collective."""
    return min(max(_AFFORDABLE_STEPS, _AFFORDABLE_WORK / work_of(1, forward.off)), _MOST_STEPS)


def _krylov_cost(forward: Metzler, steps: float) -> int:
    """What one step of the Krylov method costs, if uniformization would take so many `steps`."""
    is_direct = steps > _FEW_TRIES * _DIRECT_STEPS and can_factorize(forward, 1e11)
    return _DIRECT_STEPS if is_direct else _ITERATIVE_STEPS


def krylov_pays(forward: Metzler, time: float) -> bool:
    """Whether the Krylov method is likely to reach this time sooner than uniformization.
    Collective."""
    steps = uniformization.fastest_rate(forward) * time
    return (_FEW_TRIES + 1) * _krylov_cost(forward, steps) <= steps <= rational.SINGULAR_STEPS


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


def by_krylov(
    krylov: rational.Propagator, x: Floats, times: list[float], tol: float, tries: float = math.inf
) -> list[TransientSolution]:
    """The laws by Krylov steps, of which at most so many are tried. Collective."""
    forward = krylov.matrix
    found = krylov.through(x, times, tol, int(min(tries, rational.most_tries(forward))))
    laws = [TransientSolution(y, "krylov", forward.comm.sum(float(e.sum()))) for y, e in found]
    return _conserving(forward, x, laws)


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


def check_steps(steps: float, remedy: str) -> None:
    """Raise ConvergenceError, with this remedy, if so many steps are out of the question."""
    if steps > _MOST_STEPS:
        raise ConvergenceError(f"that would take {steps:.0e} steps; {remedy}")
