"""What was asked of a stationary solve, and how near to that one set of states comes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.proofs.bound import Bound
from sparsenet.queries.long_run.truncated.estimate import TruncationError
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.truncated.statistics import Statistics
from sparsenet.queries.long_run.truncated.trend import Trend
from sparsenet.truncation.faces import Costs

# The truncation's share of what is allowed: of an estimate, of a statistic's error, of a bound.
_SHARES = np.array([0.5, 0.6, 0.8])
LAVISH = 2.7  # times the states that hold the mass: no more are kept unasked,
_SMALL = 20_000  # unless a proof needs no more than so many
RELIEF = 30.0  # past them, the bound may be so many times the tolerance
_LEAST_ERROR = 1e-270


@dataclass(frozen=True, eq=False)
class StageErrors:
    """truncation: the estimate, in total variation.
    errors:     what that means for each statistic.
    unseen:     the statistics that are 0 on the set, and need not be beyond it.
    entry:      the flux on the way from the start to a closed class, if some of it leaves the set.
    held:       the fewest states that hold all but `tol` of the mass.
    """

    stage: Stage
    tolerance: Tolerance
    prover: Prover
    estimate: TruncationError
    statistics: Statistics
    trend: Trend
    truncation: float
    errors: Floats
    unseen: Mask
    bound: Bound | None
    entry: Costs | None
    held: int

    @property
    def counts(self) -> Mask:
        """The statistics whose digits can be had."""
        size = self.statistics.size
        return (size > 0) & np.isfinite(self.errors + size) & ~self.trend.diverges

    @property
    def lavish(self) -> float:
        """More states than this are not spent on a proof's last digit, unless it was asked for."""
        return math.inf if self.tolerance.prove else max(_SMALL, LAVISH * self.held)

    @property
    def relief(self) -> float:
        """The factor by which the bound may be over `tol`."""
        return RELIEF if self.stage.states.size > 0.8 * self.lavish else 1.0

    @cached_property
    def excesses(self) -> Floats:
        """Over what is allowed: the estimate, the worst statistic's error, and the bound.
        What a network reports unasked has its turn once the rest is met."""
        return self._excesses(self.lacks_only_built_in | ~self.statistics.is_built_in)

    @cached_property
    def lacks_only_built_in(self) -> bool:
        """Whether all that is short is digits of what a network reports unasked."""
        return bool(self._excesses(~self.statistics.is_built_in).max() <= 1)

    def _excesses(self, among: Mask) -> Floats:
        tol = self.tolerance.tol
        counts = self.counts & among
        errors = self.errors[counts] / self.statistics.size[counts]
        relative = errors.max(initial=0) / self.tolerance.relative
        unseen = (self.unseen & among).any() * self.truncation / _LEAST_ERROR
        is_open = self.bound and self.bound.distance > tol
        proved = self.bound.truncation / (tol * self.relief) if self.bound and is_open else 0.0
        return np.array([self.truncation / tol, max(relative, unseen), proved]) / _SHARES

    @property
    def excess(self) -> float:
        return float(self.excesses.max())

    @property
    def is_enough(self) -> bool:
        """Whether the set meets all that was asked for in so many words."""
        return bool(
            (
                self.excesses[[True, bool(self.tolerance.rtol), bool(self.tolerance.prove)]] <= 1
            ).all()
        )

    @property
    def is_truncation_proved(self) -> bool:
        return bool(self.bound and self.bound.truncation <= self.tolerance.tol)

    def costs(self, steps: float | None = None, relief: float | None = None) -> Costs:
        """As shares of what is allowed, if each exit misplaced `steps` customers; or as many as one
        does now. Collective."""
        stage = self.stage
        exits = self.stage.chain.exits
        misplaced = self.estimate.misplaced
        flux = exits.rate * stage.probability[exits.source] * (misplaced > 0)
        unit = self._unit_cost(stage.states.comm.sum(float((misplaced if steps else flux).sum())))
        inside = outside = np.array(min((steps or 1.0) * unit, 1e290))
        if self.bound:
            scale = 1 / (_SHARES[2] * self.tolerance.tol * (relief or self.relief))
            inside = np.maximum(inside, scale * self.bound.times)
            outside = np.maximum(outside, scale * self.bound.times_beyond)
        inside = inside * stage.probability * stage.balance.exit
        outside = outside * flux
        if self.entry:
            scale = self.excesses[:2].max() / max(self.truncation, 1e-300)
            inside = inside + scale * self.entry.inside
            outside = outside + scale * self.entry.outside
        return Costs(stage.states, inside, exits.lengths, outside, 1.0)

    def _unit_cost(self, flux: float) -> float:
        """Of a unit of flux out of the set, by the estimate; `flux` is all that leaves now."""
        if flux:
            return float(self.excesses[:2].max()) / flux
        sharpest = (self.statistics.exposure[self.counts] / self.statistics.size[self.counts]).max(
            initial=0
        )
        return (
            4 * self.estimate.time * max(1 / self.tolerance.tol, sharpest / self.tolerance.relative)
        )
