"""Following a chain for a given time: what that costs, and the methods that forward solves use.

An `inner` chain is the running part of a stopped one. Every function is collective.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.solvers.linear.subgenerator import with_sink
from sparsenet.solvers.stationary.occupation import occupation
from sparsenet.solvers.transient import discrete, evolution
from sparsenet.solvers.transient.solution import TransientSolution
from sparsenet.solvers.transient.uniformization import fastest_rate

USUAL_FLOOR = 1e-18  # the mass that a series may neglect, if the tolerance has no floor
LEAK = 1e-17  # the share of the mass that a counting state takes, or a feeding one gives, in all
_MANY_STEPS = 20_000  # of uniformization, past which other methods are considered
_COSTLY = 3e8  # steps times entries, below which uniformization is cheap in any case
_SMALL = 10_000  # states, below which a Krylov step is cheap and is tried at once
_KRYLOV_ERROR = 1e-13  # the absolute error that a Krylov method aims at


def steps_within(inner: FiniteChain, duration: float) -> float:
    """About how many steps uniformization takes: the duration times the fastest rate."""
    exit_rates = inner.rates.row_sums() + inner.escape
    return duration * inner.comm.max(float(exit_rates.max(initial=0)))


def is_stiff(inner: FiniteChain, duration: float) -> bool:
    """Whether uniformization would take long."""
    steps = steps_within(inner, duration)
    is_costly = steps * inner.comm.sum(inner.rates.entries) > _COSTLY
    return not inner.is_discrete and steps > _MANY_STEPS and is_costly


def underflow(chain: FiniteChain, steps: int, *amounts: Floats) -> float:
    """What so many steps of discrete time may lose: nothing, unless a path can be that unlikely."""
    assert chain.loops is not None
    factors = (chain.rates.values, chain.loops, *amounts)
    least = chain.comm.min(min(float(x[x > 0].min(initial=1.0)) for x in factors))
    may_underflow = (steps + 2) * math.log(least) < math.log(LEAST_FLOOR) / 2
    return LEAST_FLOOR if may_underflow else 0.0


def without_subtraction(
    inner: FiniteChain, rates: RowBlock, law: Floats, duration: float, tolerance: Tolerance
) -> TransientSolution:
    """The later law, with the digits of every entry. The `rates` are those of the inner states,
    and of some further ones."""
    floor = tolerance.floor or USUAL_FLOOR
    if inner.loops is None:
        forward = Metzler.generator(rates).transpose()
        return evolution.evolve(forward, law, [duration], tolerance.tol, "auto", floor=floor)[0]
    steps = int(duration)
    loops = np.pad(inner.loops, (0, rates.owned - len(inner.loops)), constant_values=1.0)
    (found,) = discrete.iterate(rates.transpose(), loops, law, [steps], tolerance.tol, floor)
    if found.method != "powers":
        return found
    return replace(found, floor=underflow(FiniteChain(rates, loops), steps, law))


def if_settled(
    rates: RowBlock, law: Floats, duration: float, tolerance: Tolerance
) -> TransientSolution | None:
    """The later law of a large chain, if it settles for less than a Krylov method would cost."""
    if rates.size < _SMALL:
        return None
    forward = Metzler.generator(rates).transpose()
    most = min(2 * _MANY_STEPS / fastest_rate(forward), duration)
    reached = evolution.approach(forward, law, most, duration, tolerance.tol, USUAL_FLOOR)
    if reached.decay is None:
        return None
    return reached.decay.after(duration - reached.time).after(reached.law)


def by_krylov(matrix: Metzler, law: Floats, duration: float) -> TransientSolution | None:
    """The later law, if a Krylov method pays and converges."""
    forward = matrix.transpose()
    with suppress(ConvergenceError):
        if evolution.krylov_pays(forward, duration):
            return evolution.evolve(forward, law, [duration], _KRYLOV_ERROR, "krylov")[0]
    return None


def times_at_most(inner: FiniteChain, start: Floats, duration: float) -> Floats:
    """An upper estimate of the mean time in each state during the duration T.

    As 1 <= e exp(-t / T) for t <= T, it is e times the mean time until an exponential end.
    """
    found = occupation(inner.rates, inner.escape + 1 / duration, start, [], 1e-3, "auto")
    return math.e * (1 + found.error) * found.probability


def times_within(
    inner: FiniteChain, start: Floats, duration: float, tolerance: Tolerance
) -> Floats:
    """The mean time in each state during the duration; for a stiff chain, an upper estimate.

    It is in proportion to the law of a chain that a further state feeds very slowly.
    """
    if is_stiff(inner, duration):
        return times_at_most(inner, start, duration)
    rate = LEAK / duration
    rates = with_sink(inner.rates, np.array([inner.escape, 0 * inner.escape]), rate * start)
    in_feeder = 1.0 * (rates.numbers == rates.size - 1)
    found = without_subtraction(inner, rates, in_feeder, duration, tolerance)
    return found.probability[: len(start)] / rate
