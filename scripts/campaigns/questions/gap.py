"""Models whose gap is decided far out, and matrices whose eigenvalues are ill-conditioned."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import mpmath
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq, minimize_scalar

import sparsenet as sn
from campaigns.questions.case import Case, Number, family

Rng = np.random.Generator


def edge_of(up: float, down: float) -> float:
    """(sqrt(down) - sqrt(up))^2, with no cancellation."""
    return ((down - up) / (math.sqrt(down) + math.sqrt(up))) ** 2


def birth_death_gap(up: Callable[[int], float], down: Callable[[int], float], last: int) -> float:
    """The gap of a birth-death chain whose rates are constant from the length `last` on.

    The differences of an eigenfunction satisfy a tridiagonal equation. A rate s is below the
    spectrum if the pivots of that matrix less s stay positive, for ever.
    """
    ups = [up(n) for n in range(last + 1)]
    downs = [down(n + 1) for n in range(last + 1)]

    def is_below(s: float) -> bool:
        share = 1.0
        for birth, death in zip(ups, downs, strict=True):
            rest = birth * share - s
            if death + rest <= 0:
                return False
            share = rest / (death + rest)
        middle = (birth + death - s) / 2
        return death + rest >= middle - math.sqrt(max(middle**2 - birth * death, 0))

    high = edge_of(ups[-1], downs[-1])
    low = 1e-100 * high
    if is_below(high):
        return high
    for _ in range(62):
        s = math.sqrt(low * high)
        if is_below(s):
            low = s
        else:
            high = s
    return low


def _of_model(model: sn.Model, gap: float, noise: float = 1e-12) -> Case:
    """`noise` is the relative error of the true gap."""

    def claims(found: Any) -> Iterator[Number]:
        yield Number("gap", found.gap, found.gap_error, gap, noise=noise * gap)
        yield Number("first", -found.eigenvalues[0].real, found.errors[0], gap, noise=noise * gap)
        time = found.relaxation_time
        if gap:
            yield Number("time", time, found.relaxation_time_error, 1 / gap, noise=noise / gap)

    return Case(lambda: sn.spectral_gap(model, threads=1), claims)


def _queue(unit: float, up: object, down: object, *more: dict[str, Any]) -> sn.Model:
    events = [
        {"rate": f"{unit!r} * ({up})", "change": {"n": 1}},
        {"rate": f"{unit!r} * ({down})", "change": {"n": -1}},
    ]
    return sn.events(variables={"n": {}}, events=[*events, *more])


@family("gap")
def beside_a_switch(rng: Rng, unit: float) -> Case:
    """M/M/c beside an environment whose own gap is close to the queue's."""
    servers = int(rng.choice([1, 1, 2, 5, 30]))
    arrival = servers * (1 - 10 ** rng.uniform(-3, -0.05))
    queue = birth_death_gap(lambda n: arrival, lambda n: min(n, servers), servers)
    switch = queue * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -0.3))
    model = sn.jackson(
        queues={"a": {"arrival": arrival * unit, "service": unit, "servers": servers}},
        environment={
            "day": {"switch": {"night": 0.3 * switch * unit}},
            "night": {"switch": {"day": 0.7 * switch * unit}},
        },
    )
    return _of_model(model, unit * min(queue, switch))


@family("gap")
def far_stretch(rng: Rng, unit: float) -> Case:
    """A stretch of slow service, or a second well, where the stationary law has next to no mass."""
    first = int(10 ** rng.uniform(1, 3))
    last = first + int(rng.integers(1, 40))
    usual, beyond = rng.uniform(1.3, 4, 2).tolist()
    slow = rng.uniform(0.3, 1.5)
    down = f"{usual} if n < {first} else ({slow} if n < {last} else {beyond})"
    gap = birth_death_gap(
        lambda n: 1.0, lambda n: usual if n < first else (slow if n < last else beyond), last
    )
    return _of_model(_queue(unit, 1, down), unit * gap)


@family("gap")
def slow_tail(rng: Rng, unit: float) -> Case:
    """Service that falls to its limit only far out, and from above, so that the edge is the gap; or
    that falls to the rate of arrivals, so that the gap is 0."""
    limit = 1 + 10 ** rng.uniform(-2, 0.3)
    far = round(10 ** rng.uniform(1, 8))
    if rng.random() < 0.2:
        return _of_model(
            _queue(unit, 1, f"1 + {rng.uniform(1.5, 9)} / n ** {rng.choice([0.5, 1])}"), 0
        )
    extra = rng.choice([f"3 * (n < {far})", f"2 * exp(-n / {far})", f"{far} / ({far} + n)"])
    return _of_model(
        _queue(unit, 1, f"{limit} + {extra}"), unit * edge_of(1, limit), 1e-13 / (limit - 1)
    )


@family("gap")
def narrow_dip(rng: Rng, unit: float) -> Case:
    """A smooth dip in the service rate, which a geometric grid of lengths steps over."""
    centre = int(rng.integers(100, 1500))
    width = rng.uniform(0.5, 6)
    depth = rng.uniform(0.05, 1.5)
    down = f"2 - {depth} * exp(-((n - {centre}) / {width}) ** 2)"
    gap = birth_death_gap(
        lambda n: 1.0, lambda n: 2 - depth * math.exp(-(((n - centre) / width) ** 2)), centre + 60
    )
    return _of_model(_queue(unit, 1, down), unit * gap)


@family("gap")
def batches_and_phases(rng: Rng, unit: float) -> Case:
    """M/E_k/1, or the queue with batches of k that counts its phases. Neither is reversible. The
    gap of both is the branch point of the busy period's transform."""
    k = int(rng.integers(2, 7))
    load = rng.uniform(0.1, 0.98)
    z = brentq(lambda z: load * z ** (k + 1) - 1, 1, 100, xtol=1e-15)
    gap = -(load * (z**k - 1) + k * (1 / z - 1))
    if rng.random() < 0.5:
        model = _queue(unit, 0, k, {"rate": load * unit, "change": {"n": k}})
    else:
        service = {"erlang": k, "mean": 1 / unit}
        model = sn.network(queues={"a": {"arrival": load * unit, "service": service}})
    return _of_model(model, unit * gap, 1e-10)


@family("gap")
def two_in_series(rng: Rng, unit: float) -> Case:
    """Two single servers in series relax as the slower does alone. A first queue with several
    servers and a much faster second has the first's isolated eigenvalue."""
    first, second = rng.uniform(1.2, 5, 2).tolist()
    servers = 1
    if rng.random() < 0.3:
        servers = 4
        first = rng.uniform(0.7, 1)
        second = rng.uniform(8, 12)
    own = birth_death_gap(lambda n: 1.0, lambda n: first * min(n, servers), servers)
    head = {"arrival": unit, "service": first * unit, "servers": servers, "routes": {"b": 1}}
    model = sn.jackson(queues={"a": head, "b": {"service": second * unit}})
    return _of_model(model, unit * min(own, edge_of(1, second)))


@family("gap")
def infinite_servers(rng: Rng, unit: float) -> Case:
    """Thousands of customers, served at rates that an environment switches. Half the cases hide
    that the rates are linear behind a bound that is never reached in doubles."""
    slow, there, back = (10 ** rng.uniform(-3, 0, 3)).tolist()
    is_hidden = rng.random() < 0.5
    arrival = rng.uniform(0.1, 10) * slow if is_hidden else 10 ** rng.uniform(0, 4)
    count = "min(n, 1e18)" if is_hidden else "n"
    events = [
        {"rate": arrival * unit, "change": {"n": 1}},
        {"rate": f"{unit!r} * {count} * (1 if up else {slow})", "change": {"n": -1}},
        {"rate": there * unit, "change": {"up": -1}},
        {"rate": back * unit, "change": {"up": 1}},
    ]
    model = sn.events(variables={"n": {}, "up": {"max": 1}}, events=events)
    trace = 1 + there + slow + back
    determinant = slow + back + there * slow
    customer = 2 * determinant / (trace + math.sqrt(trace**2 - 4 * determinant))
    return _of_model(model, unit * min(customer, there + back), 1e-11)


@family("gap")
def random_phases(rng: Rng, unit: float) -> Case:
    """Three phases with random steps, and other rates at the first levels. The truth is the edge,
    unless a long box that kills its exits has an eigenvalue well below it."""
    while True:
        rates = 10 ** rng.uniform(-1.5, 0.5, (4, 3, 3)) * (rng.random((4, 3, 3)) < 0.4)
        rates[0] += np.diag(rng.uniform(1, 4, 3))
        rates[1] += np.roll(np.eye(3), 1, axis=1) * 10 ** rng.uniform(-1.5, 0)
        rates[2] += 0.1 * np.eye(3)
        low = np.where(np.arange(150) < rng.integers(1, 6), 10 ** rng.uniform(-1, 1), 1.0)
        truth = _gap_of_phases(rates, low)
        if truth:
            break
    speed = f"({low[0]} if n < {(low != 1).sum()} else 1)"
    events = [
        {
            "rate": f"{rates[k, i, j] * unit} * {speed if k < 2 else 1}",
            "when": f"p == {i}",
            "change": {"n": k - 1},
            "set": {"p": j},
        }
        for k, i, j in np.argwhere(rates).tolist()
    ]
    model = sn.events(variables={"n": {}, "p": {"max": 2}}, events=events)
    return _of_model(model, unit * truth, 1e-9)


def _gap_of_phases(rates: np.ndarray, low: np.ndarray) -> float | None:
    """The gap for rates[step + 1, from, to], with the steps -1 and 0 `low` times as fast at each
    level. None if the queue is nearly unstable, or an eigenvalue too near the edge to tell."""

    def root(theta: float) -> float:
        tilted = np.tensordot(np.exp(theta * np.arange(-1, 3)), rates, 1)
        return np.linalg.eigvals(tilted - np.diag(rates.sum(axis=(0, 2)))).real.max()

    best = minimize_scalar(root, bounds=(-1, 3), options={"xatol": 1e-9})
    if best.x < 0.15:
        return None
    decays = []
    for size in (100, 150):
        speeds = [low[:size] * (np.arange(size) > 0), low[:size], np.ones(size), np.ones(size)]
        matrix = np.zeros((3 * size, 3 * size))
        for step, speed, own in zip(range(-1, 3), speeds, rates, strict=True):
            matrix += np.kron(speed[:, None] * np.eye(size, k=step), own) * np.exp(best.x * step)
            matrix -= np.diag(np.kron(speed, own.sum(axis=1)))
        decays.append(np.sort(-np.linalg.eigvals(matrix).real)[1])
    if abs(decays[0] - decays[1]) < 1e-10 * decays[1]:
        return float(decays[1])
    # With no eigenvalue below or near it, the edge is approached as 1 / size^2.
    ratio = (decays[0] + best.fun) / (decays[1] + best.fun)
    return float(-best.fun) if decays[1] > -best.fun and 1.9 < ratio < 2.6 else None


@family("gap")
def impatient_customers(rng: Rng, unit: float) -> Case:
    """M/M/c with slow abandonment, or with discouraged arrivals, perhaps overloaded without it."""
    servers = int(rng.integers(1, 30))
    arrival = servers * rng.uniform(0.5, 1.5)
    weak = 10 ** rng.uniform(-2.5, 0)
    if rng.random() < 0.5:
        model = _queue(unit, arrival, f"min(n, {servers}) + {weak} * max(n - {servers}, 0)")
        gap = birth_death_gap(
            lambda n: arrival, lambda n: min(n, servers) + weak * max(n - servers, 0), 8000
        )
    else:
        model = _queue(unit, f"{arrival} / (1 + {weak} * n)", f"min(n, {servers})")
        gap = birth_death_gap(lambda n: arrival / (1 + weak * n), lambda n: min(n, servers), 2000)
    return _of_model(model, unit * gap)


@family("gap")
def coupled_queues(rng: Rng, unit: float) -> Case:
    """Two queues, each with its own far change of speed, that one idle event seems to link."""
    gaps = []
    events = [{"rate": f"{unit} * (b < 0)", "change": {"a": 1}}]
    for name in "ab":
        near, far = rng.uniform(1.5, 5, 2).tolist()
        at = int(rng.integers(2, 25))
        gaps.append(birth_death_gap(lambda n: 1, partial(_switching, near, far, at), at))
        events.append({"rate": unit, "change": {name: 1}})
        service = f"{unit} * ({near} if {name} < {at} else {far})"
        events.append({"rate": service, "change": {name: -1}})
    return _of_model(sn.events(variables={"a": {}, "b": {}}, events=events), unit * min(gaps))


def _switching(near: float, far: float, at: int, length: int) -> float:
    return near if length < at else far


def _of_matrix(
    rng: Rng, rates: Any, values: Sequence[complex], unit: float, noise: float = 0.0
) -> Case:
    """The chain with these rates and nonzero eigenvalues, shuffled; one time in three uniformized
    into discrete time. `noise` is the relative error of the eigenvalues."""
    rates = sp.csr_array(rates)
    order = rng.permutation(rates.shape[0])
    rates = rates[order][:, order]
    exits = rates.sum(axis=1)
    is_discrete = rng.random() < 1 / 3
    scale = 2.0 ** -math.ceil(math.log2(exits.max())) if is_discrete else unit
    matrix = scale * rates + sp.diags_array(is_discrete - scale * exits)
    scaled = scale * np.array(values, complex)
    decays = np.sort(-scaled.real)

    def claims(found: Any) -> Iterator[Number]:
        yield Number("gap", found.gap, found.gap_error, decays[0], noise=noise * decays[0])
        for k, (value, error) in enumerate(zip(found.eigenvalues, found.errors, strict=True)):
            twin = scaled[np.abs(scaled - value).argmin()]
            own = noise * abs(twin)
            yield Number(f"real {k}", -value.real, error, -twin.real, noise=own)
            yield Number(
                f"imaginary {k}", value.imag, error, twin.imag, noise=own + 1e-15 * abs(twin)
            )
        rate = decays[0]
        if is_discrete:
            rate = ((-2 * scaled.real - np.abs(scaled) ** 2) / (1 + np.abs(1 + scaled))).min()
            own = (noise + 1e-15) * np.abs(scaled).max() if rate < decays[0] / 2 else noise * rate
            yield Number("absolute", found.absolute_gap, found.absolute_gap_error, rate, noise=own)
        if rate >= decays[0] / 2:
            error = found.relaxation_time_error
            yield Number("time", found.relaxation_time, error, 1 / rate, noise=noise / rate)

    kind = "discrete" if is_discrete else "continuous"
    return Case(lambda: sn.spectral_gap(matrix, chain=kind, threads=1), claims)


def _line(size: int, up: float, down: float) -> tuple[Any, list[complex]]:
    """M/M/1/K and its nonzero eigenvalues."""
    rates = sp.diags_array([up, down], offsets=[1, -1], shape=(size, size))
    bends = 4 * math.sqrt(up * down) * np.sin(np.pi * np.arange(1, size) / (2 * size)) ** 2
    return rates, list(-edge_of(up, down) - bends)


def _ring(size: int, forward: float, back: float) -> tuple[Any, list[complex]]:
    step = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)
    angles = 2 * np.pi * np.arange(1, size) / size
    real = -2 * (forward + back) * np.sin(angles / 2) ** 2
    return forward * step + back * step.T, list(real + 1j * (forward - back) * np.sin(angles))


@family("gap")
def long_lines_and_rings(rng: Rng, unit: float) -> Case:
    """M/M/1/K with a long buffer, a one-way ring, or the two side by side."""
    shape = rng.choice(["line", "ring", "both"])
    up, down, turn = (10 ** rng.uniform(-1, 1, 3)).tolist()
    if shape == "line":
        return _of_matrix(rng, *_line(int(rng.integers(50, 2500)), up, down), unit)
    if shape == "ring":
        ring = _ring(int(rng.choice([7, 50, 201, 900])), up, float(rng.choice([0, down])))
        return _of_matrix(rng, *ring, unit)
    line, first = _line(int(rng.choice([10, 30, 250, 400])), up, down)
    ring, second = _ring(int(rng.integers(3, 8)), turn, 0)
    values = np.add.outer([0, *first], [0, *second]).ravel()[1:]
    return _of_matrix(rng, sp.kronsum(line, ring), list(values), unit)


@family("gap")
def rotating_beside_a_crowd(rng: Rng, unit: float) -> Case:
    """A ring beside a long queue, whose eigenvalue is further from 0 than the queue's crowd of
    slowest ones, and about as slow or slower."""
    line, first = _line(int(rng.integers(70, 200)), 1.0, 10 ** rng.uniform(-0.7, 0.7))
    size = int(rng.integers(9, 14)) if len(first) < 150 else int(rng.integers(4, 9))
    modulus = -first[0].real * (1 + 10 ** rng.uniform(-2.5, 0.5))
    ring, second = _ring(size, modulus / (2 * math.sin(math.pi / size)), 0)
    values = np.add.outer([0, *first], [0, *second]).ravel()[1:]
    return _of_matrix(rng, sp.kronsum(line, ring), list(values), unit)


@family("gap")
def one_way_paths(rng: Rng, unit: float) -> Case:
    """A path, or M/M/1/K, that is reset to its start from every state. That moves each nonzero
    eigenvalue by the rate of the reset. The path's are all one defective eigenvalue."""
    reset = 10 ** rng.uniform(-3, 0)
    size = int(rng.choice([3, 10, 40, 150, 1000]))
    back = 0.0 if rng.random() < 0.15 else 10 ** rng.uniform(-1, 1)
    rates, values = _line(size, 1.0, back)
    resets = sp.coo_array(
        (np.full(size - 1, reset), (range(1, size), [0] * (size - 1))), rates.shape
    )
    case = _of_matrix(rng, rates + resets, [value - reset for value in values], unit, 1e-14)
    # Against the drift, rounding one rate moves the eigenvalues by up to back^(-size / 2) as much.
    return replace(case, has_answer=back > 0 and -size / 2 * math.log10(back) < 4)


@family("gap")
def stiff_cycles(rng: Rng, unit: float) -> Case:
    """A few states with one-way rates over many orders of magnitude, or nearly defective ones."""
    size = int(rng.integers(3, 9))
    if rng.random() < 0.3:
        rates = np.eye(size, k=1)
        rates[-1, 0] = 10 ** rng.uniform(-14, -2)
    else:
        links = np.roll(np.eye(size), 1, axis=1) + (rng.random((size, size)) < 0.2)
        rates = links * 10 ** rng.uniform(-rng.choice([2, 10, 25]), 0, (size, size))
        np.fill_diagonal(rates, 0)
    with mpmath.workdps(90):
        matrix = mpmath.matrix(rates.tolist())
        for i in range(size):
            matrix[i, i] = -mpmath.fsum(rates[i].tolist())
        values = sorted(map(complex, mpmath.eig(matrix, right=False)), key=abs)[1:]
    return _of_matrix(rng, rates, values, unit)
