"""The derivatives of the means on one solved set of states.

The mean of f has the derivative p' . f + p . f'. The truncation adds two errors to it. The flux
through the exits has a derivative, which misplaces a part of p' as the flux itself misplaces a part
of p. And the mass that belongs beyond the states would meet rates that change too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.expressions.duals import SLOPE_ROUNDING
from sparsenet.generators.expressions.formulas import scaled
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import Exits, TruncatedChain, assemble
from sparsenet.generators.statistics.observables import statistic_names, statistics, sums_over
from sparsenet.laws.beyond import Beyond
from sparsenet.proofs import NoProofError
from sparsenet.proofs.spelling import statistic_of
from sparsenet.queries.long_run.truncated.estimate import missed_time
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.sensitivity.far import SAME, FarStates
from sparsenet.queries.sensitivity.sides import Side, no_derivative
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.score import LEAST_PROBABILITY, LawSlope, Score
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.ranking import likeliest
from sparsenet.truncation.space import StateSpace

KINK = "the rates have a kink or a jump at this value"
_SAFETY = 4.0  # the factor on the estimate of the truncation's error
_STEEPEST = 10.0  # the scale of p' / p where an iterative solver errs, over its mean
_ROUNDING = 64 * EPSILON  # of a sum over the states, relative to the size of its terms


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivative of each statistic's mean to one side. It is NaN where the mean jumps.

    size:       what its digits are counted against if it may be 0.
    solver:     its error on these states.
    truncation: an estimate of what the states beyond would add.
    costs:      the derivative of the flux out of each state and through each exit.
    """

    value: Floats
    size: Floats
    solver: Floats
    truncation: Floats
    costs: Costs


class SolvedSet:
    """A `stage` of the model of a `space`, ready to be differentiated. Collective throughout.

    opened: the space with the transitions that the parameters open.
    time:   how long a misplaced customer is missed; 0 if no exit leaves the states.
    far:    where the formulas are read beyond the states.
    mass:   an estimate of the probability that is misplaced.
    """

    def __init__(self, space: StateSpace, opened: StateSpace, stage: Stage) -> None:
        self.space = space
        self.opened = opened
        self.stage = stage
        self.comm = space.comm
        self.names = statistic_names(space.model)
        self.is_length = np.array([kind in ("mean", "variance") for kind, _ in self.names])
        self.score = Score(stage.classes, stage.solution, self._wanted())
        self.time = missed_time(space, stage)
        self.far = FarStates(space, stage)
        flux = self._misplaced(stage.chain.exits, stage.probability)
        self.mass = _SAFETY * self.time * self.comm.sum(float(flux.sum()))
        self._last: tuple[RowBlock, LawSlope] | None = None

    def _wanted(self) -> Mask:
        """The states that have mass. An iterative solver's law loses those too rare to affect any
        mean, since it may be far off in them."""
        x = self.stage.probability
        sums = self.stage.sums
        if self.stage.solution.is_entrywise:
            return x > LEAST_PROBABILITY
        seen = (sums.size > 0) & np.isfinite(sums.reach)
        rarest = (sums.size[seen] / sums.reach[seen]).min(initial=1.0)
        return (x > LEAST_PROBABILITY) & likeliest(self.comm, x, EPSILON * rarest)

    @cached_property
    def mean_errors(self) -> Floats:
        """The error of each statistic's mean, the truncation's included."""
        sums = self.stage.sums
        errors = self.stage.errors(sums.size, sums.high - sums.low) + _ROUNDING * sums.size
        if self.mass:
            beyond = self._beyond(self.stage.chain.exits)
            errors += self.mass * self._spans(self.space.model, beyond)
        return errors

    def towards(self, side: Side) -> Slopes | None:
        """None if a rate would become negative or undefined on that side.

        Raises InputError if the rates jump, or have an infinite slope.
        """
        try:
            limit = self._assemble(side.limit, is_strict=True)
        except InputError:
            return None
        sizes = self._assemble(side.sizes)
        is_finite = np.isfinite(sizes.rates.values).all() and np.isfinite(sizes.exits.rate).all()
        if not (self.comm.min(int(is_finite)) and self._is_the_model(limit)):
            raise no_derivative(side.name, KINK)
        has_exits = bool(self.comm.max(len(self.stage.chain.exits.rate) + len(sizes.exits.rate)))
        if has_exits and self.far.rates_jump(side.limit):
            raise no_derivative(side.name, KINK)
        gains, losses = (self._assemble(m).rates.to_scipy() for m in (side.slopes, side.losses))
        law = self._law_slope(RowBlock.from_scipy(gains - losses, self.comm), sizes.rates)
        with np.errstate(invalid="ignore", over="ignore"):
            value, size, solver = self._means(side, law)
            if has_exits:
                value[self.far.statistics_jump(side.limit, self.names)] = np.nan
            return Slopes(value, size, solver, *self._truncation(side, law, sizes))

    def _assemble(self, model: Model, *, is_strict: bool = False) -> TruncatedChain:
        model = replace(model, capacities=self.space.model.capacities)
        return assemble(model, self.stage.states, self.stage.mode, is_strict=is_strict)

    @cached_property
    def _base(self) -> TruncatedChain:
        """The model's chain, with the exits redirected as those of the sides are."""
        return self._assemble(self.space.model)

    def _is_the_model(self, chain: TruncatedChain) -> bool:
        count = len(self.stage.probability)
        leaks = [np.bincount(c.exits.source, c.exits.rate, count) for c in (chain, self._base)]
        leaks_agree = self.comm.min(int(np.allclose(leaks[0], leaks[1], SAME, 0)))
        return self._is_same(chain.rates, self._base.rates) and bool(leaks_agree)

    def _is_same(self, one: RowBlock, other: RowBlock, rtol: float = SAME) -> bool:
        first = one.to_scipy()
        excess = abs(first - other.to_scipy()) - rtol * abs(first)
        return bool(self.comm.min(int((excess.data <= 0).all())))

    def _law_slope(self, slopes: RowBlock, sizes: RowBlock) -> LawSlope:
        """p' for these slopes of the rates. If they are the last ones negated, so is p'."""
        if self._last and self._is_same(replace(slopes, values=-slopes.values), self._last[0], 0):
            law = replace(self._last[1], values=-self._last[1].values)
        else:
            law = self.score.of(slopes, sizes, SLOPE_ROUNDING)
        self._last = slopes, law
        return law

    def _means(self, side: Side, law: LawSlope) -> tuple[Floats, Floats, Floats]:
        """The derivative of each mean on these states, its size, and its error."""
        stage = self.stage
        sums = stage.sums
        direct, direct_sizes = (
            sums_over(stage.states, stage.probability, statistics(model), len(self.names))
            for model in (side.slopes, side.sizes)
        )
        value = stage.weighted(law.values).sums.mean + np.where(self.is_length, 0, direct.mean)
        by_law = stage.weighted(law.scale).sums.size
        size = by_law + np.where(self.is_length, 0, direct_sizes.size)
        error = stage.weighted(law.errors).sums.size + _ROUNDING * size
        span = sums.high - sums.low
        if law.absolute:
            error += law.absolute * span
        if stage.solution.is_entrywise:
            error += 4 * stage.solution.error * size
        else:
            score = by_law / np.where(sums.size > 0, sums.size, np.inf)
            score = np.fmax(score, self.comm.sum(float(law.scale.sum())))
            error += _STEEPEST * score * stage.errors(sums.size, span)
            error += stage.solution.error * np.where(self.is_length, 0, direct.high - direct.low)
        is_defined = np.isfinite(size) & ~self._jumps(side, law)
        return np.where(is_defined, value, np.nan), size, error

    def _jumps(self, side: Side, law: LawSlope) -> Mask:
        """Which statistics differ from their limits from this side, in a state that has mass."""
        observers = [statistics(model) for model in (self.space.model, side.limit)]

        def differs(lengths: Ints, environment: Ints) -> Iterator[Floats]:
            for own, limit in zip(*(f(lengths, environment) for f in observers), strict=True):
                yield 1.0 * ~np.isclose(own, limit, SAME, 0, equal_nan=True)

        mass = self.stage.probability + law.scale
        return sums_over(self.stage.states, mass, differs, len(self.names)).reach > 0

    def _truncation(self, side: Side, law: LawSlope, sizes: TruncatedChain) -> tuple[Floats, Costs]:
        """Each statistic's error, and the flux that would cause such errors at each place."""
        stage = self.stage
        p = stage.probability
        own = stage.chain.exits
        parts = zip(vars(own).values(), vars(sizes.exits).values(), strict=True)
        exits = Exits(*map(np.concatenate, parts))
        errors: Floats = np.zeros(len(self.names))
        weights = law.scale
        if self.comm.max(len(exits.rate)):
            beyond = self._beyond(exits)
            weights = weights + _SAFETY * self.time * self._total_rate(side.sizes, beyond) * p
            errors = self._lost(weights, sizes.exits) * self._spans(self.space.model, beyond)
            errors = np.where(errors > 0, errors, 0.0)  # 0 times infinity
        if self.mass:
            errors += self.mass * np.where(self.is_length, 0, self._spans(side.slopes, beyond))
        if not self.comm.max(int(weights.any())):  # the parameter is in the measures alone
            weights = p
        inside = weights * stage.balance.exit + p * sizes.rates.row_sums()
        outside = np.append(self._misplaced(own, weights), self._misplaced(sizes.exits, p))
        flux = self.comm.sum(float(outside.sum()))
        return errors, Costs(stage.states, inside, exits.lengths, outside, flux)

    def _lost(self, weights: Floats, opened: Exits) -> float:
        """How much of p' is misplaced, if its magnitude is `weights`, and Q' has these exits.

        What leaves from a transient state is missed until it would have come back from there.
        """
        own = self.stage.chain.exits
        flux = self._misplaced(own, weights)
        total = self.comm.sum(flux.sum() + self._misplaced(opened, self.stage.probability).sum())
        if not total:
            return 0.0
        if not math.isfinite(total):
            return math.inf
        returning = self.score.time_outside(np.bincount(own.source, flux, len(weights)) * 1.0)
        time = self.time or math.inf
        return _SAFETY * (total * time + self.comm.sum(float(returning.probability.sum())))

    def _misplaced(self, exits: Exits, weights: Floats) -> Floats:
        """Each exit's flux under these weights, times the customers that it puts wrong."""
        landings = self.stage.states.lattice.decode(exits.landing)[0]
        steps = np.abs(exits.lengths - landings).max(axis=1, initial=1)
        return exits.rate * weights[exits.source] * steps

    def _beyond(self, exits: Exits) -> Beyond:
        chain = replace(self.stage.chain, exits=exits)
        chances = self.stage.probability[exits.source]
        return Beyond.of(self.opened.model, self.opened.ranges, chain, chances)

    def _spans(self, model: Model, beyond: Beyond) -> Floats:
        """The width of the range of each statistic, on the states and beyond them, times how much
        longer a path stays beyond if it is taken further out."""
        stage = self.stage
        if model is self.space.model:
            sums = stage.sums
        else:
            sums = sums_over(stage.states, stage.probability, statistics(model), len(self.names))
        spans = sums.high - sums.low
        for k, (kind, name) in enumerate(self.names):
            if kind != "variance":
                with suppress(NoProofError):  # a long list of rates, which the states hold
                    f = statistic_of(model, kind, name)
                    spans[k] = max(spans[k], beyond.span(f), self.far.peak(f, beyond))
        return spans * beyond.stay

    def _total_rate(self, model: Model, beyond: Beyond) -> float:
        """An estimate of the total rate of a model's events, on the paths that have left."""
        total = 0.0
        for event in model.events:
            load = event.load
            if load:
                total += max(load.table) + load.slope * 2 * beyond.reach[load.queue]
            else:
                rate = scaled(event.rate, event.formula or 1.0)
                total += max(beyond.size(rate), self.far.peak(rate, beyond))
        return total
