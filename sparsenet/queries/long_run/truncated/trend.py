"""What successive truncations show: how good the estimates are, and which moments diverge."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.queries.long_run.truncated.estimate import SAFETY, TruncationError
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.truncated.statistics import Statistics

SHOWS_BULK = 0.1  # an error under which a set holds the bulk
_ALIKE = 1.1  # errors within this factor have not fallen
_STEADY = 0.2  # the relative change of an exponent that is a power law's
_GROWN = 0.2  # the logarithm of the least growth that shows a trend
_STEEP = 100  # a fall of the error in one round that no polynomial can make up for


@dataclass(frozen=True, eq=False)
class Trend:
    """errors: the estimates of the total variation and then of each statistic, which are to be
    multiplied by the `factors`.
    power:  of the number of states, as which the `flux` out of the set has fallen.
    rises:  of each statistic, beside the logarithm of that number; `ratios` to the last ones.
    stuck:  for how many sets in a row each has come no nearer to a limit.
    """

    stage: Stage
    statistics: Statistics
    errors: Floats
    factors: Floats
    flux: float
    power: float
    rises: Floats
    ratios: Floats
    stuck: Floats

    @classmethod
    def of(
        cls, stage: Stage, statistics: Statistics, estimate: TruncationError, last: Trend | None
    ) -> Trend:
        """Collective."""
        errors = estimate.error * np.append(1.0, np.where(estimate.error, statistics.exposure, 0))
        flux = stage.states.comm.sum(float(estimate.misplaced.sum()))
        zeros = np.zeros(len(statistics.names))
        first = cls(stage, statistics, errors, np.ones(len(errors)), flux, 0.0, zeros, zeros, zeros)
        if not last or not 0 < last.errors[0] < SHOWS_BULK:
            return first
        with np.errstate(all="ignore"):
            factors = last._calibration(stage, statistics, errors)
            factors = np.maximum(factors, factors[0])
            growth = np.log(stage.states.size / last.stage.states.size)
            if growth < _GROWN:
                return replace(
                    last,
                    stage=stage,
                    statistics=statistics,
                    errors=errors,
                    factors=factors,
                    flux=flux,
                )
            power = np.log(np.float64(last.flux) / flux) / growth
            falls = last.errors / errors
            rises = (statistics.size - last.statistics.size) / growth
            ratios = np.where(last.rises > 0, rises / last.rises, 0.0)
        is_heavy = (
            (abs(power - last.power) < _STEADY * power) & (ratios * _ALIKE > 1) & (falls[1:] < 4)
        )
        is_wild = (falls[0] > _STEEP) & (falls[1:] < _ALIKE) & (rises > 0)
        stuck = (last.stuck + 1) * (is_heavy | is_wild | last.diverges)
        return replace(first, factors=factors, power=power, rises=rises, ratios=ratios, stuck=stuck)

    def _calibration(self, stage: Stage, statistics: Statistics, errors: Floats) -> Floats:
        """True over estimated errors, from the change to a later stage, where that can tell.

        It is never taken below 1, because the cause that dominates this set may not last.
        """
        change = np.append(
            stage.distance(self.stage), np.abs(statistics.value - self.statistics.value)
        )
        noise = _noise(stage) * _spans(statistics) + _noise(self.stage) * _spans(self.statistics)
        can_tell = (self.errors > _ALIKE * errors) & (noise < np.maximum(change / 2, self.errors))
        factors = np.maximum(SAFETY * (change - noise) / (self.errors - errors), 1.0)
        return np.where(can_tell & np.isfinite(factors), factors, self.factors)

    @property
    def diverges(self) -> Mask:
        """For each statistic, whether no set will give it any digits."""
        return self.stuck >= 2


def _spans(statistics: Statistics) -> Floats:
    return np.append(1.0, statistics.span)


def _noise(stage: Stage) -> float:
    """Of a solution whose every entry has its digits, next to none."""
    return 0.0 if stage.solution.is_entrywise else stage.solution.error
