"""What successive truncations show: how good the estimates are, and which moments diverge."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.core.compiled import Floats, Ints, Mask
from sparsenet.truncation.estimate import SAFETY
from sparsenet.truncation.stage import Stage
from sparsenet.truncation.statistics import Statistics

SHOWS_BULK = 0.1  # an error under which a set holds the bulk
_ALIKE = 1.1  # errors within this factor have not fallen
_STEADY = 0.2  # the relative change of an exponent that is a power law's
_STEEP = 100  # a fall of the error in one round that no polynomial can make up for


@dataclass(frozen=True, eq=False)
class Trend:
    """Arrays have the total variation first, and then each statistic.

    errors:  the estimates, before they are multiplied by the `factors`.
    ratios:  of those to the last set's.
    power:   of the number of states, as which the first of them fell.
    stuck:   for how many sets in a row each has failed to fall, though the first did.
    """

    stage: Stage
    statistics: Statistics
    errors: Floats
    factors: Floats
    ratios: Floats
    power: float
    stuck: Ints

    @classmethod
    def of(cls, stage: Stage, statistics: Statistics, error: float, last: Trend | None) -> Trend:
        """Collective."""
        errors = (
            error * np.append(1.0, statistics.exposure)
            if error
            else np.zeros(1 + len(statistics.names))
        )
        ones = np.ones(len(errors))
        if not last or not 0 < last.errors[0] < SHOWS_BULK:
            return cls(stage, statistics, errors, ones, 0 * ones, 0.0, np.zeros(len(ones), int))
        with np.errstate(all="ignore"):
            ratios, growth = errors / last.errors, stage.states.size / last.stage.states.size
            power = -np.log(ratios[0]) / math.log(growth) if growth > 1.2 else 0.0
            factors = last._calibration(stage, statistics, errors)
            is_steady = abs(power - last.power) < _STEADY * power
        is_stuck = (is_steady or ratios[0] < 1 / _STEEP) & (ratios * _ALIKE > 1) & (last.errors > 0)
        stuck = (last.stuck + 1) * is_stuck if growth > 1.2 else last.stuck
        return cls(
            stage, statistics, errors, np.maximum(factors, factors[0]), ratios, float(power), stuck
        )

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
        return self.stuck[1:] >= 2


def _spans(statistics: Statistics) -> Floats:
    return np.append(1.0, statistics.span)


def _noise(stage: Stage) -> float:
    """Of a solution whose every entry has its digits, next to none."""
    return 0.0 if stage.solution.is_entrywise else stage.solution.error
