"""The distribution of the time until a target, as `passage` and `response` report it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.inputs import arguments
from sparsenet.inputs.arguments import Reals
from sparsenet.queries.stopped.hitting import Hitting
from sparsenet.results.times.duration import Chance
from sparsenet.run import Run
from sparsenet.solvers.functionals.absorption import Occupation
from sparsenet.solvers.transient.hitting_time import Curve, HittingTime, Point

_TAIL_RTOL = 1e-4  # the relative error allowed in the chance of exceeding a percentile
_FINEST = 1e-11  # the least tolerance that a percentile may ask for
_DRAWN = 0.999  # the share of the positive times that a plot's curve covers


@dataclass(frozen=True)
class CdfRequest:
    """The `times` at which a distribution function is asked for, and the `percentiles` of it."""

    times: tuple[float, ...] = ()
    percentiles: tuple[float, ...] = ()

    @classmethod
    def checked(cls, times: Reals | None, percentiles: Reals | None) -> CdfRequest:
        """From a user's options. Raises InputError if one is out of range."""
        instants = [] if times is None else arguments.reals(times, option("times"))
        where = option("percentiles")
        shares = [] if percentiles is None else arguments.reals(percentiles, where, -math.inf)
        for share in shares:
            if not 0 < share <= 100 - 1e-7:
                raise InputError(
                    f"{where}: {share:.12g} is out of range; give from above 0 to 99.9999999"
                )
        return cls(tuple(instants), tuple(shares))

    def __bool__(self) -> bool:
        return bool(self.times or self.percentiles)

    def tolerance(self, tol: float) -> Tolerance:
        """The user's `tol`; or less, as a high percentile needs more digits of the chances."""
        tail = 1 - max(self.percentiles, default=0) / 100
        return Tolerance(min(options.tolerance(tol), max(_TAIL_RTOL * tail, _FINEST)))


def distribution_of(
    found: Hitting,
    request: CdfRequest,
    tolerance: Tolerance,
    run: Run,
    neglected: float,
    *,
    is_sure: bool,
    is_drawn: bool = False,
) -> dict[str, Any]:
    """The fields `variance`, `cdf`, `percentiles`, `errors` and `curve` of a result. Collective.

    neglected: the chance of the paths that the chain leaves out.
    is_sure:   whether the target is taken to be reached for certain.
    is_drawn:  whether the curve must cover the bulk of the law, whatever was asked for.
    """
    occupation = found.occupation
    is_discrete = occupation.inner.is_discrete
    mean, square, square_error = _moments(occupation, tolerance.tol / 3, run)
    # The centre and spread of the positive times; or if a hit is not sure, of the hits.
    positive = run.comm.sum(float(occupation.start.sum()))
    centre = spread = 1.0
    if not is_sure and found.given_hit > 0:
        centre = spread = found.given_hit
    elif positive:
        centre = mean / positive
        spread = math.sqrt(max(square / positive - centre**2, 0.0))
    reach = 1.0 if is_sure else found.probability * (1 - 2 * found.error)
    levels = [p / 100 for p in request.percentiles if p / 100 < reach or p / 100 <= found.at_once]
    drawn = []
    if is_drawn and positive > 1e3 * tolerance.tol:
        drawn = [found.at_once + _DRAWN * positive]
    onset = max(centre - 4 * spread, 0.0)
    width = max(min(spread, centre), 1e-3 * centre, 1.0 if is_discrete else 0.0)
    curve = _curve(found, request.times, levels + drawn, (onset, width), tolerance.tol)
    # The neglected paths are taken to last until an exponential tail has fallen to their chance.
    horizon = centre + 2 * spread * math.log(max(positive / max(neglected, 1e-300), math.e))
    percentiles = {}
    time_errors = {}
    for percentile in request.percentiles:
        key = f"{percentile:.15g}"
        level = percentile / 100
        point = curve.quantiles.get(level)
        if point is None and level in levels:
            raise ConvergenceError(
                f"the percentile {key} is too far out; use a smaller {option('tol')}"
            )
        percentiles[key] = math.inf if point is None else point.time
        is_exact = point is None or is_discrete
        time_errors[key] = (
            0.0 if is_exact else _time_error(curve.quantiles[level], level, neglected)
        )
    points = (curve.values[time] for time in request.times)
    return {
        "variance": max(square - mean**2, 0.0) if is_sure else math.inf,
        "cdf": tuple(Chance(at.time, at.chance, at.error + neglected) for at in points),
        "percentiles": percentiles,
        "errors": {
            "mean": found.error * mean + neglected * horizon,
            "variance": (square_error + 3 * found.error + 1e-15) * square + neglected * horizon**2,
            "percentiles": time_errors,
        },
        "curve": np.array(sorted({at.time: at for at in curve.grid}.values())).T,
    }


def _moments(occupation: Occupation, tol: float, run: Run) -> tuple[float, float, float]:
    """The mean and the mean square of the time until the chain stops, and the relative error that
    the second adds. They are start N 1 and 2 start N N 1; for a count of steps, less the mean."""
    if not occupation.inner.size:
        return 0.0, 0.0, 0.0
    mean = occupation.duration
    later, error = occupation.still_to_come(np.ones(len(occupation.running)), tol, run.method)
    correction = 1.0 if occupation.inner.is_discrete else 0.0
    return mean, mean * (2 * later - correction), error


def _curve(
    found: Hitting,
    times: tuple[float, ...],
    levels: list[float],
    scale: tuple[float, float],
    tol: float,
) -> Curve:
    occupation = found.occupation
    if not occupation.inner.size:
        point = Point(0.0, found.at_once, 0.0, 0.0)
        values = {time: point._replace(time=time) for time in times}
        return Curve(values, dict.fromkeys(levels, point), [point])
    running = occupation.running
    law = HittingTime(occupation.inner, found.hit[running], found.miss[running], tol)
    curve = law.curve(occupation.start, found.at_once, times, levels, scale)
    error = max(point.error for point in (*curve.grid, *curve.values.values()))
    if error > tol:
        raise ConvergenceError(
            f"following the chain so far in time leaves an error near {error:.0e}; use a larger "
            f"{option('tol')}, or earlier times"
        )
    return curve


def _time_error(point: Point, level: float, neglected: float) -> float:
    """The error of a quantile: that of the chance there, over the density."""
    error = 2 * point.error + neglected + 1e-15
    if not point.time and point.chance - error >= level:
        return 0.0
    return error / point.density if point.density > 0 else math.inf
