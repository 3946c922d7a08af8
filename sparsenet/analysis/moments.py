"""Exact moments with no truncation: from the moment equations, or from a product form."""

import math
from dataclasses import replace

import numpy as np

from sparsenet.analysis import moment_statistics
from sparsenet.core import options
from sparsenet.core.comm import SERIAL, Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.generators.kinds.jackson import Jackson
from sparsenet.generators.model import Count, Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import required_form
from sparsenet.generators.moments.polynomials import Basis
from sparsenet.generators.states.structure import analyse
from sparsenet.inputs import arguments, running, starts
from sparsenet.inputs.arguments import Reals
from sparsenet.inputs.starts import Start
from sparsenet.results.moments import Loss, Moments, MomentsAt
from sparsenet.theory import moment_system, product_form
from sparsenet.theory.moment_system import MomentSystem, MomentTable
from sparsenet.theory.overload import check_stable, jackson_verdict

# Variances are differences of moments, so these are solved well past the tolerance.
_AIM = 1e-5


def moments(
    model: Model,
    *,
    order: int = 2,
    times: Reals | None = None,
    lag: float | None = None,
    tol: float = DEFAULT_TOL,
    start: Start = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Moments:
    """The joint moments up to `order`, in the steady state and at the `times`.

    lag:   also give the covariance between now and so much later.
    tol:   the relative error allowed in a raw moment.
    start: the state at time 0; "stationary" is empty queues in a stationary environment.
    """
    with running.working_on(model, threads):
        comm, state = running.ranks_for(engine), starts.state_of(model, start)
        order, tol = (
            options.whole(order, option("order"), 1, options.MAX_ORDER),
            options.tolerance(tol),
        )
        instants = [] if times is None else arguments.reals(times, option("times"))
        model, state = required_form(model, state, mirrors=True)
        if why := affine.obstacle(model):
            if instants or lag is not None:
                raise InputError(f"the moment equations do not close, as {why}; use transient")
            return _from_product_form(model, comm, state, order, why)
        lag = None if lag is None else arguments.real(lag, option("lag"), 0)
        return _from_equations(
            model, comm, state, max(order, 1 + (lag is not None)), instants, lag, tol
        )


def at_times(
    model: Model,
    comm: Comm,
    start: State,
    order: int,
    times: list[float],
    later: Floats | None,
    tol: float,
) -> tuple[tuple[MomentsAt, ...], float]:
    """The statistics at each time, and their relative error. Collective."""
    tables = moment_system.in_time(model, comm, start, order, times, _AIM * tol) if times else []
    found = []
    for time, table in zip(times, tables, strict=True):
        fields = moment_statistics.statistics_of(model, table, later)
        whole, first = fields["joints"][None], len(model.groups)
        counts = {
            name: moment_statistics.spread(whole, first + c)
            for c, name in enumerate(model.counters)
        }
        areas = [whole.mean(first + len(counts) + j) for j in range(len(model.queues))]
        integrals = dict(zip(model.groups, (model.grouping @ areas).tolist(), strict=True))
        integrals = integrals | moment_statistics.linear_measures(model, areas, time) | integrals
        variances = (
            moment_statistics.second_moment(whole, *[first + c] * 2) for c in range(len(counts))
        )
        fields["errors"]["counts"] = {
            name: e for name, (_, e) in zip(counts, variances, strict=True)
        }
        found.append(MomentsAt(**fields, time=time, counts=counts, integrals=integrals))
    return tuple(found), max(map(_relative_error, tables), default=0.0)


def _from_equations(
    model: Model,
    comm: Comm,
    start: State,
    order: int,
    times: list[float],
    lag: float | None,
    tol: float,
) -> Moments:
    system = MomentSystem(model, comm, start, order)
    table = system.steady()
    later = None if lag is None else moment_system.forecasts(model, comm, lag, _AIM * tol)
    snapshots, error = at_times(model, comm, start, order, times, later, tol)
    error = max(error, _relative_error(table) + system.law.error)
    if error > tol:
        raise ConvergenceError(
            f"the moments only reached a relative error of {error:.0e}; use a larger "
            f"{option('tol')}"
        )
    fields = moment_statistics.statistics_of(model, table, later)
    undecided = [name for name, q in fields["queues"].items() if np.isnan(q.moments).any()]
    return Moments(
        **fields,
        order=order,
        source="the moment equations",
        loss=_loss(system, table),
        times=snapshots,
        accuracy={"relative": error},
        rows=system.equations.backward.size,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, [_undecided(undecided)] * bool(undecided)),
        comm=comm,
    )


def _undecided(names: list[str]) -> str:
    return (
        f"some stationary moments of {', '.join(map(repr, names))} are undecided: an abscissa is "
        "0 to within rounding, so the model is critical or keeps its customers. "
        f"Use {option('times')}, or solve"
    )


def _relative_error(table: MomentTable) -> float:
    """Beside the moment of one order less, where that is larger, since raw moments contain it."""
    values, errors = (table.comm.sum(part.sum(axis=0)) for part in (table.values, table.errors))
    index = table.basis.index
    scale = np.fmax(values, [values[index[m[:-1]]] if m else 0 for m in table.basis.monomials])
    known = np.isfinite(values) & (values > 0)
    return float((errors[known] / np.fmin(scale, values + 1e-3 * scale)[known]).max(initial=0))


def _loss(system: MomentSystem, table: MomentTable) -> Loss | None:
    """Little's law for those who will be lost (Mandjes et al., Section 3.4, corrected)."""
    model, means = system.model, table.values[:, table.basis.degree(1)]
    if (
        "lost" not in model.counters
        or model.multiplies
        or model.kind == "events"
        or not table.comm.min(int(np.isfinite(means).all()))
    ):
        return None
    # A refused customer is counted as lost by an event that brings nobody.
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
    offered = moment_statistics.counter_rate(replace(model, events=tuple(events)), table, "offered")
    lost = moment_statistics.counter_rate(model, table, "lost")
    if offered == 0:
        return None
    weights = affine.counter_weights(model, table.states, "lost")[:, 1:]
    doomed = table.comm.sum(float((weights * system.remaining(means)).sum()))
    return Loss(lost / offered, doomed / lost if lost else math.nan, doomed / offered)


def _from_product_form(model: Model, comm: Comm, start: State, order: int, why: str) -> Moments:
    structure = analyse(model, start)
    is_jackson = isinstance(model.spec, Jackson)
    holds, reason = product_form.prediction(model, structure) if is_jackson else (False, why)
    if not holds:
        raise InputError(
            f"no exact moments: the moment equations do not close, as {why}, and no product form "
            f"is known, as {reason}. Use solve, which gives the whole distribution"
        )
    check_stable(model, start, structure)
    affine.check_size(model, SERIAL, order)
    basis = Basis(len(model.queues), order)
    nodes = product_form.binomial_moments(model, start, structure, order)
    row = [math.prod(nodes[j, m.count(j)] for j in set(m)) for m in basis.monomials]
    form = product_form.product_form(model, start, structure, np.zeros(len(nodes), np.int64))
    assert form is not None
    values, load = (
        np.outer(form.environment, row),
        jackson_verdict(model, start, structure).loads.max(),
    )
    error = float(16 * np.finfo(float).eps * order / (1 - load))
    table = MomentTable(SERIAL, basis, np.arange(len(values)), values, error * values)
    return Moments(
        **moment_statistics.statistics_of(model, table),
        order=order,
        source=f"the product form: {reason}",
        loss=None,
        times=(),
        accuracy={"relative": error},
        rows=0,
        engine=comm.engine,
        ranks=comm.size,
        warnings=(),
        comm=comm,
    )
