"""How far a solved truncation is from the model: estimated always, and proved where it can be."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsenet.core.compiled import Floats, Mask
from sparsenet.core.options import DEFAULT_RTOL, DEFAULT_TOL
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.proofs import spelling
from sparsenet.proofs.bound import Bound
from sparsenet.proofs.ranges import range_of
from sparsenet.solvers import acceptance
from sparsenet.solvers.functionals.hitting import hitting
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.truncation.estimate import Estimate, calibration
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.proving import Prover
from sparsenet.truncation.stage import Job, Stage
from sparsenet.truncation.statistics import Statistics

_SURVEYED = 100_000  # states, past which an earlier set's longest stay serves
_SHOWS_BULK = 0.1  # an error under which a set is good enough to look for a proof from
_LEAST_ERROR = 1e-270


@dataclass(frozen=True)
class Target:
    """What the user asked for. Missing an `rtol` or a proof that was not asked for is no error."""

    tol: float
    rtol: float | None = None
    prove: bool | None = None

    @property
    def relative(self) -> float:
        return self.rtol or DEFAULT_RTOL * max(self.tol / DEFAULT_TOL, 1.0)


@dataclass(frozen=True, eq=False)
class Report:
    """truncation: the estimate, in total variation.
    errors:     what that means for each statistic.
    diverging:  for how many sets in a row each of those has failed to fall.
    unseen:     the statistics that are 0 on the set, and need not be beyond it.
    """

    stage: Stage
    target: Target
    prover: Prover
    estimate: Estimate
    statistics: Statistics
    factors: Floats
    truncation: float
    errors: Floats
    diverging: np.ndarray
    unseen: Mask
    bound: Bound | None
    entry: Costs | None

    @property
    def counts(self) -> Mask:
        """The statistics whose digits can be had."""
        return (
            (self.statistics.size > 0)
            & np.isfinite(self.errors + self.statistics.size)
            & (self.diverging < 2)
        )

    @property
    def _excesses(self) -> tuple[float, float, float]:
        """Over what is allowed: the estimate, the worst statistic's error, and the bound."""
        relative = (self.errors[self.counts] / self.statistics.size[self.counts]).max(initial=0)
        unseen = self.unseen.any() * self.truncation / _LEAST_ERROR
        proved = self.bound.truncation / (0.8 * self.target.tol) if self.bound else 0.0
        return (
            2 * self.truncation / self.target.tol,
            max(1.6 * relative / self.target.relative, unseen),
            proved,
        )

    @property
    def excess(self) -> float:
        return max(self._excesses)

    @property
    def is_enough(self) -> bool:
        """Whether the set meets all that was asked for in so many words."""
        estimate, digits, proved = self._excesses
        return max(estimate, digits * bool(self.target.rtol), proved * bool(self.target.prove)) <= 1

    @property
    def is_truncation_proved(self) -> bool:
        return bool(self.bound and self.bound.truncation <= self.target.tol)

    @cached_property
    def costs(self) -> Costs:
        """As shares of what is allowed. Collective on first use."""
        return self.costs_with(1.0)

    def costs_with(self, steps: float) -> Costs:
        """If each exit misplaced so many times the customers that one does now. Collective."""
        stage, exits, comm = self.stage, self.stage.chain.exits, self.stage.states.comm
        flux = exits.rate * stage.probability[exits.source] * (self.estimate.misplaced > 0)
        total, excess = comm.sum(float(flux.sum())), max(self._excesses[:2])
        if total:
            each = excess / total
        else:
            sharpest = (self.statistics.span[self.counts] / self.statistics.size[self.counts]).max(
                initial=0
            )
            each = (
                8 * self.estimate.time * max(2 / self.target.tol, sharpest / self.target.relative)
            )
        inside, outside = min(steps * each, 1e290), min(steps * each, 1e290)
        if self.bound:
            scale = 1 / (0.8 * self.target.tol)
            inside = np.maximum(inside, scale * self.bound.times)
            outside = np.maximum(outside, scale * self.bound.times_beyond)
        inside, outside = inside * stage.probability * stage.balance.exit, outside * flux
        if self.entry:
            share = excess / max(self.truncation, 1e-300)
            inside, outside = (
                inside + share * self.entry.inside,
                outside + share * self.entry.outside,
            )
        return Costs(stage.states, inside, exits.lengths, outside, 1.0)


class Assessor:
    """Remembers what earlier sets showed. Exits past the `fixed` caps are no error here."""

    def __init__(self, job: Job, target: Target, prover: Prover, fixed: Mapping[int, int]) -> None:
        self.job, self.target, self.prover, self.has_scouted = job, target, prover, False
        self.is_free = ~np.isin(np.arange(len(job.model.queues)), list(fixed))
        self.last: Report | None = None
        self.stay = 0.0

    def _counted(self, chain: TruncatedChain) -> Mask:
        is_past = chain.exits.lengths > chain.states.lattice.caps
        return (is_past & self.is_free).any(axis=1) | self.is_free.all()

    def is_open(self, chain: TruncatedChain) -> bool:
        """Collective."""
        return bool(self.job.comm.max(int(self._counted(chain).any())))

    def report(self, stage: Stage, like: Report | None = None) -> Report:
        """`like` is of the same states or more, and lends what only a larger set shows. Collective."""
        exits, is_open = stage.chain.exits, self.is_open(stage.chain)
        if (
            not like
            and self.is_free.any()
            and stage.classes.is_irreducible()
            and not (self.stay and stage.states.size > _SURVEYED)
        ):
            self.stay = acceptance.longest_stay(stage.balance, stage.probability)
        flux = exits.rate * stage.probability[exits.source] * self._counted(stage.chain)
        estimate = Estimate.of(self.job, stage, flux, self.stay)
        statistics = Statistics.of(stage, estimate.overrun)
        entry, lost = self._entry(stage)
        spans = np.append(
            1.0, np.fmax(statistics.span, like.statistics.span) if like else statistics.span
        )
        factors, diverging = (
            (like.factors, like.diverging) if like else self._trend(stage, estimate, statistics)
        )
        error = factors[0] * estimate.error + lost
        if is_open and error < _SHOWS_BULK:
            self.prover.forget(stage)
            self.prover.attempt(stage)
        bound = (
            Bound.of(self.prover.certificate, stage.chain, stage.balance, stage.solution)
            if self.prover.certificate
            else None
        )
        error = float(min(error, bound.truncation if bound else math.inf, 1.0))
        errors = np.where(error > 0, spans, 0.0)[1:] * error * (factors[1:] / factors[0])
        unseen = self._unseen(statistics) & (estimate.error > 0)
        report = Report(
            stage,
            self.target,
            self.prover,
            estimate,
            statistics,
            factors,
            error,
            errors,
            diverging,
            unseen,
            bound,
            entry,
        )
        self.last = self.last if like else report
        return report

    def _trend(
        self, stage: Stage, estimate: Estimate, now: Statistics
    ) -> tuple[Floats, np.ndarray]:
        """The calibration of the distance and of each statistic; and which of those diverge."""
        if not (last := self.last):
            return np.ones(1 + len(now.names)), np.zeros(len(now.names), int)
        before, spans = np.append(1.0, last.statistics.span), np.append(1.0, now.span)
        with np.errstate(invalid="ignore"):
            change = np.append(
                stage.distance(last.stage), np.abs(now.value - last.statistics.value)
            )
            coarse, fine = last.estimate.error * before, estimate.error * spans
            factors = calibration(
                change, _noise(stage) * spans + _noise(last.stage) * before, coarse, fine
            )
        factors = (
            np.where(np.isnan(factors), last.factors, factors)
            if last.truncation < _SHOWS_BULK
            else np.ones(len(spans))
        )
        is_falling = estimate.error < min(last.estimate.error / 1.5, _SHOWS_BULK / 100)
        is_stuck = is_falling & (fine > coarse / 1.1)[1:] & (coarse[1:] > 0)
        return np.maximum(factors, factors[0]), (last.diverging + 1) * is_stuck

    def _entry(self, stage: Stage) -> tuple[Costs | None, float]:
        """The chance of leaving the set on the way from the start to a closed class."""
        chain, is_closed = stage.chain, stage.classes.label != TRANSIENT
        counted = self._counted(chain) & ~is_closed[chain.exits.source]
        if (
            not self.job.comm.max(int(counted.any()))
            or (start := chain.states.number_of(self.job.start)) < 0
        ):
            return None, 0.0
        rates = (
            assemble(self.job.model, chain.states, None, absorbing=True).rates
            if self.is_free.all()
            else chain.rates
        )
        escape = np.bincount(chain.exits.source, chain.exits.rate * counted, len(is_closed)).astype(
            float
        )
        found = hitting(rates, is_closed, 1.0 * (rates.numbers == start), 1e-3, "auto", escape)
        outside = found.times[chain.exits.source] * chain.exits.rate * counted
        return Costs(
            chain.states, found.times * stage.balance.exit, chain.exits.lengths, outside, 1.0
        ), found.escape

    def _unseen(self, statistics: Statistics) -> Mask:
        unseen = (statistics.size == 0) & ~statistics.is_variance
        for i in np.flatnonzero(unseen):
            formula = spelling.statistic_of(self.job.model, *statistics.names[i])
            unseen[i] = statistics.names[i][0] != "mean" and range_of(formula, self.job.ranges) != (
                0,
                0,
            )
            unseen[i] |= (
                statistics.span[i] > 0
                and not self.job.model.has_formulas
                and self.job.structure.forgets_start
            )
        return unseen


def _noise(stage: Stage) -> float:
    """Of a solution whose every entry has its digits, next to none."""
    return 0.0 if stage.solution.is_entrywise else stage.solution.error
