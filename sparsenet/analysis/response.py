"""The distribution of the time that a customer spends in a queueing network."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sparsenet.analysis import durations
from sparsenet.analysis.durations import Asked
from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError, InputError, UnstableError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.names import position, unknown
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.kinds.document import with_spec
from sparsenet.generators.kinds.queueing.lines import Exponential, Servers
from sparsenet.generators.kinds.queueing.network import QueueingNetwork
from sparsenet.generators.kinds.queueing.preemptive import Phased
from sparsenet.generators.kinds.queueing.spec import QueueingSpec
from sparsenet.generators.kinds.queueing.station import Shared
from sparsenet.generators.kinds.queueing.tagging import Stay, Tagged, tagged
from sparsenet.generators.kinds.theories import queueing_network
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.statistics.observables import sums_over
from sparsenet.inputs import arguments, running
from sparsenet.inputs.arguments import MaxQueue, Reals
from sparsenet.inputs.starts import Start
from sparsenet.queries.long_run import of_model
from sparsenet.queries.long_run.truncated.stage import Stage, WarmStart
from sparsenet.queries.stopped.stay_states import at_entry, staying
from sparsenet.results.provenance import with_provenance
from sparsenet.results.times.response import Response
from sparsenet.solvers.stationary.methods import METHODS
from sparsenet.sources import lumping
from sparsenet.sources.model import state_space
from sparsenet.truncation.space import StateSpace

USUAL_PERCENTILES = (50, 95, 99)
_PERCENTILE = re.compile(r"(response|wait)((?:\..+?)??)\.p(\d+(?:\.\d+)?)")
_FINEST = 1e-13  # total variation, that a stationary solve can be asked for
_TRUSTED = 10  # times their estimated errors, by which two routes to the mean may differ


@with_provenance
def response(
    model: Model,
    queue: str | None = None,
    *,
    customer_class: str | None = None,
    wait: bool = False,
    times: Reals | None = None,
    percentiles: Reals | None = None,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    method: str = "auto",
    engine: str = "auto",
    threads: int | None = None,
) -> Response:
    """The distribution of the time that an admitted customer spends, in the steady state.

    It is the time to absorption of a chain that follows one customer from what it sees as it comes.
    The mean is checked against Little's law.

    Parameters
    ----------
    model
        One of the kind `jackson` or `network`.
    queue
        The time of one visit to it. By default the whole stay, until the customer leaves or is
        lost; for a closed class, the time away from its `start`.
    customer_class
        Only this class. By default all of them as they come; for the whole stay, all open ones if
        there are any.
    wait
        Only the time until its service at `queue` starts.
    times
        At which to give the distribution function.
    percentiles
        From 0 to 100. If neither these nor times are given, 50, 95 and 99.
    tol
        The error allowed in each probability.
    max_queue
        Answer for the network that has these capacities: 60, or ``{"a": 60}``.
    max_states, start, method, engine, threads
        As for `stationary`.

    Returns
    -------
    Response
        The mean, the variance, and the probabilities and percentiles asked for.

    Raises
    ------
    InputError
        If the model is of another kind, or has no such queue or class.
    NoAnswerError
        If the model is unstable, or no answer meets the tolerance.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> round(sn.response(model, percentiles=99).percentiles["99"], 4)
    4.6052
    """
    asked = Asked.of(times, percentiles) or Asked.of(None, USUAL_PERCENTILES)
    tol = asked.tolerance(options.tolerance(tol))
    with running.working_on(model, threads):
        model = limited(model, max_queue)
        stay = stay_of(model, queue, customer_class, wait)
        space = state_space(
            lumping.for_stay(model, stay, start),
            start,
            None,
            max_states,
            options.choice("method", method, METHODS),
            engine,
        )
        return of_stay(space, stay, asked, tol)


def _described(model: Model) -> QueueingSpec:
    """The model as a queueing network. Any other model is refused."""
    spec = queueing_network(model)
    if spec is None:
        raise InputError(
            f"{model.origin + ': ' if model.origin else ''}the kind {model.kind!r} does not say "
            "how its customers are served, as 'jackson' and 'network' do; use passage for the time "
            "to reach a set of states"
        )
    return spec


def limited(model: Model, max_queue: MaxQueue) -> Model:
    """A queueing network with these capacities. Any other model is refused."""
    spec = _described(model)
    caps = arguments.named_caps(list(spec.queues), max_queue)
    return with_spec(model, spec.with_capacities(caps)) if caps else model


def stay_of(model: Model, queue: str | None, name: str | None, wait: bool) -> Stay:
    network = _described(model).network()
    names = [kind.name for kind in network.classes]
    queues = list(_described(model).queues)
    if wait and queue is None and len(queues) > 1:
        raise InputError(f"{option('wait', True)} is about one line; name its {option('queue')}")
    q = (
        0
        if wait and queue is None
        else None
        if queue is None
        else position("queue", queue, queues, option("queue"))
    )
    opened = [c for c, kind in enumerate(network.classes) if kind.population is None]
    classes = (opened if q is None else []) or list(range(len(names)))
    if name is not None:
        classes = [position("class", name, names, option("customer_class"))]
    return Stay(frozenset(classes), q, bool(wait))


def is_percentile(name: str) -> bool:
    return bool(_PERCENTILE.fullmatch(name))


def named_percentile(model: Model, name: str) -> tuple[Stay, str]:
    """From `response` or `wait`, then a queue, a class, both or neither, then such as `p99.9`."""
    match = _PERCENTILE.fullmatch(name)
    assert match
    queues = _described(model).queues
    classes = _described(model).class_names
    places: dict[str, tuple[Any, Any]] = {f".{c}": (None, c) for c in classes} | {
        f".{q}": (q, None) for q in queues
    }
    places |= {f".{q}.{c}": (q, c) for q in queues for c in classes} | {"": (None, None)}
    if match[2] not in places:
        raise InputError(unknown("name", name, [f"{match[1]}{own}.p{match[3]}" for own in places]))
    return stay_of(model, *places[match[2]], match[1] == "wait"), match[3]


class _Arrival(NamedTuple):
    """What a customer sees as its stay begins, within `error`; and the `rate` at which they do."""

    stage: Stage
    states: StateSet
    chances: Floats
    rate: float
    error: float


def of_stay(
    space: StateSpace,
    stay: Stay,
    asked: Asked,
    tol: float,
    *,
    is_drawn: bool = True,
    warm_start: WarmStart | None = None,
) -> Response:
    """Collective."""
    network = _described(space.model).network()
    comm = space.comm
    chain = tagged(network, stay)
    subject = _subject(network, stay)
    seen = _arrival(space, chain, subject, tol / 2, warm_start or WarmStart())
    first = seen.states.likeliest(seen.chances)
    most = space.run.most_states if space.run.is_limit_chosen else None
    following = state_space(chain.model, first, None, most, space.run.method, comm.engine)
    found, states = staying(following, seen.states, seen.chances, 0.75 * tol - seen.error)
    if not found.is_certain:
        raise UnstableError(f"the {subject} may never end, as some customers are never served")
    doubt = seen.error + found.escape
    fields = durations.described(
        found, asked, tol / 4, space.run.method, doubt, is_sure=True, is_drawn=is_drawn
    )
    mean = comm.sum(float(found.times.sum()))
    _check_mean(_little(network, stay, seen), mean, fields["errors"])
    is_shared = stay.wait and isinstance(network.stations[stay.queue or 0], Shared)
    return Response(
        subject=subject,
        mean=mean,
        zero=min(found.absorption.atom, 1.0),
        accuracy={"solver": float(fields["curve"][3].max()), "truncation": doubt},
        states=states,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, ["every customer of that queue is served from the first"] * is_shared),
        comm=comm,
        **fields,
    )


def _arrival(
    space: StateSpace, chain: Tagged, subject: str, tol: float, warm_start: WarmStart
) -> _Arrival:
    """An error in the long-run law weighs more by the greatest rate of entry over the mean one."""
    aim = tol / 4
    while True:
        stage, law = of_model.solve_stage(
            space, Tolerance(max(aim, _FINEST), prove=False), warm_start
        )
        states, flux, fastest = at_entry(stage, chain)
        if not (rate := space.comm.sum(float(flux.sum()))):
            raise InputError(f"there is no {subject}: in the long run no such customer is admitted")
        if (error := law.accuracy.total * fastest / rate + 1e-15) <= tol:
            return _Arrival(stage, states, flux / rate, rate, error)
        if aim <= _FINEST:
            raise ConvergenceError(
                f"such customers are so rare that what they see is known only to {error:.0e}; "
                f"use a larger {option('tol')}"
            )
        aim = min(aim, law.accuracy.total) * tol / error / 2


def _little(network: QueueingNetwork, stay: Stay, seen: _Arrival) -> tuple[float, float] | None:
    """The mean number of customers in such a stay over their rate, and its error; if the state
    tells that number."""
    counted = list[int]()
    servers = 0
    for q, station in enumerate(network.stations):
        for c in stay.classes & station.members.keys():
            kind = network.classes[c]
            is_away = kind.population is None or q != kind.home
            if not (is_away if stay.queue is None else q == stay.queue):
                continue
            if not stay.wait:
                counted += station.members[c]
            elif isinstance(station, Servers):
                counted.append(station.waiting[c])
            elif isinstance(station, Exponential | Phased):
                counted = station.counts
                servers = station.site.servers or 1
            else:
                return None

    def number(lengths: Ints, _: Ints) -> Iterator[Floats]:
        yield np.maximum(lengths[:, counted].sum(axis=1) - servers, 0)

    sums = sums_over(seen.stage.states, seen.stage.probability, number, 1)
    mean = float(sums.mean[0]) / seen.rate
    reach = float(sums.high[0]) / seen.rate
    return mean, seen.error * (reach + mean)


def _check_mean(little: tuple[float, float] | None, mean: float, errors: dict[str, Any]) -> None:
    if little and abs(little[0] - mean) > _TRUSTED * (little[1] + errors["mean"]):
        raise ConvergenceError(
            f"following a customer gives the mean {mean:.9g}, and Little's law {little[0]:.9g}; so "
            f"neither can be trusted. Try a smaller {option('tol')}"
        )
    errors["mean"] = max(errors["mean"], abs(little[0] - mean) if little else 0.0)


def _subject(network: QueueingNetwork, stay: Stay) -> str:
    kinds = [network.classes[c] for c in sorted(stay.classes)]
    names: Mapping[int, str] = {q: s.site.name for q, s in enumerate(network.stations)}
    who = f" of {' and '.join(k.name for k in kinds)}" * (len(kinds) < len(network.classes))
    if stay.queue is not None:
        return f"{'wait' if stay.wait else 'time'}{who} at {names[stay.queue]}"
    if kinds[0].population is None:
        return f"time{who} in the network"
    return f"time{who} away from {' or '.join(dict.fromkeys(names[k.home] for k in kinds))}"
