"""The distribution of a chain at later times: by uniformization or a Krylov method."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core import progress
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.metzler import Metzler
from sparsenet.core.rows import GATHER_BELOW
from sparsenet.solvers import engine, rational, uniformization
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.linear import can_factorize

METHODS = ("auto", "uniformization", "krylov", "mfn")

# What one interval of the shift-and-invert method costs, in steps of uniformization.
_DIRECT_STEPS, _ITERATIVE_STEPS = 4_000, 50_000
_MOST_STEPS = 10**9
_DENSE_BELOW = 500


@dataclass(frozen=True, eq=False)
class Later:
    """This rank's part of a distribution, and its estimated error in total variation."""

    probability: Floats
    error: float
    method: str


def evolve(forward: Metzler, x: Floats, times: list[float], tol: float, method: str) -> list[Later]:
    """exp(t M) x at increasing times, where M is a generator transposed. Collective."""
    comm = forward.comm
    if comm.size > 1 and forward.size < GATHER_BELOW and method != "mfn":
        whole = evolve(forward.gather(), comm.concatenate(x), times, tol, method)
        return [Later(forward.local(w.probability), w.error, w.method) for w in whole]
    steps = uniformization.fastest_rate(forward) * times[-1]
    if method == "auto":
        share = steps / len(times)
        is_stiff = share > _ITERATIVE_STEPS or (
            share > _DIRECT_STEPS and can_factorize(forward, 1e11)
        )
        method = (
            "krylov"
            if is_stiff or (steps > _DIRECT_STEPS and EPSILON * steps > tol)
            else "uniformization"
        )
    if method == "uniformization":
        _check_steps(steps, "use --method auto")
        return [
            Later(*found, method) for found in uniformization.sweep(forward, x, times, tol / 100)
        ]
    found, now, error = [], 0.0, 0.0
    for time in times:
        if time > now:
            x, more = (_by_mfn if method == "mfn" else _by_krylov)(
                forward, x, time - now, tol / len(times)
            )
            error += more
        found.append(Later(x, error, method))
        now = time
    return found


def _by_krylov(forward: Metzler, x: Floats, time: float, tol: float) -> tuple[Floats, float]:
    x, errors = rational.propagate(forward, x, time, tol, relative=False)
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


def iterate(forward: Metzler, x: Floats, counts: list[int]) -> list[Later]:
    """(I + M)^n x for increasing n: a chain in discrete time. Collective."""
    found, done = list[Later](), 0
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
        found.append(Later(x, error + (found[-1].error if found else 0), "powers"))
        done = count
    return found


def _by_squaring(forward: Metzler, x: Floats, count: int) -> Floats:
    """Each square is normalised again, or its rounding would double every time."""
    power = np.maximum(forward.gather().to_scipy().toarray() + np.eye(forward.size), 0)
    whole = forward.comm.concatenate(x)
    while count:
        whole, count = power @ whole if count % 2 else whole, count // 2
        power = power @ power
        power /= power.sum(axis=0)
    return forward.local(whole)


def _check_steps(steps: float, remedy: str) -> None:
    if steps > _MOST_STEPS:
        raise ConvergenceError(f"that would take {steps:.0e} steps; {remedy}")
