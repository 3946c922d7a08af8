"""The product form of Krenzler, Daduna and Otten (Theorems 3.12 and 3.14, Corollary 3.15).

    pi(n, k) = theta(k) prod_j xi_j(n_j),    xi_j(n) = prod_{m <= n} eta_j / mu_j(m) / C_j,

with eta from the traffic equations and theta from the reduced generator (3.23). It is computed
from the model's file, not from its events or its matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb, gammaln, logsumexp

from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import InputError
from sparsenet.generators.kinds.jackson import Jackson, Node
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.structure import Structure
from sparsenet.theory import traffic


@dataclass(frozen=True, eq=False)
class ProductForm:
    """`marginals[j]` is xi_j up to some length; it is normalised over all lengths."""

    marginals: list[Floats]
    environment: Floats

    def at(self, lengths: Ints, environment: Ints) -> Floats:
        probability = self.environment[environment]
        for marginal, length in zip(self.marginals, lengths.T, strict=True):
            probability = probability * marginal[length]
        return probability


def prediction(model: Model, structure: Structure) -> tuple[bool, str]:
    """Whether a theorem promises the product form; and which one, or which condition fails."""
    spec: Jackson = model.spec
    eta = traffic.traffic(spec)
    failures = []
    if model.capacities:
        names = ", ".join(repr(model.queues[j]) for j in model.capacities)
        failures.append(f"queue {names} has a capacity, where customers are lost")
    if eta is None or not structure.forgets_start:
        failures.append("the network is not open and ergodic, so its start is never forgotten")
    elif state := traffic.unbalanced_state(spec, structure, eta):
        failures.append(_imbalance(spec, state))
    if failures or eta is None:
        return False, "; and ".join(failures)
    if spec.rerouting == "none":
        return True, "no speed changes, so Jackson's theorem applies"
    if spec.rerouting == "skipping":
        return True, "randomized skipping (Krenzler, Daduna and Otten, Theorem 3.12)"
    if spec.rerouting == "reflection" and traffic.is_reversible(spec, eta):
        return True, "reflection with reversible routing (Krenzler, Daduna and Otten, Theorem 3.14)"
    return True, "every routing keeps the traffic (Krenzler, Daduna and Otten, Corollary 3.15)"


def _imbalance(spec: Jackson, state: str) -> str:
    if spec.rerouting == "none":
        return f"speeds change in {state!r} and there is no rerouting"
    if spec.rerouting == "custom":
        return f"the routing of {state!r} does not have the invariant measure of Corollary 3.15"
    return "reflection needs reversible routing, and this routing is not reversible"


def product_form(
    model: Model, start: State, structure: Structure, tops: Ints
) -> ProductForm | None:
    """The form, up to the lengths `tops`; None if it cannot be normalised.

    A frozen queue keeps its starting length. One with a capacity is conditioned on it.
    """
    spec: Jackson = model.spec
    eta, marginals = traffic.traffic(spec), []
    if eta is None:
        return None
    for j, node in enumerate(spec.queues.values()):
        if structure.frozen[j] or eta[j] == 0:
            length = start.lengths[j] if structure.frozen[j] else 0
            marginals.append((np.arange(tops[j] + 1) == length).astype(float))
        elif (marginal := node_law(node, eta[j], int(tops[j]))) is None:
            return None
        else:
            marginals.append(marginal)
    return ProductForm(marginals, traffic.long_run_of(_reduced(spec, eta), start.environment))


def node_law(node: Node, eta: float, top: int) -> Floats | None:
    """xi(0), ..., xi(top); None if its sum diverges."""
    load = node.load(0)
    if node.servers is None and node.capacity is None and load.slope > 0:
        n, mean = np.arange(top + 1), eta / load.slope
        return np.exp(n * np.log(mean) - mean - gammaln(n + 1))
    ratio = eta / load.table[-1] if load.table[-1] else np.inf
    # A capacity so far out that the tail past it underflows is as good as none.
    last = node.capacity
    if last is None or (ratio < 1 and (last - max(top, len(load.table))) * np.log(ratio) < -800):
        last = None
    rates = load.at(np.arange(1, max(top, len(load.table)) + 1 if last is None else last + 1))
    if (last is None and ratio >= 1) or not (rates > 0).all():
        return None
    weights = np.append(0.0, np.cumsum(np.log(eta / rates)))
    tail = weights[-1] + np.log(ratio / (1 - ratio)) if last is None else -np.inf
    return np.exp(weights - logsumexp([logsumexp(weights), tail]))[: top + 1]


def _reduced(spec: Jackson, eta: Floats) -> Floats:
    """Q_red off its diagonal: V, plus the switches that departures cause."""
    rates, states, queues = traffic.switch_rates(spec), list(spec.regimes), list(spec.queues)
    for k, (state, regime) in enumerate(spec.regimes.items()):
        departures = eta * spec.speeds(state) * spec.rerouted(state)[0][1:, 0]
        for queue, shares in regime.on_departure.items():
            for target, share in shares.items():
                rates[k, states.index(target)] += departures[queues.index(queue)] * share
    return rates


def binomial_moments(model: Model, start: State, structure: Structure, order: int) -> Floats:
    """E C(n_j, r) for each node j and r up to `order`, for a network that has the form."""
    spec: Jackson = model.spec
    eta, orders = traffic.traffic(spec), np.arange(order + 1)
    assert eta is not None
    moments = np.empty((len(eta), order + 1))
    for j, node in enumerate(spec.queues.values()):
        load = node.load(0)
        if structure.frozen[j] or eta[j] == 0:
            moments[j] = comb(start.lengths[j] if structure.frozen[j] else 0, orders)
        elif node.servers is None:
            moments[j] = np.cumprod(np.append(1.0, eta[j] / load.slope / orders[1:]))
        else:
            moments[j] = _geometric_moments(node, eta[j], orders)
    return moments


def _geometric_moments(node: Node, eta: float, orders: Ints) -> Floats:
    """Past the last listed rate the law is geometric, and Vandermonde's identity sums it."""
    rates = node.load(0).table
    law, odds = node_law(node, eta, len(rates)), eta / (rates[-1] - eta)
    if law is None:
        raise InputError(
            "a node stops serving at some length, so its law has no closed form; use solve"
        )
    tail = np.convolve(comb(len(rates) + 1, orders), odds ** (orders + 1.0))[: len(orders)]
    return law @ comb(np.arange(len(law))[:, None], orders) + law[-1] * tail
