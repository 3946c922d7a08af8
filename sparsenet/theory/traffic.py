"""The traffic equations of a Jackson network, and the conditions of its product form."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.kinds.jackson import Jackson
from sparsenet.generators.kinds.network import Network
from sparsenet.generators.states.structure import Structure
from sparsenet.solvers.stationary.long_run import Classified, long_run

_ROUNDING = 1e-11  # flows that agree to this relative error are taken to balance


def traffic(spec: Jackson, *, lossy: bool = False) -> Floats | None:
    """The traffic eta through each node; None if some customers never leave.

    It solves eta_j = lambda_j + sum_i eta_i r(i, j), equation (3.1) of Krenzler, Daduna and Otten.
    With `lossy`, nodes with a capacity pass nobody on, which bounds the true traffic from below.
    """
    routing = spec.routing()
    if lossy:
        full = [j for j, node in enumerate(spec.queues.values(), 1) if node.capacity is not None]
        routing[full] = np.eye(len(routing))[0]
    visits = long_run_of(routing, 0)
    return spec.total_arrival * visits[1:] / visits[0] if visits[0] > 0 else None


def small_chain(rates: Floats) -> Classified:
    """The chain with these dense rates, whose diagonal is ignored."""
    from scipy.sparse import csr_array

    return Classified.of(RowBlock.from_scipy(csr_array(rates - np.diag(rates.diagonal()))))


def long_run_of(rates: Floats, start: int) -> Floats:
    """The long-run distribution of the `small_chain` of these rates, from the state `start`."""
    return long_run(small_chain(rates), 1e-12, "auto", start).probability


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


def obstacle_at_full(spec: Jackson, eta: Floats) -> str | None:
    """Why the law need not be the product form conditioned on the capacities; None if it is.

    This is for a network whose customers avoid the full nodes, by skipping or reflection.
    """
    speeds = np.array([spec.speeds(state) for state in spec.regimes])
    if any(regime.on_departure for regime in spec.regimes.values()):
        return "departures move the environment, at rates that the full nodes change"
    if not (long_run_of(switch_rates(spec), 0).all() and speeds.any(axis=0).all()):
        return "some node never serves, or some state of the environment is left for good"
    if spec.when_full != "reflection":
        return None
    for state, speed in zip(spec.regimes, speeds, strict=True):
        routing, arrival = spec.rerouted(state)
        flow = np.append(arrival, speed * eta)[:, None] * routing
        if not np.allclose(flow, flow.T, rtol=_ROUNDING, atol=0):
            return "reflection at a full node needs reversible routing, and this routing is not"
    return None


def switch_rates(spec: Jackson | Network) -> Floats:
    """The generator V of the environment, without its diagonal."""
    names = list(spec.regimes)
    return np.array([[r.switch.get(to, 0.0) for to in names] for r in spec.regimes.values()])
