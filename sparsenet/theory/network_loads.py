"""The traffic of each class of a network, and the load that it puts on each queue."""

import math

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.kinds.network import Network
from sparsenet.generators.kinds.phase_type import PhaseType
from sparsenet.theory.traffic import long_run_of, switch_rates


def mean_of(time: PhaseType) -> float:
    """The reciprocal of the rate at which it ends, if it starts again each time."""
    ending = float(long_run_of(time.rates + np.outer(time.ending, time.initial), 0) @ time.ending)
    return 1 / ending if ending else math.inf


def visits(spec: Network, c: int, *, lossy: bool = False) -> Floats:
    """The rate at which an open class comes to each queue, infinite where it is trapped; or a
    closed one's shares of its visits. With `lossy`, a queue with a capacity passes nobody on."""
    routing = np.zeros((len(spec.queues) + 1,) * 2)
    arrivals = spec.arrivals(c)
    for (q, ways), queue in zip(spec.routes(c).items(), spec.queues.values(), strict=True):
        for to, share in (
            {None: 1.0}.items() if lossy and queue.capacity is not None else ways.items()
        ):
            routing[q + 1, 0 if to is None else to + 1] = share
    kind = spec.customer_classes[c]
    total = sum(arrivals.values())
    if kind.population is not None:
        return long_run_of(routing, kind.home + 1)[1:]
    routing[0, [q + 1 for q in arrivals]] = np.array(list(arrivals.values())) / (total or 1)
    law = long_run_of(routing, 0)
    return total * law[1:] / law[0] if law[0] else np.where(law[1:] > 0, np.inf, 0.0)


def environment_law(spec: Network, start: int) -> Floats:
    return long_run_of(switch_rates(spec), start)


def loads(spec: Network, start: int, *, lossy: bool = False) -> Floats:
    """The work that the open classes bring to each queue, over what its servers can do at their
    mean speed. With a server for everyone it is 0, unless no work is ever done."""
    opened = [c for c, kind in enumerate(spec.customer_classes) if kind.population is None]
    rates = {c: visits(spec, c, lossy=lossy) for c in opened}
    names = list(spec.queues)
    found = []
    speeds = [state.speeds(names, "") for state in spec.regimes.values()]
    for site, speed in zip(spec.sites(), environment_law(spec, start) @ speeds, strict=True):
        own = ((rates[c][site.index], time) for c, time in site.services.items() if c in rates)
        work = sum(rate * mean_of(time) for rate, time in own if rate)
        is_stuck = work == math.inf or (work and not speed)
        found.append(math.inf if is_stuck else work and work / speed / (site.servers or math.inf))
    return np.where(np.abs(np.array(found) - 1) < 1e-14, 1.0, found)
