"""The distribution of the time until a target, as `passage` and `response` report it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.options import option
from sparsenet.inputs import arguments
from sparsenet.inputs.arguments import Reals
from sparsenet.results.times.duration import Chance
from sparsenet.solvers.functionals.hitting import Hitting
from sparsenet.solvers.transient.hitting_time import Curve, HittingTime, Point

_TAIL_DIGITS = 1e-4  # the error allowed, beside the chance of exceeding a percentile
_FINEST = 1e-11
_DRAWN = 0.999  # of the chance that is not at time 0


@dataclass(frozen=True)
class Asked:
    times: tuple[float, ...] = ()
    percentiles: tuple[float, ...] = ()

    @classmethod
    def of(cls, times: Reals | None, percentiles: Reals | None) -> "Asked":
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

    def tolerance(self, tol: float) -> float:
        """A high percentile needs the chances to more than the usual tolerance."""
        tail = 1 - max(self.percentiles, default=0) / 100
        return min(tol, max(_TAIL_DIGITS * tail, _FINEST))


def described(
    found: Hitting,
    asked: Asked,
    tol: float,
    method: str,
    doubt: float,
    *,
    is_sure: bool,
    is_discrete: bool = False,
    is_drawn: bool = False,
) -> dict[str, Any]:
    """The fields `variance`, `cdf`, `percentiles`, `errors` and `curve` of a result. The chain
    leaves out paths whose chance is `doubt`. If it `is_drawn`, the curve covers the bulk whatever
    was asked. Collective."""
    way = found.absorption
    mean, square, relative = way.moments(tol / 3, method, is_discrete=is_discrete)
    variance = max(square - mean**2, 0.0)
    passing = way.rates.comm.sum(float(way.start.sum()))
    # Of the paths that take any time; where none is sure to arrive, of those that do.
    centre = mean / passing if passing else 1.0
    spread = math.sqrt(max(square / passing - centre**2, 0.0)) if passing else 1.0
    if not is_sure and found.given_hit > 0:
        centre = spread = found.given_hit
    reach = 1.0 if is_sure else found.probability * (1 - 2 * found.error)
    shares = [p / 100 for p in asked.percentiles if p / 100 < reach or p / 100 <= way.atom]
    drawn = [way.atom + _DRAWN * passing] * (is_drawn and passing > 1e3 * tol)
    scale = (max(centre - 4 * spread, 0.0), max(min(spread, centre), 1e-3 * centre, is_discrete))
    curve = _curve(found, asked.times, shares + drawn, scale, tol, is_discrete)
    horizon = centre + 2 * spread * math.log(max(passing / max(doubt, 1e-300), math.e))
    errors: dict[str, Any] = {
        "mean": found.error * mean + doubt * horizon,
        "variance": (relative + 3 * found.error + 1e-15) * square + doubt * horizon**2,
        "percentiles": {},
    }
    percentiles = {}
    for p in asked.percentiles:
        at = curve.quantiles.get(p / 100)
        key = f"{p:.15g}"
        if not at and p / 100 in shares:
            raise ConvergenceError(
                f"the percentile {key} is too far out; use a smaller {option('tol')}"
            )
        percentiles[key] = at.time if at else math.inf
        errors["percentiles"][key] = (
            _time_error(at, p / 100, doubt) if at and not is_discrete else 0.0
        )
    points = (curve.values[time] for time in asked.times)
    return {
        "variance": variance if is_sure else math.inf,
        "cdf": tuple(Chance(at.time, at.chance, at.error + doubt) for at in points),
        "percentiles": percentiles,
        "errors": errors,
        "curve": np.array(sorted({at.time: at for at in curve.grid}.values())).T,
    }


def _curve(
    found: Hitting,
    times: tuple[float, ...],
    chances: list[float],
    scale: tuple[float, float],
    tol: float,
    is_discrete: bool,
) -> Curve:
    way = found.absorption
    if not way.rates.size:
        at = Point(0.0, way.atom, 0.0, 0.0)
        return Curve({t: at._replace(time=t) for t in times}, dict.fromkeys(chances, at), [at])
    follower = HittingTime(way.rates, way.hit, way.miss, tol, is_discrete=is_discrete)
    curve = follower.curve(way.start, way.atom, times, chances, scale)
    if (error := max(at.error for at in (*curve.grid, *curve.values.values()))) > tol:
        raise ConvergenceError(
            f"following the chain so far in time leaves an error near {error:.0e}; use a larger "
            f"{option('tol')}, or earlier times"
        )
    return curve


def _time_error(at: Point, chance: float, doubt: float) -> float:
    error = 2 * at.error + doubt + 1e-15
    if not at.time and at.chance - error >= chance:
        return 0.0
    return error / at.density if at.density > 0 else math.inf
