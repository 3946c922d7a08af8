"""The questions for which a network need not keep the order of its lines.

The orders of n customers of two classes are 2^n states, where their counts are n + 1.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.generators.kinds.document import with_spec
from sparsenet.generators.kinds.network import Lumping, Network
from sparsenet.generators.kinds.queueing.lines import Exchangeable
from sparsenet.generators.kinds.queueing.network import reached
from sparsenet.generators.kinds.queueing.station import Shared, Site
from sparsenet.generators.kinds.queueing.tagging import Reach, Stay
from sparsenet.generators.kinds.theories import multiclass_network
from sparsenet.generators.model import Model, State
from sparsenet.sources.functions import names_behind
from sparsenet.theory import bcmp


def for_long_run(model: Model, start: Any) -> Model:
    """Under a product form all orders are as likely, and the counts have the law that processor
    sharing gives them."""
    spec = multiclass_network(model)
    if (
        spec is None
        or not (lines := _lines(spec))
        or isinstance(start, State)
        or model.document.get("phases")
        or bcmp.obstacle(spec)
    ):
        return model
    with suppress(InputError):  # a measure may name the line's own variables
        return _lumped(model, spec, dict.fromkeys(lines, Shared))
    return model


def for_paths(model: Model, texts: Iterable[Any], start: Any) -> Model:
    """For a question about the paths of what some `texts` name, such as a target and a reward.

    Classes that are drawn as they are needed give the right law at each time, but not the right
    paths of their own counts. So a line keeps its order if a text depends on one of its classes.
    """
    spec = multiclass_network(model)
    if spec is None or not (lines := _lines(spec)) or isinstance(start, State):
        return model
    names = names_behind(model, texts)
    stems = {q: f"{name}." for q, name in enumerate(spec.queues)}
    named = {q for q in lines if any(name.startswith(stems[q]) for name in names)}
    lumping = spec.lumping()
    kept = {q: station for q, station in lumping.items() if q not in named}
    return model if kept == lumping else _lumped(model, spec, kept)


def for_stay(model: Model, stay: Stay, start: Any) -> Model:
    """A line's order is not needed if it cannot affect the customer; nor if no later queue tells
    its classes apart; nor, under a product form, for the time at a queue that lets nobody pass."""
    spec = multiclass_network(model)
    if spec is None or not (lines := _lines(spec)) or isinstance(start, State):
        return model
    sites = spec.sites()
    reach = Reach(spec.network(), stay)
    if stay.queue is None:
        felt = set(range(len(sites)))
    elif spec.discipline(sites[stay.queue]) == "fcfs" and not bcmp.obstacle(spec):
        felt = set()
    else:
        felt = {stay.queue, *reached(reach.against, [stay.queue])}
    is_blind = [_is_blind(spec, site) for site in sites]
    free = (
        q
        for q in lines
        if q not in felt or all(is_blind[j] for j in {q, *reached(reach.links, [q])})
    )
    return _lumped(model, spec, {**spec.lumping(), **dict.fromkeys(free, Exchangeable)})


def _is_blind(spec: Network, site: Site) -> bool:
    """Whether a queue treats all its classes alike, and all are open."""
    treatments = {
        (tuple(spec.routes(c)[site.index].items()), *(x.tobytes() for x in vars(time).values()))
        for c, time in site.services.items()
    }
    is_open = all(spec.customer_classes[c].population is None for c in site.services)
    return (
        is_open and len(treatments) == 1 and spec.discipline(site) not in ("priority", "preemptive")
    )


def _lines(spec: Network) -> list[int]:
    """The queues that serve several classes in order of arrival."""
    return [s.index for s in spec.sites() if spec.has_order(s)]


def _lumped(model: Model, spec: Network, lumping: Lumping) -> Model:
    return with_spec(model, spec.with_lumping(lumping))
