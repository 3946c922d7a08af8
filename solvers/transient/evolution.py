"""The distribution of a chain at later times: choosing a method, and falling back."""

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
# What one step of the shift-and-invert method costs, in steps of uniformization.
_DIRECT_STEPS = 4_000
_ITERATIVE_STEPS = 50_000
_FEW_TRIES = 4  # with which it seldom gets far
_MOST_STEPS = 10**9
# the second in steps times entries
_FALLBACK_STEPS = 10**6
_FALLBACK_WORK = 2e11
TOO_STIFF = "the chain is too stiff to follow its rare states so far in time"
_PAST_KRYLOV = 1e12  # steps, from which I - g M is singular to rounding
_DENSE_BELOW = 500
_STENCIL_STEPS = 10  # that pay for making a stencil


@dataclass(frozen=True, eq=False)
class TransientSolution:
    """This rank's part of a distribution. Its error in total variation has two parts: the share
    `relative` of each entry, and a `floor` that may fall on any."""

    probability: Floats
    method: str
    floor: float
    relative: float = 0.0

    @property
    def error(self) -> float:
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
    """exp(t M) x at increasing times, where M is a generator transposed. Collective.

    With a `floor`, only methods that keep the digits of all probabilities down to it are used. The
    `grid` says where the states lie in a lattice, which is otherwise guessed.
    """
    comm = forward.comm
    if comm.size > 1 and forward.size < GATHER_BELOW and method != "mfn":
        whole = evolve(forward.gather(), comm.concatenate(x), times, tol, method, floor=floor)
        return [replace(w, probability=forward.local(w.probability)) for w in whole]
    tail = max(min(floor, tol / 100), LEAST_FLOOR) if floor else tol / 100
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
    """Krylov steps for as long as they cost less than the method that is sure to finish."""
    size = forward.size
    entries = _entries(forward)
    can_step = steps <= most_steps(forward)
    can_step &= EPSILON * steps <= tol or steps <= _DIRECT_STEPS
    # Dense products run about thirty times as fast as sparse ones, and some forty are needed.
    squaring_steps = len(times) * size**3 / entries if size < squaring.MOST_STATES else math.inf
    sure_steps = min(steps if can_step else math.inf, max(squaring_steps, _FALLBACK_STEPS))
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
    """Of uniformization, unless it is asked for. Collective."""
    return min(max(_FALLBACK_STEPS, _FALLBACK_WORK / _entries(forward)), _MOST_STEPS)


def _entries(forward: Metzler) -> int:
    """Of the rank that has most, the diagonal included. Collective."""
    return forward.comm.max(len(forward.off.values) + forward.off.owned)


def _krylov_cost(forward: Metzler, steps: float) -> int:
    is_direct = steps > _FEW_TRIES * _DIRECT_STEPS and can_factorize(forward, 1e11)
    return _DIRECT_STEPS if is_direct else _ITERATIVE_STEPS


def krylov_pays(forward: Metzler, time: float) -> bool:
    """Beside uniformization. Collective."""
    steps = uniformization.fastest_rate(forward) * time
    return (_FEW_TRIES + 1) * _krylov_cost(forward, steps) <= steps <= _PAST_KRYLOV


def _by_uniformization(
    forward: Metzler, x: Floats, times: list[float], tail: float, grid: Grid | None
) -> list[TransientSolution]:
    pays = uniformization.fastest_rate(forward) * times[-1] >= _STENCIL_STEPS
    if stencil := pays and forward.size >= LEAST_STATES and as_stencil(forward.off, grid, 0):
        found = uniformization.sweep_stencil(forward, stencil, x, times, tail)
    else:
        found = _in_threads(forward, x, times, tail)
    method = "stencil " * bool(stencil) + "uniformization"
    return [TransientSolution(y, method, tail * bool(error), error) for y, error in found]


def _in_threads(
    forward: Metzler, x: Floats, times: list[float], tail: float
) -> list[tuple[Floats, float]]:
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
    """MFN's tolerance is in another norm, so the error is taken from a second, looser run."""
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
    """A chain in discrete time, after increasing numbers of steps. Collective.

    The loops are taken as they are: 1 less the other chances would lose a small one's digits.
    """
    found = list[TransientSolution]()
    join = inflow.comm.concatenate
    if is_dense := inflow.size < _DENSE_BELOW:
        step = inflow.gather().to_scipy().toarray() + np.diag(join(loops))
    else:
        check_steps(counts[-1], "ask for fewer")
    for done, count in zip([0, *counts], counts, strict=False):
        if is_dense:
            x = squaring.power(step, count - done, join(x))[inflow.numbers]
            error = squaring.rounding(inflow.size, count) * (len(found) + 1) * bool(count)
        else:
            x = uniformization.powers(inflow, 1.0, loops, x, count - done)
            error = EPSILON * count
        found.append(TransientSolution(x, "powers", LEAST_FLOOR * bool(count), error))
    return found


def check_steps(steps: float, remedy: str) -> None:
    if steps > _MOST_STEPS:
        raise ConvergenceError(f"that would take {steps:.0e} steps; {remedy}")
