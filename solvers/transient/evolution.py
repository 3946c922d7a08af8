"""The distribution of a chain at later times: by uniformization or a Krylov method."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsenet.core import progress
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.metzler import Metzler
from sparsenet.core.options import option
from sparsenet.core.rows import GATHER_BELOW
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.engines import engine
from sparsenet.solvers.linear.inverse import can_factorize
from sparsenet.solvers.transient import rational, uniformization

METHODS = ("auto", "uniformization", "krylov", "mfn")

# What one interval of the shift-and-invert method costs, in steps of uniformization.
_DIRECT_STEPS, _ITERATIVE_STEPS = 4_000, 50_000
_FEW_TRIES = 30
_Advance = Callable[[Metzler, Floats, float, float], tuple[Floats, float]]
_MOST_STEPS = 10**9
_PAST_KRYLOV = 1e12  # steps, from which I - g M is singular to rounding
_DENSE_BELOW = 500


@dataclass(frozen=True, eq=False)
class TransientSolution:
    """This rank's part of a distribution, and its estimated error in total variation."""

    probability: Floats
    error: float
    method: str


def evolve(
    forward: Metzler, x: Floats, times: list[float], tol: float, method: str
) -> list[TransientSolution]:
    """exp(t M) x at increasing times, where M is a generator transposed. Collective."""
    comm = forward.comm
    if comm.size > 1 and forward.size < GATHER_BELOW and method != "mfn":
        whole = evolve(forward.gather(), comm.concatenate(x), times, tol, method)
        return [TransientSolution(forward.local(w.probability), w.error, w.method) for w in whole]
    steps = uniformization.fastest_rate(forward) * times[-1]
    if method == "auto" and steps > _PAST_KRYLOV and forward.size < 4 * _DENSE_BELOW:
        return [_at_any_horizon(forward, x, time) for time in times]
    if method == "auto":
        share = steps / len(times)
        is_direct = share > _DIRECT_STEPS and can_factorize(forward, 1e11)
        tries = int(share / (_DIRECT_STEPS if is_direct else _ITERATIVE_STEPS))
        if steps > _DIRECT_STEPS and EPSILON * steps > tol:  # uniformization would round too much
            tries = max(tries, _FEW_TRIES)
        # A strong flow can force short Krylov steps, which soon cost more than uniformization.
        if tries:
            with suppress(*(ConvergenceError,) * (steps < _MOST_STEPS / 100)):
                return _in_turn(partial(_by_krylov, tries=tries), forward, x, times, tol, "krylov")
    elif method != "uniformization":
        return _in_turn(_by_mfn if method == "mfn" else _by_krylov, forward, x, times, tol, method)
    _check_steps(steps, f"use {option('method', 'auto')}")
    found = uniformization.sweep(forward, x, times, tol / 100)
    return [TransientSolution(*pair, "uniformization") for pair in found]


def _in_turn(
    advance: _Advance, forward: Metzler, x: Floats, times: list[float], tol: float, name: str
) -> list[TransientSolution]:
    found, now, error = [], 0.0, 0.0
    for time in times:
        if time > now:
            x, more = advance(forward, x, time - now, tol / len(times))
            error += more
        found.append(TransientSolution(x, error, name))
        now = time
    return found


def _by_krylov(
    forward: Metzler, x: Floats, time: float, tol: float, tries: int = rational.MOST_TRIES
) -> tuple[Floats, float]:
    x, errors = rational.propagate(forward, x, time, tol, relative=False, tries=tries)
    return x, forward.comm.sum(float(errors.sum()))


def _by_mfn(forward: Metzler, x: Floats, time: float, tol: float) -> tuple[Floats, float]:
    """MFN's tolerance is in another norm, so the error is taken from a second, looser run."""
    rows, aim = forward.to_scipy(), tol / forward.size**0.5
    loose, tight = (
        engine.matrix_exponential(forward.comm, rows, x, time, max(aim * f, EPSILON))
        for f in (1e-1, 1e-4)
    )
    rounding = EPSILON * (100 + uniformization.fastest_rate(forward) * time)
    return np.maximum(tight, 0), forward.comm.sum(float(np.abs(loose - tight).sum())) + rounding


def iterate(forward: Metzler, x: Floats, counts: list[int]) -> list[TransientSolution]:
    """(I + M)^n x for increasing n: a chain in discrete time. Collective."""
    found, done = list[TransientSolution](), 0
    for count in counts:
        if forward.size < _DENSE_BELOW:
            x, error = (
                _by_squaring(forward, x, count - done),
                EPSILON * forward.size * int(count).bit_length(),
            )
        else:
            _check_steps(count, "ask for fewer")
            for step in range(done, count):
                x = np.maximum(x + forward.multiply(x), 0)
                progress.report(f"stepping {forward.size:,} states", step / counts[-1])
            error = EPSILON * count
        found.append(TransientSolution(x, error + (found[-1].error if found else 0), "powers"))
        done = count
    return found


def _at_any_horizon(forward: Metzler, x: Floats, time: float) -> TransientSolution:
    """A small chain, with a last state for any mass that leaves: one short step, then squaring."""
    size, rate = forward.size, uniformization.fastest_rate(forward)
    step = np.eye(size + 1)
    step[:size, :size] += forward.to_scipy().toarray() / rate
    leaving = -forward.transpose().residual(np.ones(size), np.zeros(size)) / rate
    step[size, :size] = np.where(leaving > EPSILON**1.8, leaving, 0)
    share, doublings = math.frexp(max(min(rate * time, 1e300), 0.0))
    left, weights = uniformization.poisson_weights(
        math.ldexp(share, min(doublings, 0)) or 1e-300, 1e-30
    )
    short = np.zeros_like(step)
    for weight in [*[0.0] * left, *weights][::-1]:
        short = short @ step + weight * np.eye(size + 1)
    later = _power(short, 2 ** max(doublings, 0), np.append(x, 0.0))[:size]
    return TransientSolution(later, EPSILON * size * (4 + max(doublings, 0)), "squaring")


def _by_squaring(forward: Metzler, x: Floats, count: int) -> Floats:
    step = np.maximum(forward.gather().to_scipy().toarray() + np.eye(forward.size), 0)
    return forward.local(_power(step, count, forward.comm.concatenate(x)))


def _power(step: Floats, count: int, x: Floats) -> Floats:
    """Each square is normalised again, or its rounding would double every time."""
    while count:
        x, count = step @ x if count % 2 else x, count // 2
        step = step @ step
        step /= step.sum(axis=0)
    return x


def _check_steps(steps: float, remedy: str) -> None:
    if steps > _MOST_STEPS:
        raise ConvergenceError(f"that would take {steps:.0e} steps; {remedy}")
