"""A proof for the law at a late time, which the methods for such times only estimate.

Let z be the stationary law of the chain on the last set of states, with its exits blocked, and let
f be the flux of z into those exits. The model's law from z stays within f t of z, and no two laws
move apart in time. So in total variation, for s <= t,

    d(p(t), z) <= d(p(s), z) + f t.

Uniformization proves p(s) at an early time s, and a stationary solve proves z. The computed law at
time t then only has to be near z.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.tolerance import Tolerance
from sparsenet.laws.listed import ListedLaw
from sparsenet.laws.vector import VectorError
from sparsenet.queries.in_time.forward import CHEAP_STEPS, CHEAP_WORK
from sparsenet.queries.in_time.proving import LawBound
from sparsenet.queries.in_time.query import InTime, TimePoint
from sparsenet.queries.long_run import means, whole
from sparsenet.route.loop import answer
from sparsenet.sources.base import ChainSource
from sparsenet.truncation import constants as const

_FIRST_STEPS = 500  # of uniformization, to the first time s that is tried
_STRIDE = 5  # the factor from each such time to the next
_SHARE = 0.01  # of `tol`, that each part of the bound aims at
_LEAST_TOL = 1e-13


def is_worth_trying(chain: FiniteChain) -> bool:
    """Whether the chain is small enough for the first early time. Collective."""
    return _FIRST_STEPS * chain.comm.sum(chain.matrix.entries) <= CHEAP_WORK


def with_bounds(
    source: ChainSource, chain: FiniteChain, times: list[float], points: list[TimePoint], tol: float
) -> list[TimePoint]:
    """The `points` at these times, each with a bound if the law settles soon enough; else as they
    are. The last is on this `chain`. Collective."""
    try:
        steady, error, flux = _stationary(source, chain, points[-1], tol)
        if steady.distance(points[-1]) + error + flux * times[-1] > const.RELIEF * tol:
            return points
        for settling in _early_times(chain, times[-1]):
            early = _proved(source, chain, [*(t for t in times if t < settling), settling], tol)
            if early[-1].distance(steady) < tol:
                break
        else:
            return points
    except NoAnswerError:
        return points
    unsettled = early[-1].proved_error + early[-1].distance(steady) + 2 * error
    proved = []
    for i, (time, at) in enumerate(zip(times, points, strict=True)):
        if time < settling:
            distance = early[i].proved_error + early[i].distance(at)
        else:
            distance = unsettled + flux * time + steady.distance(at)
        if 2 * distance < min(at.proved_error, 1.0):
            at = replace(at, bound=LawBound(0.0, 2 * distance, is_indirect=time >= settling))
        proved.append(at)
    return _with_departures(proved, early)


def _stationary(
    source: ChainSource, chain: FiniteChain, last: TimePoint, tol: float
) -> tuple[TimePoint, float, float]:
    """The computed z, a bound on its error, and a bound on f."""
    run = replace(source.run, method="auto")
    blocked = FiniteChain(chain.rates, chain.loops)
    found = whole.solve(blocked, last.probability, Tolerance(max(_SHARE * tol, _LEAST_TOL)), run)
    probability = found.probability
    steady = replace(last, law=source.law_on(chain, probability, VectorError()))
    if found.solution.proof is None:
        return steady, math.inf, 0.0
    flux = chain.comm.dot(probability, chain.escape)
    fastest = chain.comm.max(float(chain.escape.max(initial=0)))
    flux += means.proved_error(found.solution, flux, fastest, fastest)
    return steady, found.solution.bound, flux


def _early_times(chain: FiniteChain, horizon: float) -> Iterator[float]:
    """Ever later times before the horizon, which uniformization reaches with little work."""
    rate = chain.comm.max(float((chain.rates.row_sums() + chain.escape).max(initial=0)))
    step = 1.0 if chain.is_discrete or not rate else 1 / rate
    most = min(CHEAP_STEPS, CHEAP_WORK / max(chain.comm.sum(chain.matrix.entries), 1))
    steps = _FIRST_STEPS
    while steps <= min(most, horizon / step):
        yield steps * step
        steps *= _STRIDE


def _proved(
    source: ChainSource, chain: FiniteChain, times: list[float], tol: float
) -> list[TimePoint]:
    """The laws at these times by uniformization, on about as many states as the chain has."""
    source = source.limited_to(max(const.WORTH_FACTOR * chain.size, const.CHEAP_STATES))
    source = source.with_run(method="uniformization")
    query = InTime(source, times)
    answer(source, query, Tolerance(max(_SHARE * tol, _LEAST_TOL)))
    return query.points


def _with_departures(points: list[TimePoint], early: list[TimePoint]) -> list[TimePoint]:
    """The points, whose missing mass may now also have set out from the last set of states, or
    from those of the `early` laws."""
    left = points[-1].left
    if left is None:
        return points
    tops = left.beyond.tops.copy()
    for at in early:
        assert isinstance(at.law, ListedLaw)
        tops[:-1] = np.maximum(tops[:-1], at.law.states.extent)
        if at.left:
            tops = np.maximum(tops, at.left.beyond.tops)
    wider = replace(left, beyond=replace(left.beyond, tops=tops))
    return [replace(at, left=wider) for at in points]
