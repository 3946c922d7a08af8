"""The chance that a customer is lost, and the time until then (Mandjes, Starreveld and Bekker,
Section 3.4, corrected).

One customer moves between places (queue, environment state) with the generator A of the first
moments. With l the rate of loss in each place, -A omega = l gives P(lost), and -A tau = omega gives
E[T; lost]. Both are averaged over the arrivals into each place.
"""

import math
from dataclasses import replace

import numpy as np

from sparsenet.analysis.affine.moment_statistics import counter_rate
from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.event import Count
from sparsenet.generators.model import Model
from sparsenet.generators.moments import affine
from sparsenet.results.moments.exact import EntryLoss, Loss
from sparsenet.solvers.linear.inverse import Inverse
from sparsenet.theory.moment_system import MomentSystem, MomentTable


def losses(
    system: MomentSystem, table: MomentTable
) -> tuple[Loss | None, dict[str, EntryLoss] | None, float]:
    """Of all customers, and by the queue that they join; and the relative error. Collective."""
    model = system.model
    means = table.values[:, table.basis.degree(1)]
    if (
        "lost" not in model.counters
        or model.multiplies
        or model.written_rates is not None
        or not table.comm.min(int(np.isfinite(means).all()))
        or (offered := _offered(model, table)) == 0
    ):
        return None, None, 0.0
    entering, chance, time, *errors = _sums(system) @ model.grouping.T
    lost = counter_rate(model, table, "lost")
    doomed = float(time.sum())
    entries = {
        name: EntryLoss(*_averages(rate, p, t), rate / offered)
        for name, rate, p, t in zip(
            model.groups, entering.tolist(), chance.tolist(), time.tolist(), strict=True
        )
        if rate > 0
    }
    shares = [e[x > 0] / x[x > 0] for x, e in zip((chance, time), errors, strict=True)]
    error = sum(float(share.max(initial=0)) for share in shares)
    return Loss(*_averages(offered, lost, doomed)), entries, error


def _averages(arriving: float, lost: float, time: float) -> tuple[float, float, float]:
    return lost / arriving, time / lost if lost else math.nan, time / arriving


def _offered(model: Model, table: MomentTable) -> float:
    """A refused customer is counted as lost by an event that brings nobody."""
    sizes = [
        0
        if e.load
        else sum(e.shift.values()) + e.counts.get("lost", Count(0)).constant * (not e.shift)
        for e in model.events
    ]
    events = (
        replace(e, counts={"offered": Count(size)})
        for e, size in zip(model.events, sizes, strict=True)
    )
    return counter_rate(replace(model, events=tuple(events)), table, "offered")


def _sums(system: MomentSystem) -> Floats:
    """For each queue, the arrivals times 1, omega, tau, and the errors of those two."""
    backward = system.equations.backward
    shape = (len(system.states), len(system.basis))
    first = system.basis.degree(1)
    rows = system.live & (system.degree == 1)
    law = np.zeros(shape)
    rates = np.zeros(shape)
    found = np.zeros((5, len(rows)))
    law[:, 0] = system.law.probability
    found[0] = 1
    rates[:, first] = affine.counter_weights(system.model, system.states, "lost")[:, 1:]
    if system.comm.max(int(rates.ravel()[rows].any())):
        inverse = Inverse(backward.restrict(rows))
        found[1, rows], found[3, rows] = inverse.solve(rates.ravel()[rows])
        found[2, rows], found[4, rows] = inverse.solve(found[1, rows])
    weighted = np.maximum(found, 0) * backward.off.multiply_left(law.ravel())
    return system.comm.sum(weighted.reshape(5, *shape)[:, :, first].sum(axis=1))
