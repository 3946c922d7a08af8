"""Traffic equations of a Jackson network, and the loads that follow from them."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.rows import RowBlock
from sparsenet.generators.kinds.jackson import Jackson
from sparsenet.generators.model import Model, State
from sparsenet.generators.structure import Structure
from sparsenet.solvers.long_run import Classified, long_run

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Loads:
    """Each node's traffic over the most that it can serve.

    is_necessary: a load of 1 or more proves that there is no stationary distribution.
    is_sufficient: loads below 1 prove that there is one.
    """

    values: Floats
    is_necessary: bool
    is_sufficient: bool


def traffic(spec: Jackson, *, lossy: bool = False) -> Floats | None:
    """The solution eta of equation (3.1); None if some customers never leave.

    With `lossy`, nodes with a capacity pass nobody on, which bounds the true traffic from below.
    """
    routing = spec.routing()
    if lossy:
        full = [j for j, node in enumerate(spec.queues.values(), 1) if node.capacity is not None]
        routing[full] = np.eye(len(routing))[0]
    visits = long_run_of(routing, 0)
    return spec.total_arrival * visits[1:] / visits[0] if visits[0] > 0 else None


def long_run_of(rates: Floats, start: int) -> Floats:
    """The long-run distribution of a small chain; the diagonal of `rates` is ignored."""
    from scipy.sparse import csr_array

    rows = RowBlock.from_scipy(csr_array(rates - np.diag(rates.diagonal())))
    return long_run(Classified.of(rows), 1e-12, "auto", start).probability


def unbalanced_state(spec: Jackson, structure: Structure, eta: Floats) -> str | None:
    """An environment state whose routing does not carry gamma_j eta_j through each node j.

    If there is none, alpha eta is invariant for every routing: the condition of Corollary 3.15.
    """
    for state in np.array(list(spec.regimes), dtype=object)[structure.recurrent]:
        routing, arrival = spec.rerouted(state)
        flow = np.append(arrival, spec.speeds(state) * eta)
        if not np.allclose((flow @ routing)[1:], flow[1:], rtol=_ROUNDING, atol=0):
            return str(state)
    return None


def is_reversible(spec: Jackson, eta: Floats) -> bool:
    """Whether the extended routing matrix, the outside included, is reversible."""
    flow = np.append(spec.total_arrival, eta)[:, None] * spec.routing()
    return bool(np.allclose(flow, flow.T, rtol=_ROUNDING, atol=0))


def loads(model: Model, start: State, structure: Structure) -> Loads:
    """With no rerouting, nodes work at their mean speed; with it, at their nominal one."""
    spec: Jackson = model.spec
    eta = traffic(spec, lossy=spec.rerouting == "none")
    if eta is None:
        return Loads(np.full(len(model.queues), np.nan), False, False)
    nodes = spec.queues.values()
    top = np.array([np.inf if n.servers is None else n.load(0).table[-1] for n in nodes])
    is_balanced = not model.capacities and unbalanced_state(spec, structure, eta) is None
    if spec.rerouting == "none":
        top = np.nan_to_num(top, posinf=1e300) * _mean_speeds(model, start, structure)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.where((eta == 0) | structure.frozen, 0.0, eta / top)
    values[np.abs(values - 1) < 1e-14] = 1.0
    values[values < 1e-200] = 0.0
    is_necessary = structure.classes == 1 and (spec.rerouting == "none" or is_balanced)
    is_product = is_balanced and structure.forgets_start
    return Loads(values, is_necessary and (spec.rerouting == "none" or is_product), is_product)


def switch_rates(spec: Jackson) -> Floats:
    """The generator V of the environment, without its diagonal."""
    names = list(spec.regimes)
    return np.array([[r.switch.get(to, 0.0) for to in names] for r in spec.regimes.values()])


def _mean_speeds(model: Model, start: State, structure: Structure) -> Floats:
    """The mean speeds; the greatest ones if departures steer the environment."""
    spec: Jackson = model.spec
    speeds = np.array([spec.speeds(state) for state in spec.regimes])
    if any(regime.on_departure for regime in spec.regimes.values()):
        return speeds[structure.recurrent].max(axis=0)
    return long_run_of(switch_rates(spec), start.environment) @ speeds
