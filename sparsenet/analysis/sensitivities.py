"""The derivatives of a model's long-run means by its parameters, with one linear solve for each.

With y the score of `solvers.functionals.score`, the mean of f has the derivative E[f y] + E[f'].
The model is not solved again. Only its rates and its functions f, which come from the user's
expressions, are differentiated numerically, by a formula of the fourth order.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.kinds.document import with_parameters, with_spec
from sparsenet.generators.kinds.theories import multiclass_network
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.statistics.observables import statistic_names, statistics, sums_over
from sparsenet.inputs import arguments
from sparsenet.laws import performance
from sparsenet.laws.law import Name
from sparsenet.queries.long_run import of_model
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.verdict import SECTIONS
from sparsenet.results.distributions.model import Stationary
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.score import Score
from sparsenet.solvers.graph.classes import reach
from sparsenet.sources import lumping
from sparsenet.truncation.ranking import likeliest
from sparsenet.truncation.space import StateSpace

# A derivative's error is its mean's times the score of the farthest states, so the means are solved
# to so many times their usual accuracy.
_MARGIN = 10.0
_STEP = 2.0**-12  # of a difference quotient, relative to the parameter's value
# The multiples of that step at which the model is built: centred, or on one side at a range's end.
_NODES = ((-1, 1, -2, 2), (1, 2, 3, 4), (-1, -2, -3, -4))
_ROUNDING = 16 * EPSILON / _STEP  # the relative rounding error of such a quotient
_SMOOTH = 1e-5  # the share by which the formulas of the third and the fourth order may differ
_LEAST = 1e-280  # a probability below which a state is left out of the solve
_LARGE = 500_000  # states, from which those too rare to affect any mean are left out too


def parameters(model: Model, given: str | Iterable[str] | None) -> list[str]:
    """The names of the parameters to differentiate by, from the user's `sensitivity`."""
    return arguments.names(given, list(model.parameters), "parameter", option("sensitivity"))


def model_to_solve(model: Model, given: str | Iterable[str] | None, start: Any) -> Model:
    """The model, without the order of its lines if the product form holds at the nearby values of
    the parameters too. A parameter with no derivative is refused here, before the solve."""
    nearby = [
        other for name in parameters(model, given) for other in _Neighbours.of(model, name).models
    ]
    if all(lumping.for_long_run(other, start) is not other for other in nearby):
        return lumping.for_long_run(model, start)
    return model


@dataclass(frozen=True)
class _Neighbours:
    """The model at nearby values of one parameter. Their differences from it, times a row of
    `weights`, give a derivative: to the fourth order, and then to the third."""

    name: str
    models: list[Model]
    weights: Floats

    @property
    def unit(self) -> float:
        """About 1 over the parameter: the score of a rate that is in proportion to it."""
        return abs(float(self.weights[0, 0])) * _STEP

    @classmethod
    def of(cls, model: Model, name: str) -> "_Neighbours":
        value = model.parameters[name]
        step = _STEP * 2.0 ** math.floor(math.log2(abs(value) or 1.0))
        for nodes in _NODES:
            with suppress(InputError):
                models = [_with_values(model, {name: value + k * step}) for k in nodes]
                if all(_has_same_variables(model, other) for other in models):
                    rows = [_weights(nodes), [*_weights(nodes[:-1]), 0.0]]
                    return cls(name, models, np.array(rows) / step)
        raise InputError(
            f"{option('sensitivity')}: the model has no derivative by {name!r}, since a small "
            "change of it is not allowed, or changes the states; use sweep"
        )


def _with_values(model: Model, values: Mapping[str, float]) -> Model:
    """The model with other values of some parameters, and with its lines lumped as they are."""
    other = with_parameters(model, values)
    before = multiclass_network(model)
    after = multiclass_network(other)
    if before and after and before.chosen_lumping is not None:
        return with_spec(other, after.with_lumping(before.chosen_lumping))
    return other


def _has_same_variables(model: Model, other: Model) -> bool:
    def shape(of: Model) -> tuple[object, ...]:
        return of.queues, of.environment, of.capacities, of.start, statistic_names(of)

    return shape(model) == shape(other)


def _weights(nodes: tuple[int, ...]) -> list[float]:
    """The w for which the sum of w[k] (f(nodes[k]) - f(0)) is the derivative at 0 of the polynomial
    that interpolates f."""
    return [math.prod(j / (j - k) for j in nodes if j != k) / k for k in nodes]


def solve(space: StateSpace, tolerance: Tolerance, names: list[str]) -> Stationary:
    """The stationary result, with its `sensitivities` to the named parameters. Collective."""
    stage, result = of_model.solve_stage(space, replace(tolerance, margin=_MARGIN))
    if stage.classes.count() > 1:
        raise InputError(
            f"{option('sensitivity')}: the model has several closed classes; give a "
            f"{option('start')} within one of them"
        )
    differentiator = _Differentiator(result, stage, bool(space.caps))
    values = {}
    errors = {}
    notes: list[str] = []
    for name in names:
        progress.report(f"differentiating by {name}")
        slopes = differentiator.by(_Neighbours.of(stage.model, name))
        notes += [
            f"the measure {measure!r} has no derivative by {name!r}"
            for measure, mean in result.measures.items()
            if math.isnan(slopes["measures", measure].value) and math.isfinite(mean)
        ]
        figures = performance.slopes(stage.model, differentiator.means, slopes)
        values[name], errors[name] = _tables(slopes, figures)
    return replace(
        result,
        sensitivities=values,
        errors={**result.errors, "sensitivities": errors},
        warnings=result.warnings + warn(result.comm, notes),
    )


def _tables(
    slopes: Mapping[Name, Estimate], figures: performance.Figures
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The derivatives by the sections of a result, and likewise their errors."""
    places: performance.Figures = {
        (SECTIONS[kind], name): x for (kind, name), x in slopes.items() if kind in SECTIONS
    }
    values, errors = performance.as_tables({**places, **figures})
    empty: dict[str, Any] = {section: {} for section in SECTIONS.values()}
    return empty | values, empty | errors


class _Differentiator:
    """The derivatives of the means of one solved `stage`. Every method is collective."""

    def __init__(self, result: Stationary, stage: Stage, is_box: bool) -> None:
        self.stage = stage
        self.comm = stage.states.comm
        self.is_box = is_box
        self.means = dict(zip(statistic_names(stage.model), stage.sums.mean.tolist(), strict=True))
        self.accuracy = result.accuracy
        self.base = assemble(stage.model, stage.states, None)
        inflow = stage.balance.inflow.stored()
        self.held = self._held(inflow)
        self.score = Score(inflow.restrict(self.held), stage.probability[self.held])
        reported = {("mean", name): law.mean for name, law in result.queues.items()}
        reported |= {("measures", name): x for name, x in result.measures.items()}
        self.is_finite = np.isfinite([reported.get(name, 0.0) for name in self.means])

    def _held(self, inflow: RowBlock) -> Mask:
        """The states that have mass, and are joined to the likeliest by such states. A large set
        loses those too rare to affect any mean, as the solve would spend most of its time on them.
        """
        x = self.stage.probability
        sums = self.stage.sums
        held = x > _LEAST
        seen = (sums.size > 0) & np.isfinite(sums.reach)
        if self.stage.states.size > _LARGE:
            rarest = (sums.size[seen] / sums.reach[seen]).min(initial=1.0)
            held &= likeliest(self.comm, x, EPSILON * rarest)
        if not self.comm.min(int(held.all())):
            rates = inflow.restrict(held)
            mode = self.comm.argmax(self.stage.probability[held])
            held[held] = reach(rates, mode) & reach(rates.transpose(), mode)
        return held

    def by(self, near: _Neighbours) -> dict[Name, Estimate]:
        """The derivative of each statistic's mean."""
        stage = self.stage
        score = np.zeros(len(self.held))
        gain, roughness = self._gain(near)
        score[self.held], error = self.score.of(gain[self.held])
        greatest = self.comm.max(float(np.abs(score).max(initial=0)))
        if error > _SMOOTH * (greatest + near.unit):
            raise ConvergenceError(
                f"the derivatives by {near.name!r} are known only to {error / greatest:.0e}, as "
                "the chain mixes too slowly; use sweep"
            )
        count = len(self.means)
        size = stage.sums.size
        span = stage.sums.high - stage.sums.low
        observe = statistics(stage.model)
        weights = stage.probability * score
        by_law = sums_over(stage.states, weights, observe, count).mean  # E[f y]
        magnitude = sums_over(stage.states, np.abs(weights), observe, count).size  # E|f y|
        direct, direct_error = self._direct(near)
        truncation = 0.0 if self.is_box else self.accuracy.truncation or 0.0
        errors = greatest * (stage.errors(size, span) + truncation * span) + 2 * error * size
        errors += roughness * magnitude + direct_error
        is_smooth = direct_error <= _SMOOTH * (np.abs(direct) + size * near.unit)
        slopes = np.where(self.is_finite & is_smooth, by_law + direct, np.nan)
        return dict(zip(self.means, map(Estimate, slopes.tolist(), errors.tolist()), strict=True))

    def _gain(self, near: _Neighbours) -> tuple[Floats, float]:
        """p Q', and its relative error. The matrices are subtracted first, so that rates which do
        not change leave no rounding."""
        x = self.stage.probability
        base = self.base.rates.to_scipy()
        gains = np.zeros((2, len(x)))  # to the fourth order, and to the third
        changed_flux = 0.0
        new_leak = -2 * len(near.models) * self._leak(self.base)
        for other, weights in zip(near.models, near.weights.T, strict=True):
            chain = assemble(other, self.stage.states, None)
            change = RowBlock.from_scipy(chain.rates.to_scipy() - base, self.comm)
            gains += np.outer(weights, change.multiply_left(x) - x * change.row_sums())
            changed_flux += float(np.abs(change.values) @ x[change.entry_rows()])
            new_leak += self._leak(chain)
        changed_flux = self.comm.sum(changed_flux)
        norms = np.abs([gains[0], gains[0] - gains[1], gains[0] * ~self.held]).sum(axis=1)
        size, disagreement, outside = self.comm.sum(norms)
        scale = changed_flux * near.unit / _STEP
        if self.comm.sum(new_leak) > _SMOOTH * changed_flux or outside > _SMOOTH * scale:
            raise InputError(
                f"{option('sensitivity')}: a change of {near.name!r} leads to states that are "
                "never reached now; move its value a little into its range"
            )
        if disagreement > _SMOOTH * scale:
            raise InputError(
                f"{option('sensitivity')}: the rates have a kink or a jump at this value of "
                f"{near.name!r}, so there is no derivative; move it a little"
            )
        return gains[0], (disagreement + _ROUNDING * scale) / (size or 1.0)

    def _leak(self, chain: TruncatedChain) -> float:
        """This rank's flux to states that the set lacks, other than past the caps of a box."""
        exits = chain.exits
        is_past = (exits.lengths > chain.states.lattice.caps).any(axis=1) & self.is_box
        return float((exits.rate * ~is_past) @ self.stage.probability[exits.source])

    def _direct(self, near: _Neighbours) -> tuple[Floats, Floats]:
        """E[f'] for each statistic, and its error."""
        stage = self.stage
        observers = [statistics(model) for model in (stage.model, *near.models)]

        def slopes(lengths: Ints, environment: Ints) -> Iterator[Floats]:
            for own, *others in zip(*(f(lengths, environment) for f in observers), strict=True):
                changes = np.array(np.broadcast_arrays(*(other - own for other in others)))
                yield from near.weights @ changes

        found = sums_over(stage.states, stage.probability, slopes, 2 * len(self.means))
        fine, coarse = found.mean.reshape(-1, 2).T
        return fine, np.abs(fine - coarse) + _ROUNDING * found.size[::2]
