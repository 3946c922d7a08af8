"""The checks of a distribution. Each is collective."""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain, combinations

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.event import Event
from sparsenet.generators.expressions.formulas import Formula, total
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.kinds.network import Network
from sparsenet.generators.kinds.theories import jackson_network, multiclass_network
from sparsenet.generators.moments import affine
from sparsenet.generators.states.lattice import StateSet, tabulated
from sparsenet.generators.statistics.observables import event_rate, sums_over
from sparsenet.results.distributions.model import Distribution
from sparsenet.results.validation import Check
from sparsenet.theory import bcmp, closed_forms, moment_system
from sparsenet.theory.bcmp_law import ProductLaw
from sparsenet.theory.moment_system import MomentSystem, MomentTable, environment_law
from sparsenet.theory.product_form import prediction, product_form
from sparsenet.truncation.space import StateSpace


def stationary(space: StateSpace, solution: Distribution, tolerance: float) -> Iterator[Check]:
    """Every check that applies to the model."""
    first = _product_form if jackson_network(space.model) else _flow_balance
    yield first(space, solution, tolerance)
    network = multiclass_network(space.model)
    if network and not bcmp.obstacle(network):
        yield _bcmp(network, space, solution, tolerance)
    if affine.obstacle(space.model):
        return
    for name, measure in _AFFINE_CHECKS.items():
        if found := measure(space, solution):
            yield Check(name, found[0] <= tolerance, True, found[1], found[0], tolerance)


def in_time(
    space: StateSpace, solution: Distribution, time: float, tolerance: float
) -> Iterator[Check]:
    """At a given time only the moments are known by another route."""
    if not (affine.obstacle(space.model) or space.model.multiplies):
        (table,) = moment_system.in_time(space.model, space.comm, space.start, 2, [time], 1e-12)
        if found := _against_moments(space, solution, table):
            yield Check("moments", found[0] <= tolerance, True, found[1], found[0], tolerance)


def _product_form(space: StateSpace, solution: Distribution, tolerance: float) -> Check:
    predicted, reason = prediction(space.model, space.structure)
    states = solution.state_set
    form = product_form(space.model, space.start, space.structure, states.extent)
    if form is None:
        reason += "; the form cannot even be normalised"
        return Check("product-form", False, predicted, reason, None, tolerance)
    distance = _distance(solution, form.at)
    return Check("product-form", distance <= tolerance, predicted, reason, distance, tolerance)


def _bcmp(spec: Network, space: StateSpace, solution: Distribution, tolerance: float) -> Check:
    """On the joint law of each class's number at each queue, which is what the theorem gives."""
    states = solution.state_set
    members = [
        s.members.get(c, [])
        for s in spec.network().stations
        for c in range(len(spec.customer_classes))
    ]
    parts = states.map(lambda _, n, __: np.column_stack([n[:, js].sum(axis=1) for js in members]))
    counts = np.concatenate([np.zeros((0, len(members)), np.int64), *parts])
    merged, probability = tabulated(space.comm, counts, 0, 1, solution.probability)
    law = ProductLaw.of(spec)
    shape = (-1, len(spec.queues), len(spec.customer_classes))
    distance = _excess(merged, probability, lambda n, _: law.at(n.reshape(shape)))
    reason = "the BCMP theorem applies (Baskett, Chandy, Muntz and Palacios)"
    return Check("product-form", distance <= tolerance, True, reason, distance, tolerance)


def _flow_balance(space: StateSpace, solution: Distribution, tolerance: float) -> Check:
    """The mean drift of each queue, or class in one, and of each state of the environment is 0.

    Drifts come from the events, with no truncation. Each mean is divided by twice its drift's
    greatest size, which makes it the least total variation that could explain it.
    """
    model = space.model
    totals = [*model.subgroups.values()] or [(j,) for j in range(len(model.queues))]
    parts = [
        (p, k) for p, part in enumerate(model.environment.parts) for k in range(len(part.states))
    ]

    def drifts(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        queues = len(model.queues)
        drift = np.zeros((queues + len(parts), len(environment)))
        for event in model.events:
            rate = event_rate(model, event, lengths, environment)
            for j, step in event.shift.items():
                room = model.capacities.get(j, step) - lengths[:, j] * (j in model.capacities)
                drift[j] += np.minimum(step, room) * rate
            for share, assign in _outcomes(event):
                for j, formula in assign.items():
                    part, after = evaluate([share, formula], lengths)
                    drift[j] += np.where(rate * part > 0, (after - lengths[:, j]) * part, 0) * rate
            if event.move:
                drift[:queues] += (event.matrix(queues) - np.eye(queues)) @ lengths.T * rate
            for p, target in event.switch.items():
                first = queues + parts.index((p, 0))
                drift[first + target] += rate
                drift[first + model.environment.digit(environment, p), np.arange(len(rate))] -= rate
        return chain((drift[list(own)].sum(axis=0) for own in totals), drift[queues:])

    count = len(totals) + len(parts)
    mean, size, *_ = sums_over(solution.state_set, solution.probability, drifts, count)
    distance = float((np.abs(mean) / np.maximum(2 * size, 1e-300)).max())
    reason = "in the steady state, what enters a queue or an environment state also leaves it"
    return Check("flow-balance", distance <= tolerance, True, reason, distance, tolerance)


def _outcomes(event: Event) -> Iterator[tuple[Formula, Mapping[int, Formula]]]:
    """What the event may assign, each with its chance."""
    if not event.choices:
        yield 1.0, event.assign
    for party in event.choices:
        whole = total(choice.weight for choice in party)
        yield from ((("divide", choice.weight, whole), choice.assign) for choice in party)


def _distance(solution: Distribution, law: Callable[[Ints, Ints], Floats]) -> float:
    return _excess(solution.state_set, solution.probability, law)


def _excess(states: StateSet, probability: Floats, law: Callable[[Ints, Ints], Floats]) -> float:
    """Both sum to 1, so the total variation is the excess of ours, which is 0 off our states."""
    excess = sum(
        float(np.maximum(probability[part] - law(lengths, environment), 0).sum())
        for part, lengths, environment in states.chunks()
    )
    return states.comm.sum(float(excess))


def _moments(space: StateSpace, solution: Distribution) -> tuple[float, str] | None:
    system = MomentSystem(space.model, space.comm, space.start, 2 + space.model.multiplies)
    return _against_moments(space, solution, system.steady())


def _against_moments(
    space: StateSpace, solution: Distribution, table: MomentTable
) -> tuple[float, str] | None:
    """Each difference is divided by twice its function's greatest size, as for the flows.

    In a power-law tail a moment is compared only if the next one is finite: otherwise the
    states left out carry too much of it.
    """
    model = space.model
    states = solution.state_set
    exact = space.comm.sum(table.values.sum(axis=0))
    index = table.basis.index
    chosen = [
        m
        for m in table.basis.monomials[1 : table.basis.starts[3]]
        if m[-1] < len(model.queues)
        and np.isfinite(exact[index[m]])
        and not (
            model.multiplies and not all(np.isfinite(exact[index[(j,) * (len(m) + 1)]]) for j in m)
        )
    ]

    def binomials(lengths: Ints, _: Ints) -> Iterator[Floats]:
        for i, *rest in chosen:
            yield lengths[:, i] * np.prod(
                [(lengths[:, j] - 1) / 2 if j == i else lengths[:, j] for j in rest], axis=0
            )

    if not chosen:
        return None
    mean, size, *_ = sums_over(states, solution.probability, binomials, len(chosen))
    distance = np.abs(mean - exact[[index[m] for m in chosen]]) / (2 * np.maximum(size, 1))
    return float(distance.max()), "the means and second moments solve the moment equations"


def _poisson(space: StateSpace, solution: Distribution) -> tuple[float, str] | None:
    means = closed_forms.poisson_means(space.model)
    if means is None:
        return None
    law = environment_law(space.model, SERIAL, space.start).probability
    distance = _distance(
        solution, lambda n, k: law[k] * closed_forms.poisson(n, means).prod(axis=1)
    )
    return distance, "an unmodulated network with single arrivals has independent Poisson queues"


def _common_inputs(space: StateSpace, solution: Distribution) -> tuple[float, str] | None:
    means = closed_forms.common_means(space.model)
    distance = 0.0
    if means is None:
        return None
    for i, j in combinations(range(len(means)), 2):
        pair = _joint_marginal(solution, [i, j])
        law = closed_forms.bivariate_poisson(means, i, j, pair.shape)
        distance = max(distance, float(np.maximum(pair - law, 0).sum()))
    return (
        distance,
        "parallel queues with common inputs are bivariate Poisson in pairs (Lebedev et al.)",
    )


def _retries(space: StateSpace, solution: Distribution) -> tuple[float, str] | None:
    nodes = (closed_forms.retrying_node(space.model, j) for j in range(len(space.model.queues)))
    pairs = [(_joint_marginal(solution, [node.queue]), node) for node in nodes if node]
    if not pairs:
        return None
    distance = max(float(np.maximum(ours - node.law(len(ours)), 0).sum()) for ours, node in pairs)
    return distance, (
        "a first node whose blocked customers retry is Poisson plus negative binomial "
        "(Mandjes, Starreveld and Bekker, Section 6.2)"
    )


def _joint_marginal(solution: Distribution, queues: list[int]) -> Floats:
    states = solution.state_set
    table = np.zeros(states.extent[queues] + 1)
    for part, lengths, _ in states.chunks():
        np.add.at(table, tuple(lengths[:, queues].T), solution.probability[part])
    return states.comm.sum(table)


_AFFINE_CHECKS = {
    "moments": _moments,
    "poisson-product-form": _poisson,
    "bivariate-poisson": _common_inputs,
    "poisson-negative-binomial": _retries,
}
