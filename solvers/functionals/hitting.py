"""The chance of reaching a set of states, and the mean time that it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.functionals.absorption import Absorption
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.stationary.occupation import occupation

LEAST_CHANCE = 1e-290


@dataclass(frozen=True, eq=False)
class Hitting:
    """`given_hit` is the mean time on the paths that arrive, and `error` is relative.

    `times` has the mean time in each local state before the outcome is settled. `is_certain`
    unless some path ends where it can neither hit nor escape. `absorption` is the chain on its way.
    """

    probability: float
    given_hit: float
    escape: float
    is_certain: bool
    error: float
    method: str
    times: Floats
    absorption: Absorption


def hitting(
    rates: RowBlock,
    target: Mask,
    start: Floats,
    tol: float,
    method: str,
    escape: Floats,
    weights: Sequence[Floats] = (),
    *,
    is_conditional: bool = True,
) -> Hitting:
    """From the distribution `start`; each state is also left for good at the rate `escape`.

    With N the inverse of -Q on the undecided states and r the rates into the target, the chance
    is start N r, and the mean time on the paths that arrive is start N N r over it. The
    error also holds for the sum of the times under each of the `weights`. Unless it
    `is_conditional`, the mean is that of all paths until they end, which saves a solve. Collective.
    """
    comm = rates.comm
    is_open = reach_from(rates.transpose(), target | (escape > 0)) & ~target
    passing = np.zeros(rates.owned, bool)
    passing[is_open] = reach_from(rates.restrict(is_open), start[is_open] > 0)
    is_dead = ~is_open & ~target
    times = np.zeros(rates.owned)
    hit, lost = (rates.multiply(1.0 * ends)[passing] for ends in (target, is_dead))
    is_certain = not comm.max(int(lost.any() or start[is_dead].any()))
    chance = comm.sum(float(start[target].sum()))
    inner = rates.restrict(passing)
    outflow = hit + lost + escape[passing]
    way = Absorption(inner, hit, lost + escape[passing], start[passing], chance)
    if not comm.max(int(passing.any())):
        return Hitting(
            chance, 0.0 if chance else math.nan, 0.0, is_certain, 0.0, "none", times, way
        )
    can_hit, can_escape = (comm.max(int(rate.any())) for rate in (hit, escape[passing]))
    is_sure = (is_certain and not can_escape) or not is_conditional
    watched: list[Floats] = [np.ones(len(hit))] if is_sure else [hit] * can_hit
    watched += [w[passing] for w in weights if is_sure and comm.max(int(w[passing].any()))]
    found = occupation(inner, outflow, start[passing], watched, tol / 3, method)
    times[passing] = found.probability
    error = found.error
    way = replace(way, times=found.probability)
    total = comm.sum(float(times.sum()))
    escaped = comm.sum(float(times @ escape))
    if is_sure:
        return Hitting(1.0, total, escaped, is_certain, error, found.method, times, way)
    chance = chance + comm.sum(float(found.probability @ hit))
    mean = 0.0
    if can_hit and chance < LEAST_CHANCE and not can_escape:
        raise ConvergenceError(f"the target can be reached, but with a chance below {LEAST_CHANCE}")
    if can_hit and chance >= LEAST_CHANCE:
        again = occupation(inner, outflow, found.probability / total, [hit], tol / 3, method)
        mean = total * (comm.sum(float(again.probability @ hit)) / chance)
        error = 2 * error + again.error
    mean = mean if chance else math.nan
    return Hitting(min(chance, 1.0), mean, escaped, is_certain, error, found.method, times, way)
