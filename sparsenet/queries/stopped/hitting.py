"""The chance that a finite chain hits a target from one start, and the mean time that it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.queries.stopped.chain import TimeSegment
from sparsenet.queries.stopped.forward import ForwardSolve
from sparsenet.run import Run
from sparsenet.solvers.functionals.absorption import Occupation, anywhere, may_end_in

LEAST_CHANCE = 1e-290  # a smaller one has lost digits to underflow
_ROUNDING = 1e-12  # of a sum of chances over all the states


@dataclass(frozen=True, eq=False)
class Hitting:
    """A chain that has run until it hit its target, left its states, or could do neither.

    given_hit:  the mean time of the paths that hit; NaN if none does.
    at_once:    the chance of starting in the target.
    escaped:    the chance of leaving the states first.
    is_certain: whether every path hits or escapes.
    error:      relative, of `probability`, `given_hit` and the watched integrals.
    hit, miss:  each state's rate of hitting the target, and of ending in any other way.
    later:      the occupation that follows the first, if `given_hit` needed it.
    """

    probability: float
    given_hit: float
    at_once: float
    escaped: float
    is_certain: bool
    error: float
    occupation: Occupation
    hit: Floats
    miss: Floats
    later: Occupation | None = None


def hitting(
    chain: FiniteChain,
    target: Mask,
    start: Floats,
    tolerance: Tolerance,
    run: Run,
    *,
    allowed: Mask | None = None,
    watched: Sequence[Floats] = (),
    neglects_escape: bool = False,
) -> Hitting:
    """Run the chain from the law `start`, through the `allowed` states only. Collective.

    With N the inverse of -Q on the undecided states and r their rates into the target, the chance
    is start N r, and the mean time of the paths that hit is start N N r over that chance. If it
    `neglects_escape`, the mean is that of all paths until they end, which saves a solve. The
    integral of each of the `watched` functions gets its digits if the hit is certain.
    """
    undecided = may_end_in(chain, ~target if allowed is None else allowed & ~target, target)
    is_missed = ~undecided & ~target
    hit = chain.rates.multiply(1.0 * target)
    lost = chain.rates.multiply(1.0 * is_missed)
    segment = TimeSegment.endless(undecided, target)
    solve = ForwardSolve(chain, start, tolerance, run)
    solve.enter(segment)
    at_once = solve.value
    running, inner = solve.running_part(segment)
    is_certain = not anywhere(chain, (running & (lost > 0)) | (is_missed & (start > 0)))
    may_escape = anywhere(chain, chain.escape[running])
    is_unconditional = is_certain and (neglects_escape or not may_escape)
    weights = [] if is_unconditional else [hit]
    if is_certain:
        weights += [np.ones(len(start)), *watched]
    occupation = solve.run_until_stopped(segment, running, inner, weights)
    _check_mass(solve.value + solve.escaped + occupation.total(lost), start[~is_missed], occupation)
    probability = 1.0 if is_unconditional else min(solve.value, 1.0)
    error = occupation.error
    given_hit = 0.0 if probability else math.nan
    may_hit_later = anywhere(chain, hit[running])
    later = None
    if is_unconditional:
        given_hit = occupation.duration
    elif may_hit_later and probability >= LEAST_CHANCE:
        later = occupation.continued([hit], tolerance.tol / 3, run.method)
        given_hit = occupation.duration * (later.total(hit) / solve.value)
        error = 2 * error + later.error
    elif may_hit_later and not may_escape:
        raise ConvergenceError(f"the target can be reached, but with a chance below {LEAST_CHANCE}")
    return Hitting(
        probability=probability,
        given_hit=given_hit,
        at_once=at_once,
        escaped=solve.escaped,
        is_certain=is_certain,
        error=error,
        occupation=occupation,
        hit=hit,
        miss=lost + chain.escape,
        later=later,
    )


def _check_mass(ended: float, start: Floats, occupation: Occupation) -> None:
    """Raise ConvergenceError unless the chances of all the ways to end add up to the start's."""
    begun = occupation.inner.comm.sum(float(start.sum()))
    if not abs(ended - begun) <= (2 * occupation.error + _ROUNDING) * begun:
        raise ConvergenceError(
            f"the chances of all the ways to end add up to {ended / begun:.12g}, and not to 1; a "
            "time or a rate may be past the range of a double"
        )
