"""The law of the time that a customer spends in a queueing network, in the steady state.

It is the time to absorption of a chain that follows one customer from what it sees as it enters.
Every function is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError, InputError, UnstableError
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.kinds.queueing.lines import Exponential, Servers
from sparsenet.generators.kinds.queueing.network import QueueingNetwork
from sparsenet.generators.kinds.queueing.preemptive import Phased
from sparsenet.generators.kinds.queueing.station import Shared
from sparsenet.generators.kinds.queueing.tagging import Stay, Tagged, tagged
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.statistics.observables import sums_over
from sparsenet.queries.long_run import of_model
from sparsenet.queries.long_run.truncated.stage import Stage, WarmStart
from sparsenet.queries.response.query import StayQuery, entry_rates
from sparsenet.queries.response.stays import network_of
from sparsenet.queries.stopped.durations import CdfRequest, distribution_of
from sparsenet.results.times.response import Response
from sparsenet.route.loop import answer
from sparsenet.sources.model import ModelSource, state_space
from sparsenet.truncation.space import StateSpace

_FINEST = 1e-13  # the least total variation that a stationary solve can be asked for
_TRUSTED = 10  # times their estimated errors, by which two routes to the mean may differ


@dataclass(frozen=True, eq=False)
class _Entry:
    """What a customer sees as its stay begins: some `states` with their `chances`, within the total
    variation `error`. Stays begin at this `rate` under the network's `long_run` law."""

    long_run: Stage
    states: StateSet
    chances: Floats
    rate: float
    error: float


def response_time(
    space: StateSpace,
    stay: Stay,
    request: CdfRequest,
    tolerance: Tolerance,
    *,
    is_drawn: bool = True,
) -> Response:
    """The law of a stay, with the error `tolerance.tol` in each probability. If it `is_drawn`, the
    result has a curve for a plot."""
    network = network_of(space.model).network()
    run = space.run
    comm = space.comm
    tol = tolerance.tol
    following = tagged(network, stay)
    subject = _subject(network, stay)
    entry = _entry(space, following, subject, tol / 2)
    likeliest = entry.states.likeliest(entry.chances)
    most = run.most_states if run.is_limit_chosen else None
    source = ModelSource(
        state_space(following.model, likeliest, None, most, run.method, comm.engine)
    )
    query = StayQuery(source.space, entry.states, entry.chances)
    departure = answer(source, query, Tolerance(0.75 * tol - entry.error))
    found = departure.hitting
    if not found.is_certain:
        raise UnstableError(f"the {subject} may never end, as some customers are never served")
    neglected = entry.error + departure.neglected
    law = distribution_of(
        found, request, Tolerance(tol / 4), run, neglected, is_sure=True, is_drawn=is_drawn
    )
    mean = Estimate(found.given_hit, law["errors"]["mean"])
    law["errors"]["mean"] = _checked_error(mean, _by_littles_law(network, stay, entry))
    notes = []
    if stay.wait and isinstance(network.stations[stay.queue or 0], Shared):
        notes.append("every customer of that queue is served from the first")
    return Response(
        subject=subject,
        mean=mean.value,
        zero=min(found.at_once, 1.0),
        accuracy={"solver": float(law["curve"][3].max()), "truncation": neglected},
        states=departure.states,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, notes),
        comm=comm,
        **law,
    )


def _entry(space: StateSpace, following: Tagged, subject: str, tol: float) -> _Entry:
    """An error in the long-run law is magnified by the greatest rate of entry over the mean one.
    That ratio is known only from a solve, so the law may have to be solved for again."""
    warm_start = WarmStart()
    aim = tol / 4
    while True:
        tolerance = Tolerance(max(aim, _FINEST), prove=False)
        stage, law = of_model.solve_stage(space, tolerance, warm_start)
        states, rates, fastest = entry_rates(stage.states, stage.probability, following)
        rate = space.comm.sum(float(rates.sum()))
        if not rate:
            raise InputError(f"there is no {subject}: in the long run no such customer is admitted")
        error = law.accuracy.total * fastest / rate + 1e-15
        if error <= tol:
            return _Entry(stage, states, rates / rate, rate, error)
        if aim <= _FINEST:
            raise ConvergenceError(
                f"such customers are so rare that what they see is known only to {error:.0e}; "
                f"use a larger {option('tol')}"
            )
        aim = min(aim, law.accuracy.total) * tol / error / 2


def _by_littles_law(network: QueueingNetwork, stay: Stay, entry: _Entry) -> Estimate | None:
    """The mean stay as the mean number of customers in one, over their rate. None if the state
    does not tell that number."""
    counted: list[int] = []
    in_service = 0
    for q, station in enumerate(network.stations):
        for c in stay.classes & station.members.keys():
            customers = network.classes[c]
            is_away = customers.population is None or q != customers.home
            if not (is_away if stay.queue is None else q == stay.queue):
                continue
            if not stay.wait:
                counted += station.members[c]
            elif isinstance(station, Servers):
                counted.append(station.waiting[c])
            elif isinstance(station, Exponential | Phased):
                counted = station.counts
                in_service = station.site.servers or 1
            else:
                return None

    def number(lengths: Ints, _: Ints) -> Iterator[Floats]:
        yield np.maximum(lengths[:, counted].sum(axis=1) - in_service, 0)

    sums = sums_over(entry.long_run.states, entry.long_run.probability, number, 1)
    mean = float(sums.mean[0]) / entry.rate
    greatest = float(sums.high[0]) / entry.rate
    return Estimate(mean, entry.error * (greatest + mean))


def _checked_error(mean: Estimate, little: Estimate | None) -> float:
    """The mean's error, which is at least its distance from Little's. Raises ConvergenceError if
    the two disagree."""
    if little is None:
        return mean.error
    difference = mean - little
    if abs(difference.value) > _TRUSTED * difference.error:
        raise ConvergenceError(
            f"following a customer gives the mean {mean.value:.9g}, and Little's law "
            f"{little.value:.9g}; so neither can be trusted. Try a smaller {option('tol')}"
        )
    return max(mean.error, abs(difference.value))


def _subject(network: QueueingNetwork, stay: Stay) -> str:
    """The stay in words, such as "wait of premium at agents"."""
    classes = [network.classes[c] for c in sorted(stay.classes)]
    queues = [station.site.name for station in network.stations]
    whose = ""
    if len(classes) < len(network.classes):
        whose = f" of {' and '.join(own.name for own in classes)}"
    if stay.queue is not None:
        return f"{'wait' if stay.wait else 'time'}{whose} at {queues[stay.queue]}"
    if classes[0].population is None:
        return f"time{whose} in the network"
    homes = dict.fromkeys(queues[own.home] for own in classes)
    return f"time{whose} away from {' or '.join(homes)}"
