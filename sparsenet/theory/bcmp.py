"""When a network has the product form of Baskett, Chandy, Muntz and Palacios (1975)."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.kinds.network import Network
from sparsenet.generators.kinds.queueing.station import Site
from sparsenet.theory.network_loads import mean_of, visits


def obstacle(spec: Network) -> str | None:
    """Why the BCMP theorem does not apply to a network; None if it does."""
    sites = spec.sites()
    classes = spec.customer_classes
    for site in sites:
        if any(mean_of(time) == np.inf for time in site.services.values()):
            return f"queue {site.name!r} has a service that never ends"
    why = obstacle_in_stations(spec)
    if why:
        return why
    for c, kind in enumerate(classes):
        shares = visits(spec, c)
        if not np.isfinite(shares).all() or (
            kind.population is not None and not _is_closed(spec, c, shares)
        ):
            return f"class {kind.name!r} is caught in a part of the network"
    if not _mixes(spec, sites):
        return "no customer can overtake another, so their first order lasts"
    return None


def obstacle_in_stations(spec: Network) -> str | None:
    """The part of `obstacle` that is in the speeds, the capacities and the disciplines.

    It only compares rates, so they may be dual numbers.
    """
    classes = spec.customer_classes
    for name, state in spec.environment.items():
        if set(state.speed.values()) - {1.0}:
            return f"speeds change in {name!r}"
    for site in spec.sites():
        populations = [classes[c].population for c in site.services]
        if site.capacity is not None and (
            None in populations or sum(filter(None, populations)) > site.capacity
        ):
            return f"queue {site.name!r} has a capacity"
        why = _discipline(spec, site)
        if why:
            return f"queue {site.name!r} {why}"
    return None


def _discipline(spec: Network, site: Site) -> str | None:
    """Why a queue is of none of the theorem's types of station; None if it is of one."""
    services = site.services.values()
    discipline = spec.discipline(site)
    if discipline == "ps":
        return None
    if discipline in ("priority", "preemptive"):
        return "has priorities"
    if max(map(len, services)) > 1 or len({time.ending[0] for time in services}) > 1:
        return "has a line, and services that are not exponential with one rate"
    return None


def _is_closed(spec: Network, c: int, shares: Floats) -> bool:
    """Whether a closed class always comes back to where it starts."""
    return bool(shares[spec.customer_classes[c].home] > 0)


def _mixes(spec: Network, sites: list[Site]) -> bool:
    """Whether the customers' first order is forgotten.

    It is not if two closed classes go round the same ring of first-come-first-served servers.
    """
    ordered = {s.index for s in sites if s.servers == 1 and spec.discipline(s) == "fcfs"}
    rings = []
    for c, kind in enumerate(spec.customer_classes):
        if kind.population:
            links = spec.links(c)
            visited = spec.visited(c)
            if len(links) == len(visited) and visited <= ordered:
                rings.append(frozenset(links))
    return len(set(rings)) == len(rings)
