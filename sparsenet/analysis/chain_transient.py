"""The distribution of a matrix at given times, and the means of its reward and labels."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.analysis import summary
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.metzler import Metzler
from sparsenet.core.options import DEFAULT_RTOL, option
from sparsenet.inputs import starts
from sparsenet.inputs.chain_input import ChainInput
from sparsenet.inputs.rewards import earnings_of
from sparsenet.results.base import Accuracy
from sparsenet.results.transient import MatrixSnapshot
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.transient import evolution
from sparsenet.solvers.transient.evolution import LEAST_FLOOR, TransientSolution

# The mean of a function, that of its size, and the error of the first.
_Mean = tuple[float, float, float]


def snapshots(
    matrix: ChainInput,
    start: Any,
    reward: Any,
    times: list[float],
    tol: float,
    rtol: float | None,
    method: str,
) -> tuple[list[MatrixSnapshot], list[str]]:
    """At increasing times; and the caveats. Collective.

    If `rtol` is given, or a mean lacks its digits, a method that subtracts nothing is asked for.
    """
    matrix.require_kind()
    f = None if reward is None else earnings_of(matrix, reward).values
    evolve, aim = (
        _evolution(matrix, starts.required(matrix, start), times, tol, method),
        rtol or DEFAULT_RTOL,
    )

    def means(at: TransientSolution) -> dict[str | None, _Mean]:
        found: dict[str | None, _Mean] = {} if f is None else {None: _mean(matrix.comm, at, f)}
        for name in matrix.source.labels:
            found[name] = _mean(matrix.comm, at, matrix.indicator(name))
        return found

    found = evolve(0.0)
    known = list(map(means, found))
    if rtol or any(_lacking(each, aim) for each in known):
        with suppress(ConvergenceError):
            is_rough = rtol or not found[-1].relative
            found = evolve(LEAST_FLOOR if is_rough else _floor(found, known, aim))
            known = list(map(means, found))
    short = list(dict.fromkeys(name for each in known for name in _lacking(each, aim)))
    remedy = f"try {option('method', 'uniformization')}, or a larger {option('rtol')}"
    notes = summary.short_of_digits(short, rtol, remedy)
    if rtol and not known[0] and (found[-1].floor > LEAST_FLOOR or found[-1].relative > rtol):
        raise ConvergenceError(f"the rare states are not known to {rtol:g} of themselves; {remedy}")
    return list(map(_snapshot, times, found, known)), notes


def _evolution(
    matrix: ChainInput, x: Floats, times: list[float], tol: float, method: str
) -> Callable[[float], list[TransientSolution]]:
    """From a floor, as `evolution.evolve` takes it, to the distributions."""
    if matrix.is_discrete and not all(time.is_integer() for time in times):
        other = f"; or give {option('chain', 'continuous')}" * (matrix.values is None)
        raise InputError(f"{option('times')}: a transition matrix takes whole steps{other}")
    order, rates = ordering.improved(matrix.rates)
    forward, x, last = Metzler.generator(rates).transpose(), order.forward(x), list[Any]()

    def evolve(floor: float) -> list[TransientSolution]:
        if last and last[-1].floor <= floor:
            return last
        if matrix.loops is None:
            found = evolution.evolve(forward, x, times, tol / 2, method, floor=floor)
        else:
            found = evolution.iterate(
                forward.off, order.forward(matrix.loops), x, list(map(int, times))
            )
        laws = (order.back(at.probability / rates.comm.sum(at.probability.sum())) for at in found)
        last[:] = (replace(at, probability=law) for at, law in zip(found, laws, strict=True))
        return list(last)

    return evolve


def _mean(comm: Comm, at: TransientSolution, f: Floats) -> _Mean:
    mean, size = (comm.sum(float(at.probability @ g)) for g in (f, np.abs(f)))
    reach = comm.max(float(f.max(initial=-np.inf))) - comm.min(float(f.min(initial=np.inf)))
    return mean, size, at.floor * reach + 2 * (at.relative + EPSILON) * size


def _lacking(means: dict[str | None, _Mean], rtol: float) -> list[str | None]:
    """What is 0 down to the least floor counts as known."""
    return [
        k for k, (_, size, error) in means.items() if error > max(rtol * size, 1e20 * LEAST_FLOOR)
    ]


def _floor(
    found: list[TransientSolution], known: list[dict[str | None, _Mean]], rtol: float
) -> float:
    """One that gives every mean its digits. The first run left terms out, so it only erred low."""
    floors = (
        at.floor * rtol * size / error / 4
        for at, means in zip(found, known, strict=True)
        for _, size, error in map(means.__getitem__, _lacking(means, rtol))
    )
    return max(min(floors), LEAST_FLOOR)


def _snapshot(time: float, at: TransientSolution, means: dict[str | None, _Mean]) -> MatrixSnapshot:
    labels = {name: mean for name, (mean, _, _) in means.items() if name is not None}
    mean, _, error = means.get(None, (None, None, None))
    accuracy = Accuracy(at.error, 0.0)
    return MatrixSnapshot(time, at.method, accuracy, labels, mean, error, at.probability)
