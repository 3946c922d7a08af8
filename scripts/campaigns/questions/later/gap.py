"""Gaps that are known through a structure which the model's tables do not show."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import mpmath
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, Verdict, family
from campaigns.questions.gap import birth_death_gap, edge_of

Rng = np.random.Generator
# The relative change of a true eigenvalue that the rounding of the rates may cause.
ROUNDING = 2e-12


def _spread(rng: Rng, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(math.exp(rng.uniform(math.log(low), math.log(high))))


def _eigenvalues(rates: np.ndarray, killing: Iterable[Any], digits: int = 90) -> list[complex]:
    """The eigenvalues, slowest first, of a small chain that is killed at these rates."""
    with mpmath.workdps(digits):
        matrix = mpmath.matrix(rates.tolist())
        for state, rate in enumerate(killing):
            matrix[state, state] = 0
            matrix[state, state] = -mpmath.fsum(matrix[state, :]) - rate
        values = [matrix[0, 0]] if len(rates) == 1 else mpmath.eig(matrix, right=False)
        return sorted((complex(value) for value in values), key=lambda value: -value.real)


def _nonzero_eigenvalues(rates: np.ndarray) -> list[complex]:
    return _eigenvalues(rates, [0] * len(rates))[1:]


def _claims(
    found: Any,
    gap: float,
    spectrum: Any = (),
    absolute_gap: float | None = None,
    noise: float = ROUNDING,
) -> Iterator[Claim]:
    """`spectrum`, if it is given, has at least the four slowest nonzero eigenvalues. `noise` is the
    relative error of the true gaps."""
    yield Number("gap", found.gap, found.gap_error, gap, noise=noise * gap, rtol=1e-6)
    rate = gap
    if absolute_gap is not None:
        rate = absolute_gap
        error = found.absolute_gap_error
        yield Number("absolute gap", found.absolute_gap, error, rate, noise=noise * rate)
    time = 1 / rate if rate else math.inf
    error = found.relaxation_time_error
    yield Number("time", found.relaxation_time, error, time, noise=noise / (rate or math.inf))
    if not len(spectrum):
        return
    true = np.asarray(spectrum, dtype=complex)
    listed = np.asarray(found.eigenvalues, dtype=complex)
    for value, error in zip(listed, found.errors, strict=True):
        distance = float(np.abs(true - value).min())
        yield Number(f"distance from {value}", 0.0, error, distance, noise=ROUNDING * abs(value))
    slower = true[true.real > listed[-1].real * (1 - 1e-5)]
    both_signs = np.concatenate([listed, listed.conj()])
    skipped = [value for value in slower if np.abs(both_signs - value).min() > 1e-5 * abs(value)]
    yield Verdict("skipped", skipped[:1], [])


def _sums(values: Sequence[complex], most: int) -> list[complex]:
    """The sums of 1 to `most` of the values, which may repeat."""
    choices = (itertools.combinations_with_replacement(values, k + 1) for k in range(most))
    return [sum(choice) for choice in itertools.chain.from_iterable(choices)]


def _environment(rng: Rng, unit: float, low: float, high: float) -> np.ndarray:
    """The rates of a cycle of two to four states, with perhaps one step back."""
    size = int(rng.integers(2, 5))
    scale = unit * _spread(rng, low, high)
    rates = np.zeros((size, size))
    for state in range(size):
        rates[state, (state + 1) % size] = scale * _spread(rng, 0.2, 5)
    if rng.random() < 0.5:
        rates[1, 0] += scale * _spread(rng, 0.1, 10)
    return rates


def _switches(row: np.ndarray) -> dict[str, float]:
    return {f"e{state}": float(rate) for state, rate in enumerate(row) if rate}


@family("gap")
def independent_customers(rng: Rng, unit: float) -> Case:
    """Customers go round a ring of infinite-server nodes, open or closed. The eigenvalues are sums
    of one customer's, which rotate. A slow node that nobody visits has no part in them."""
    kind = str(rng.choice(["jackson", "network", "closed", "common-inputs"]))
    size = 3 if kind == "closed" else int(rng.integers(2, 4))
    rates = [unit * _spread(rng, 0.1, 10) for _ in range(size)]
    stages = [1] * size
    if kind in ("network", "common-inputs"):
        stages[0] = int(rng.integers(1, 4))
    back = 1.0 if kind == "closed" else float(rng.choice([0, 0.25, 0.875, 1 - 2.0**-12]))
    steps = np.repeat(rates, stages)
    moves = np.diag(steps[:-1], 1)
    moves[-1, 0] = steps[-1] * back
    single = _eigenvalues(moves, [0.0] * (len(steps) - 1) + [steps[-1] * (1 - back)])
    queues: dict[str, dict[str, Any]] = {}
    for node in range(size):
        service = {"erlang": stages[node], "rate": rates[node]} if stages[node] > 1 else rates[node]
        onward = 1.0 if node + 1 < size else back
        queues[f"q{node}"] = {"service": service, "routes": {f"q{(node + 1) % size}": onward}}
        if kind != "common-inputs":
            queues[f"q{node}"]["servers"] = "inf"
    tables: dict[str, Any] = {"kind": kind, "queues": queues}
    arrival = unit * _spread(rng, 0.1, 100)
    spectrum = _sums(single, 4)
    if kind == "closed":
        population = int(_spread(rng, 4, 90))
        tables |= {"kind": "network", "classes": {"jobs": {"population": population}}}
        spectrum = _sums(single[1:], 4)
    elif kind == "common-inputs":
        phases = int(rng.integers(2, 6))
        renewal = {"erlang": phases, "rate": arrival}
        tables["inputs"] = {"source": {"interarrival": renewal, "into": {"q0": 2, "q1": 1}}}
        outside = _nonzero_eigenvalues(arrival * np.roll(np.eye(phases), 1, axis=1))
        spectrum += [own + other for own in [0, *spectrum] for other in outside]
    else:
        queues["q0"]["arrival"] = arrival
        if kind == "jackson" and rng.random() < 0.5:
            queues["spare"] = {"service": unit * 1e-6, "servers": "inf", "routes": {"q0": 1}}
    model = sn.from_dict(tables)
    gap = -max(value.real for value in spectrum)
    return Case(lambda: sn.spectral_gap(model), lambda found: _claims(found, gap, spectrum))


@family("gap")
def common_clock(rng: Rng, unit: float) -> Case:
    """An environment with generator G sets the speed D of arrivals and services alike, and may stop
    them. Each point -x of the plain queue's spectrum becomes the eigenvalues of G - x D."""
    switches = _environment(rng, unit, 1e-3, 1e3)
    speeds = [1.0] + [float(rng.choice([0, 0.01, 0.3, 0.9])) for _ in switches[1:]]
    servers = int(rng.choice([1, 1, 2, 5, 30]))
    service = unit * _spread(rng, 0.3, 3)
    arrival = servers * service * float(rng.choice([0.02, 0.3, 0.7, 0.95]) * rng.uniform(0.9, 1.04))
    plain = birth_death_gap(lambda n: arrival, lambda n: min(n, servers) * service, servers + 1)
    queues: dict[str, Any] = {"a": {"arrival": arrival, "service": service, "servers": servers}}
    if servers == 1 and rng.random() < 0.5:
        second = arrival * rng.uniform(1.5, 6)
        queues["a"]["routes"] = {"b": 1}
        queues["b"] = {"service": second}
        plain = min(plain, edge_of(arrival, second))
    environment = {
        f"e{state}": {
            "speed": dict.fromkeys(queues, speed),
            "arrival": {"a": arrival * speed},
            "switch": _switches(switches[state]),
        }
        for state, speed in enumerate(speeds)
    }
    model = sn.jackson(queues=queues, environment=environment, rerouting="custom")
    slowed = _eigenvalues(switches, [plain * speed for speed in speeds])[0]
    gap = -max(slowed.real, _nonzero_eigenvalues(switches)[0].real)
    return Case(lambda: sn.spectral_gap(model), lambda found: _claims(found, gap))


@family("gap")
def setup_times(rng: Rng, unit: float) -> Case:
    """A server is switched off when idle, and takes an Erlang time to start. Far out the setup is
    never entered again, so the Perron root is the greater of two, and may be least at their kink.

    With z the busy period's transform and w = mu (1/z - 1), the point s = lam (z - 1) + w is an
    eigenvalue if a whole cycle's transform, lam z / (lam + s) (alpha / (alpha + w))^k, is 1.
    """
    mu = _spread(rng, 0.3, 3)
    lam = mu * rng.uniform(0.05, 0.9)
    alpha = mu * _spread(rng, 0.003, 3)
    stages = int(rng.choice([1, 1, 2, 4]))
    best = math.sqrt(mu / lam)
    gap = edge_of(lam, mu)
    if alpha < mu and mu / (mu - alpha) < best:
        best = mu / (mu - alpha)
        gap = alpha * (1 - lam / (mu - alpha))
    z = np.polynomial.Polynomial([0, 1])
    cycle = (lam * z**2 + mu - mu * z) * (alpha * z + mu - mu * z) ** stages
    for root in (cycle - lam * alpha**stages * z ** (stages + 2)).roots():
        rate = -(lam * (root - 1) + mu * (1 / root - 1)).real
        if abs(root) < best and abs(root - 1) > alpha / mu / 10 and rate < gap:
            return setup_times(rng, unit)  # The roots have too few digits to serve as a truth.
    ready = f"stage == {stages}"
    events = [
        {"rate": lam * unit, "change": {"n": 1}},
        {"rate": alpha * unit, "when": "n > 0", "change": {"stage": 1}},
        {"rate": mu * unit, "when": f"{ready} and n > 1", "change": {"n": -1}},
        {"rate": mu * unit, "when": f"{ready} and n == 1", "set": {"n": 0, "stage": 0}},
    ]
    model = sn.events(variables={"n": {}, "stage": {"max": stages}}, events=events)
    return Case(lambda: sn.spectral_gap(model), lambda found: _claims(found, gap * unit))


def _killed_pair(outside: Any, service: Any, routes: Any, loads: Any, size: int) -> float:
    """The second least decay rate of two linked servers that are killed when a queue reaches
    `size`. The generator is scaled by the root of the product form."""
    rises = [scipy.sparse.eye_array(size, k=1) / math.sqrt(load) for load in loads]
    falls = [scipy.sparse.eye_array(size, k=-1) * math.sqrt(load) for load in loads]
    busy = scipy.sparse.diags_array(np.minimum(np.arange(size), 1.0))
    own = [
        outside[k] * (rises[k] - scipy.sparse.eye_array(size))
        + service[k] * ((1 - routes[k]) * falls[k] - busy)
        for k in range(2)
    ]
    matrix = scipy.sparse.kronsum(own[1], own[0])
    matrix += service[0] * routes[0] * scipy.sparse.kron(falls[0], rises[1])
    matrix += service[1] * routes[1] * scipy.sparse.kron(rises[0], falls[1])
    start = np.ones(size**2)
    values, _ = scipy.sparse.linalg.eigs(matrix.tocsc(), 2, sigma=1e-4, v0=start, tol=1e-10)
    return float(-values.real.min())


@family("gap")
def feedback_pair(rng: Rng, unit: float) -> Case:
    """Two single servers feed each other. A node with traffic nu, whose customers come back with
    chance r, decays at the rate (1 - r) (sqrt(mu) - sqrt(nu))^2: the other node is a mere delay.
    If the two rates are close, an eigenvalue may lie below both; long boxes then give the truth."""
    back = float(rng.choice([0.125, 0.5, 0.75]))
    there = float(rng.choice([0.125, 0.5, 0.875, 1]))
    outside = np.array([_spread(rng, 0.3, 3), rng.choice([0, 1]) * _spread(rng, 0.1, 3)])
    traffic = (outside + outside[::-1] * [back, there]) / (1 - there * back)
    service = traffic / [rng.uniform(0.1, 0.9), rng.uniform(0.05, 0.7)]
    gap = (1 - there * back) * min(map(edge_of, traffic, service))
    pair = (outside, service, (there, back), traffic / service)
    noise = ROUNDING
    short = _killed_pair(*pair, 64)
    if short < gap:
        gap = _killed_pair(*pair, 160)
        noise += abs(short / gap - 1)
    elif _killed_pair(*pair, 32) - gap > 4 * (short - gap):
        # Boxes near an edge as 1 / size^2. These are faster, so they may end a little below it.
        noise += short / gap - 1
    outside = outside * unit
    service = service * unit
    gap *= unit
    queues = {
        "a": {"arrival": outside[0], "service": service[0], "routes": {"b": there}},
        "b": {"arrival": outside[1], "service": service[1], "routes": {"a": back}},
    }
    model = sn.from_dict({"kind": str(rng.choice(["jackson", "network"])), "queues": queues})
    return Case(lambda: sn.spectral_gap(model), lambda found: _claims(found, gap, noise=noise))


def _birth_death_rates(up: Sequence[float], down: Sequence[float], count: int) -> list[float]:
    """The `count` least nonzero decay rates, for the rates up[n] from n and down[n] back to n.

    The pivots of the shifted generator count the eigenvalues below the shift. In this differential
    form they keep their relative accuracy.
    """

    def below(shift: float) -> int:
        negative = 0
        excess = -shift
        for birth, death in zip(up, down, strict=True):
            pivot = (birth + excess) or 1e-300
            negative += pivot < 0
            excess = death * excess / pivot - shift
        return negative + (excess < 0)

    rates = []
    for index in range(count):
        low = 1e-140 * max(up)
        high = 4 * max(*up, *down)
        for _ in range(62):
            middle = math.sqrt(low) * math.sqrt(high)
            if below(middle) > index + 1:
                high = middle
            else:
                low = middle
        rates.append(high)
    return rates


@family("gap")
def thrashing_server(rng: Rng, unit: float) -> Case:
    """A server slows down under a long queue, so a finite buffer or a box has two wells. A common
    clock, as above, hides that it is a birth-death chain."""
    size = int(_spread(rng, 30, 500))
    knee = int(size * rng.uniform(0.3, 0.7))
    depth = _spread(rng, 2, 100)
    fast = unit * math.exp(min(depth / knee, 2))
    slow = unit * math.exp(-min(depth * rng.uniform(0.5, 2) / (size - knee), 2))
    switches = _environment(rng, unit, 1e-3, 10)
    speeds = [1.0] + [float(rng.choice([0, 0.25, 0.5, 2])) for _ in switches[1:]]
    speed = " + ".join(f"{value} * (e == {state})" for state, value in enumerate(speeds))
    events: list[dict[str, Any]] = [
        {"rate": f"{unit!r} * ({speed})", "change": {"n": 1}},
        {"rate": f"({fast!r} if n <= {knee} else {slow!r}) * ({speed})", "change": {"n": -1}},
    ]
    for source, target in np.argwhere(switches).tolist():
        rate = switches[source, target]
        events.append({"rate": rate, "when": f"e == {source}", "set": {"e": target}})
    is_box = rng.random() < 0.5
    variables = {"n": {} if is_box else {"max": size}, "e": {"max": len(speeds) - 1}}
    model = sn.events(variables=variables, events=events)
    options = {"max_queue": {"n": size}} if is_box else {}
    spectrum = _nonzero_eigenvalues(switches)
    for rate in _birth_death_rates([unit] * size, [fast] * knee + [slow] * (size - knee), 4):
        spectrum += _eigenvalues(switches, [rate * value for value in speeds])
    gap = -max(value.real for value in spectrum)
    return Case(
        lambda: sn.spectral_gap(model, **options), lambda found: _claims(found, gap, spectrum)
    )


def _library(weights: np.ndarray) -> tuple[Any, list[complex]]:
    """The move-to-front rule, and its nonzero eigenvalues: minus the weight of any two or more."""
    books = range(len(weights))
    orders = {order: index for index, order in enumerate(itertools.permutations(books))}
    rates = scipy.sparse.dok_array((len(orders), len(orders)))
    for order, index in orders.items():
        for place in books[1:]:
            moved = (order[place], *order[:place], *order[place + 1 :])
            rates[index, orders[moved]] = weights[order[place]]
    subsets = (itertools.combinations(weights, size + 1) for size in books[1:])
    return rates.tocsr(), [-math.fsum(subset) for subset in itertools.chain(*subsets)]


def _torus(rng: Rng) -> tuple[Any, Any, float]:
    """A walk on a torus, its nonzero eigenvalues, and its absolute gap. It is nearly periodic: all
    steps but a rare one add 1 to the sum of the coordinates, modulo the period."""
    period = int(rng.choice([2, 3, 5]))
    rows, columns = (period * int(rng.integers(2, 60 // period)) for _ in range(2))
    rare = float(rng.choice([0, 2.0**-8, 2.0**-16, 2.0**-24]))
    share = int(rng.integers(1, 7)) / 16
    steps = {(1, 0): share, (0, 1): 0.5 - share, (1 - period, 0): 0.5 - rare, (1, period - 1): rare}
    states = np.arange(rows * columns).reshape(rows, columns)
    rates = scipy.sparse.csr_array((states.size, states.size))
    values = np.zeros(states.shape, dtype=complex)
    across, along = np.indices(states.shape)
    for (down, right), chance in steps.items():
        targets = np.roll(states, (-down, -right), axis=(0, 1)).ravel()
        entries = (np.full(states.size, chance), (states.ravel(), targets))
        rates = rates + scipy.sparse.csr_array(entries, shape=rates.shape)
        turns = (down * across * columns + right * along * rows) % states.size
        angle = 2 * np.pi * np.where(2 * turns > states.size, turns - states.size, turns)
        angle /= states.size
        values += chance * (1j * np.sin(angle) - 2 * np.sin(angle / 2) ** 2)
    rates.eliminate_zeros()
    # At the other roots of unity the modulus is within `rare` of 1, and needs more digits.
    with mpmath.workdps(40):
        nearest = abs(1 - rare + rare * mpmath.expjpi(mpmath.mpf(2) / period))
        rotating = float(1 - nearest)
    others = 1 - np.abs(1 + values.ravel()[1:])
    elsewhere = others[np.abs(others - rotating) > 1e-14]
    return rates, values.ravel()[1:], min(rotating, elsewhere.min())


@family("gap")
def shuffles_and_walks(rng: Rng, unit: float) -> Case:
    """Matrices with many equal eigenvalues, or whose absolute gap is set by an eigenvalue near
    another root of unity than 1."""
    if rng.random() < 0.5:
        least = float(rng.choice([0.5, 1e-3, 1e-9]))
        weights = np.array([_spread(rng, least, 1) for _ in range(rng.integers(4, 8))])
        rates, values = _library(weights / weights.sum())
        absolute_gap = -max(value.real for value in values)
    else:
        rates, values, absolute_gap = _torus(rng)
    is_discrete = rng.random() < 0.6
    scale = 1.0 if is_discrete else unit
    spectrum = scale * np.asarray(values, dtype=complex)
    gap = -float(spectrum.real.max())
    staying = np.maximum(1 - rates.sum(axis=1), 0) if is_discrete else -scale * rates.sum(axis=1)
    order = rng.permutation(rates.shape[0])
    matrix = (scale * rates + scipy.sparse.diags_array(staying)).tocsr()[order][:, order]
    chain = "discrete" if is_discrete else "continuous"
    return Case(
        lambda: sn.spectral_gap(matrix, chain=chain),
        lambda found: _claims(found, gap, spectrum, absolute_gap if is_discrete else None),
    )
