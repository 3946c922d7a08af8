"""What successive truncations show: how good the estimates are, and which moments diverge."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.queries.long_run.truncated.estimate import ExitEstimate
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.truncated.statistics import Statistics
from sparsenet.truncation import constants as const


@dataclass(frozen=True, eq=False)
class Trend:
    """A stage, compared with those before it.

    errors:  the estimates of the total variation, and then of each statistic's error.
    factors: what those must be multiplied by, to judge by the changes from stage to stage.
    flux:    the rate of misplacing customers, which has fallen as size ** -`power`.
    rises:   the slope of each statistic against log(size); `ratios` compares it with the last.
    stuck:   for how many stages in a row each statistic has come no nearer to a limit.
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
        cls, stage: Stage, statistics: Statistics, estimate: ExitEstimate, last: Trend | None
    ) -> Trend:
        """A statistic is stuck if it rises as fast as ever under a steady power law, or if its
        error stays while that of the distribution plunges. Collective."""
        errors = estimate.error * np.append(1.0, np.where(estimate.error, statistics.exposure, 0))
        flux = stage.states.comm.sum(float(estimate.misplaced.sum()))
        zeros = np.zeros(len(statistics.names))
        if not last or not 0 < last.errors[0] < const.HOLDS_BULK:
            ones = np.ones(len(errors))
            return cls(stage, statistics, errors, ones, flux, 0.0, zeros, zeros, zeros)
        with np.errstate(all="ignore"):
            factors = last._calibration(stage, statistics, errors)
            now = replace(
                last, stage=stage, statistics=statistics, errors=errors, factors=factors, flux=flux
            )
            growth = np.log(stage.states.size / last.stage.states.size)
            if growth < const.TREND_GROWTH:
                return now
            power = np.log(np.float64(last.flux) / flux) / growth
            falls = last.errors / errors
            rises = (statistics.size - last.statistics.size) / growth
            ratios = np.where(last.rises > 0, rises / last.rises, 0.0)
        is_power_law = abs(power - last.power) < const.STEADY_CHANGE * power
        is_slow = falls[1:] < np.exp(const.SLOW_POWER * growth)
        is_heavy = is_power_law & (ratios * const.ALIKE > 1) & is_slow
        is_wild = (falls[0] > const.STEEP_FALL) & (falls[1:] < const.ALIKE) & (rises > 0)
        stuck = np.where(is_heavy | is_wild | last.diverges, last.stuck + 1, 0)
        return replace(now, power=power, rises=rises, ratios=ratios, stuck=stuck)

    def _calibration(self, stage: Stage, statistics: Statistics, errors: Floats) -> Floats:
        """True over estimated errors, from the change to a later stage, where that can tell.

        The true error has fallen by about that change, and the estimate by the difference of the
        two. The factor is never below 1, because the cause that dominates this set may not last;
        and no statistic's is below that of the distribution.
        """
        change = np.append(
            stage.distance(self.stage), np.abs(statistics.value - self.statistics.value)
        )
        noise = _noise(stage, statistics) + _noise(self.stage, self.statistics)
        has_fallen = self.errors > const.ALIKE * errors
        can_tell = has_fallen & (noise < np.maximum(change / 2, self.errors))
        factors = np.maximum(const.SAFETY * (change - noise) / (self.errors - errors), 1.0)
        factors = np.where(can_tell & np.isfinite(factors), factors, self.factors)
        return np.maximum(factors, factors[0])

    @property
    def diverges(self) -> Mask:
        """For each statistic, whether no set will give it any digits."""
        return self.stuck >= 2


def _noise(stage: Stage, statistics: Statistics) -> Floats:
    """The solver's error in the distribution and in each statistic."""
    error = 0.0 if stage.solution.is_entrywise else stage.solution.error
    return error * np.append(1.0, statistics.span)
