"""A model's law as a probability for each of a set of listed states."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.expressions.formulas import Formula, value_of
from sparsenet.generators.expressions.ranges import growth, range_of
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.statistics.observables import Reported, Sums, statistic_names, sums_over
from sparsenet.laws.law import ALWAYS, ModelLaw, Name
from sparsenet.laws.vector import VectorError, tabulate
from sparsenet.proofs.spelling import expression_of

# The mass beyond a truncation is taken to lie within so many times the extent of its states.
_REACH_BEYOND = 1.5


@dataclass(frozen=True, eq=False)
class KnownSums:
    """What a solver has already summed over the states, and need not be summed again.

    statistics:  the sums of the model's statistics, in the order of `statistic_names`.
    lengths:     the law of each of the model's variables.
    environment: the law of the environment.
    """

    statistics: Sums
    lengths: Sequence[Floats]
    environment: Floats


@dataclass(frozen=True, eq=False)
class ListedLaw(ModelLaw):
    """The `probability` of each of this rank's `states`.

    caps:           the caps of a box, up to which its marginals are listed.
    errors:         of those statistics whose error the solver knows better than `error` tells.
    unsettled:      inf or NaN, for the statistics that no truncation can give.
    has_heavy_tail: whether a mean beyond the listed states may be infinite, however small their
                    mass.
    """

    model: Model
    states: StateSet
    probability: Floats
    error: VectorError
    caps: Mapping[int, int] = field(default_factory=dict)
    errors: Mapping[Name, float] = field(default_factory=dict)
    unsettled: Mapping[Name, float] = field(default_factory=dict)
    has_heavy_tail: bool = False
    known: KnownSums | None = None

    @property
    def comm(self) -> Comm:
        return self.states.comm

    @property
    def total_variation(self) -> float:
        return self.error.total

    def expect(self, f: Formula) -> Estimate:
        if name := self._named_formulas.get(f):
            return self.statistic(name)

        def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
            yield _values(f, lengths, environment)

        sums = sums_over(self.states, self.probability, observe, 1)
        mean = self._mean(sums, 0, f)
        if self.error.beyond and not mean.has_digits(1.0) and not self._grows_polynomially(f):
            return replace(mean, error=math.inf)  # it may outgrow the tail, and have no mean
        return mean

    def table(self, functions: Sequence[Formula], given: Formula = ALWAYS) -> Floats:
        def parts() -> Iterator[tuple[Floats, Floats]]:
            for part, lengths, environment in self.states.chunks():
                values = [_values(f, lengths, environment) for f in functions]
                is_given = _values(given, lengths, environment) != 0
                yield np.array(values), self.probability[part] * is_given

        return tabulate(self.comm, len(functions), parts)

    def statistic(self, name: Name) -> Estimate:
        found = self._statistics[name]
        if name in self.errors:
            found = replace(found, error=self.errors[name])
        if name in self.unsettled:
            found = Estimate(self.unsettled[name], found.error)
        return found

    def marginal(self, queue: str) -> tuple[int, Floats]:
        return self._marginals[queue]

    def covariance(self) -> Floats:
        matrix = self._covariance.copy()
        for g, queue in enumerate(self.model.groups):
            for kind in ("mean", "variance"):
                matrix[g, g] = self.unsettled.get((kind, queue), matrix[g, g])
        return matrix

    def environment(self) -> tuple[Floats, float]:
        if self.known:
            return self.known.environment, self.error.total
        return self.states.environment_law(self.probability), self.error.total

    @cached_property
    def _named_formulas(self) -> dict[Formula, Name]:
        """The statistics that are the mean of a formula which a user may write again."""
        model = self.model
        means = {model.total_formula(own): ("mean", name) for name, own in model.groups.items()}
        measures = model.measures.items()
        return means | {expression_of(model, own): ("measures", name) for name, own in measures}

    @cached_property
    def _statistics(self) -> dict[Name, Estimate]:
        model = self.model
        if self.known:
            sums = self.known.statistics
        else:
            sums = Reported(model).sums(self.states, self.probability, None)
        found = {}
        for i, (kind, name) in enumerate(statistic_names(model)):
            lacks_error = kind == "measures" and (kind, name) not in self.errors
            formula = expression_of(model, model.measures[name]) if lacks_error else None
            found[kind, name] = self._mean(sums, i, formula)
        for g, queue in enumerate(model.groups):
            found["mean", queue], found["variance", queue] = self._moments(g, queue)
        return found

    def _mean(self, sums: Sums, i: int, f: Formula | None) -> Estimate:
        """The mean of the i-th quantity of some sums. Its range is taken to be twice its greatest
        magnitude on the listed states; or with its formula `f`, its range beyond them if wider."""
        size = float(sums.size[i])
        span = 2 * float(sums.reach[i])
        beyond = self._span_beyond(f) if f is not None and self.error.beyond else 0.0
        return Estimate(float(sums.mean[i]), self.error.of_mean(size, span, beyond), size=size)

    @cached_property
    def _limits(self) -> Floats:
        """The greatest value of each variable of a formula, which may be infinite."""
        return np.append(self.model.limits(math.inf), self.model.environment.size - 1.0)

    def _grows_polynomially(self, f: Formula) -> bool:
        ranges = [(0.0, limit) for limit in self._limits.tolist()]
        try:
            return math.isfinite(sum(growth(f, ranges, [1.0] * len(ranges))))
        except OverflowError:
            return False

    def _span_beyond(self, f: Formula) -> float:
        """The width of the range of f, where the mass beyond the listed states may lie.

        A bounded f has its whole range. Any other is taken on a box somewhat larger than the
        states, or on as large a box as it needs to vary at all. If interval arithmetic finds no
        limit even there, as for a ratio whose condition keeps it finite, the listed states decide.
        """
        limits = self._limits[:-1]

        def span_within(tops: Floats) -> float:
            low, high = range_of(f, [(0.0, float(top)) for top in (*tops, self._limits[-1])])
            return high - low if high > low else 0.0

        if (whole := span_within(limits)) < math.inf or self.has_heavy_tail:
            return whole
        tops = _REACH_BEYOND * (self.states.extent + 1.0)
        while not (span := span_within(np.minimum(tops, limits))) and tops.max() < 2.0**62:
            tops *= 2
        return span if span < math.inf else 0.0

    def _moments(self, g: int, queue: str) -> tuple[Estimate, Estimate]:
        """The mean and the variance of the g-th queue."""
        first, law = self._marginals[queue]
        mean = float(self._means[g])
        reach = max(mean - first, first + len(law) - 1 - mean)
        return (
            Estimate(mean, self.error.of_mean(mean - 2 * first, 2 * reach)),
            Estimate(float(self._covariance[g, g]), 2 * self.error.total * reach**2),
        )

    @cached_property
    def _means(self) -> Floats:
        laws = self._marginals.values()
        return np.array([law @ np.arange(first, first + len(law)) for first, law in laws])

    @cached_property
    def _covariance(self) -> Floats:
        """The covariance matrix, summed about the means so that nothing cancels."""
        model = self.model
        means = self._means

        def products(part: slice, lengths: Ints, _: Ints) -> Floats:
            centred = np.array([model.total(lengths, own) for own in model.groups.values()], float)
            centred -= means[:, None]
            return (centred * self.probability[part]) @ centred.T

        total = sum(self.states.map(products), np.zeros((len(means), len(means))))
        return self.comm.sum((total + total.T) / 2)

    @cached_property
    def _marginals(self) -> dict[str, tuple[int, Floats]]:
        """Each queue's law, up to its cap or to its greatest length among the states."""
        model = self.model
        extent = np.array([self.caps.get(j, top) for j, top in enumerate(self.states.extent)])
        firsts = (np.minimum(model.grouping, 0) @ extent).astype(int).tolist()
        if self.known and all(len(own) == 1 for own in model.groups.values()):
            padding = extent - self.states.extent
            laws = [
                np.pad(self.known.lengths[j], (0, padding[j])) for (j,) in model.groups.values()
            ]
        else:
            laws = self._summed_marginals(extent, firsts)
        return dict(zip(model.groups, zip(firsts, laws, strict=True), strict=True))

    def _summed_marginals(self, extent: Ints, firsts: list[int]) -> list[Floats]:
        model = self.model
        groups = [list(own) for own in model.groups.values()]
        laws = [np.zeros(extent[own].sum() + 1) for own in groups]
        ends = np.zeros(len(groups), np.int64)

        def tally(part: slice, lengths: Ints, _: Ints) -> list[tuple[int, Array]]:
            pieces = []
            for own, first in zip(groups, firsts, strict=True):
                places = model.total(lengths, own) - first
                low = int(places.min())
                pieces.append((low, np.bincount(places - low, self.probability[part])))
            return pieces

        for pieces in self.states.map(tally):
            for g, (low, piece) in enumerate(pieces):
                laws[g][low : low + len(piece)] += piece
                ends[g] = max(ends[g], low + len(piece))
        return [
            self.comm.sum(law)[: None if own[0] in self.caps else end]
            for law, own, end in zip(laws, groups, self.comm.max(ends), strict=True)
        ]


def _values(f: Formula, lengths: Ints, environment: Ints) -> Floats:
    columns = [*lengths.T, environment]
    return np.broadcast_to(value_of(f, columns.__getitem__), len(environment))
