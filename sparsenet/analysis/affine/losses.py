"""The chance that a customer is lost, and the time until then (Mandjes, Starreveld and Bekker,
Section 3.4, corrected).

One customer moves between places (queue, environment state) with the generator A of the first
moments. With l the rate of loss in each place, -A omega = l gives P(lost), and -A tau = omega gives
E[T; lost]. Both are averaged over the arrivals into each place.
"""

from dataclasses import replace

import numpy as np

from sparsenet.analysis.affine.moment_statistics import counter_rate
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.event import Count, Event
from sparsenet.generators.model import Model
from sparsenet.generators.moments import affine
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.linear.inverse import Inverse
from sparsenet.theory.moment_system import MomentSystem, MomentTable

# The fields of a `Loss` or an `EntryLoss`, with their errors.
LossFields = dict[str, Estimate]


def losses(
    system: MomentSystem, table: MomentTable
) -> tuple[LossFields | None, dict[str, LossFields] | None]:
    """The losses of all customers, and those by the queue that they join.

    They are None for a model that counts no losses, or does not follow single customers.
    Collective.
    """
    model = system.model
    means = table.values[:, table.basis.degree(1)]
    if (
        "lost" not in model.counters
        or model.multiplies
        or model.written_rates is not None
        or not table.comm.min(int(np.isfinite(means).all()))
    ):
        return None, None
    offered = _offered_rate(model, table)
    if offered.value == 0:
        return None, None
    sums = _sums(system) @ model.grouping.T
    shared = system.law.error + 8 * EPSILON  # the relative error of the arrival rates
    by_entry = {}
    total_time = Estimate(0.0)
    for name, own in zip(model.groups, sums.T.tolist(), strict=True):
        rate, chance, time, chance_error, time_error = own
        if rate > 0:
            entering = Estimate(rate, shared * rate)
            lost = Estimate(chance, chance_error + shared * chance)
            lost_time = Estimate(time, time_error + (shared + lost.relative_error) * time)
            by_entry[name] = _averages(entering, lost, lost_time) | {"share": entering / offered}
            total_time += lost_time
    return _averages(offered, counter_rate(model, table, "lost"), total_time), by_entry


def _averages(arriving: Estimate, lost: Estimate, time: Estimate) -> LossFields:
    """P(lost), E[T | lost] and E[T; lost], from the arrival rate and its products with the first
    and the last."""
    return {
        "probability": lost / arriving,
        "mean_time": time / lost,
        "partial_time": time / arriving,
    }


def _offered_rate(model: Model, table: MomentTable) -> Estimate:
    """The rate at which customers arrive, whether they are admitted or not. Collective."""

    def offered(event: Event) -> float:
        if event.load:
            return 0
        if event.shift:
            return sum(event.shift.values())
        return event.counts.get("lost", Count(0)).constant  # refused, so nobody is brought

    events = tuple(replace(e, counts={"offered": Count(offered(e))}) for e in model.events)
    return counter_rate(replace(model, events=events), table, "offered")


def _sums(system: MomentSystem) -> Floats:
    """For each queue, the sum over its places of the arrival rate times each of five things: 1,
    omega, tau, the error of omega and that of tau. Collective."""
    backward = system.equations.backward
    shape = (len(system.states), len(system.basis))
    first = system.basis.degree(1)
    places = system.live & (system.degree == 1)
    law = np.zeros(shape)
    loss_rates = np.zeros(shape)
    found = np.zeros((5, len(places)))
    law[:, 0] = system.law.probability
    found[0] = 1
    loss_rates[:, first] = affine.counter_weights(system.model, system.states, "lost")[:, 1:]
    if system.comm.max(int(loss_rates.ravel()[places].any())):
        inverse = Inverse(backward.restrict(places))
        found[1, places], found[3, places] = inverse.solve(loss_rates.ravel()[places])
        found[2, places], found[4, places] = inverse.solve(found[1, places])
    weighted = np.maximum(found, 0) * backward.off.multiply_left(law.ravel())
    return system.comm.sum(weighted.reshape(5, *shape)[:, :, first].sum(axis=1))
