"""Derivatives in discrete time, of networks and by exponents, against differences in 90 digits."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Number, family

mp = mpmath.MPContext()
mp.dps = 90
STEP = mp.mpf(10) ** -30  # relative to the parameter

# Long-run figures by their keys in the result, such as ("queues", "a").
Figures = dict[tuple[str, ...], Any]


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(math.log(low), math.log(high))))


def _case(model: Any, values: dict[str, float], figures: Callable[..., Figures]) -> Case:
    """The derivatives by each of `values`, which `figures` takes as keywords."""
    at = {name: mp.mpf(value) for name, value in values.items()}

    def claims(result: Any) -> Iterator[Number]:
        for name, value in at.items():
            step = STEP * (abs(value) or 1)
            above = figures(**at | {name: value + step})
            below = figures(**at | {name: value - step})
            for keys in above:
                found = result.sensitivities[name]
                error = result.errors["sensitivities"][name]
                for key in keys:
                    found, error = found[key], error[key]
                truth = (above[keys] - below[keys]) / (2 * step)
                noise = abs(above[keys]) * STEP**2.5 / step
                label = f"d {'.'.join(keys)} / d {name}"
                yield Number(label, found, error, float(truth), noise=float(noise))

    return Case(lambda: sn.stationary(model, sensitivity=list(values)), claims)


def _normalised(weights: list[Any]) -> list[Any]:
    total = mp.fsum(weights)
    return [weight / total for weight in weights]


@family("sensitivity")
def slotted_aloha(rng: np.random.Generator, unit: float) -> Case:
    """A bistable PRISM dtmc, whose parameters are in powers, self-loops and rewards of actions."""
    size = int(rng.integers(5, 150))
    values = {"fresh": _spread(rng, 1e-4, 0.35), "retry": _spread(rng, 0.3 / size, 0.5)}
    price = _spread(rng, 1e-3, 1e3) * unit
    source = f"""dtmc
        const double fresh = {values["fresh"]!r};
        const double retry = {values["retry"]!r};
        formula silent = 0.875 * pow(1 - retry, n);  // an eighth of the slots have noise
        formula single = n * retry * pow(1 - retry, max(n - 1, 0));
        formula up = n < {size} ? fresh * (1 - silent) : 0;
        formula down = (1 - fresh) * single;
        module channel
            n : [0..{size}];
            [slot] true -> up : (n'=min(n + 1, {size})) + down : (n'=max(n - 1, 0))
                + (1 - up - down) : true;
        endmodule
        label "jammed" = n = {size};
        label "clear" = n = 0;
        rewards "sent" [slot] true : fresh * silent + down; endrewards
        rewards "energy" true : {price!r} * n * retry; endrewards
    """

    def figures(fresh: Any, retry: Any) -> Figures:
        silent = [(1 - retry) ** n for n in range(size + 1)]
        down = [(1 - fresh) * n * retry * silent[n - 1] for n in range(size + 1)]
        weights = [mp.one]
        for n in range(size):
            weights.append(weights[-1] * fresh * (1 - 0.875 * silent[n]) / down[n + 1])
        law = _normalised(weights)
        backlog = mp.fdot(law, range(size + 1))
        return {
            ("queues", "n"): backlog,
            ("measures", "labels.jammed"): law[-1],
            ("measures", "labels.clear"): law[0],
            ("measures", "rewards.sent"): 0.875 * fresh * mp.fdot(law, silent) + mp.fdot(law, down),
            ("measures", "rewards.energy"): price * retry * backlog,
        }

    return _case(sn.from_dict({"kind": "prism", "source": source}), values, figures)


@family("sensitivity")
def best_price(rng: np.random.Generator, unit: float) -> Case:
    """A Jackson line with rework, at the price that is best to a few digits or to all of them, so
    that the slope of the profit cancels. A common speed moves no mean length at all."""
    servers = int(rng.integers(1, 12))
    rework = 1 - _spread(rng, 1e-4, 0.9)
    elasticity = _spread(rng, 1e-3, 1e3)
    desk_rate = unit * _spread(rng, 1.1, 50) / servers / (1 - rework)
    till_rate = unit * _spread(rng, 1.5, 1e4)
    market = unit * _spread(rng, 1.1, 3)
    holding = unit / elasticity * _spread(rng, 1e-3, 1)

    def figures(price: Any, speed: Any) -> Figures:
        demand = speed * market * mp.exp(-elasticity * price)
        visits = demand / (1 - mp.mpf(rework))
        offered = visits / (speed * desk_rate)
        load = offered / servers
        terms = [offered**n / mp.factorial(n) for n in range(servers + 1)]
        busy = terms[-1] / (1 - load)
        waiting = busy / (mp.fsum(terms[:-1]) + busy) * load / (1 - load)
        till = demand / (speed * till_rate - demand)
        total = offered + waiting + till
        return {
            ("queues", "desk"): offered + waiting,
            ("queues", "till"): till,
            ("rates", "served"): demand,
            ("measures", "profit"): price * demand - holding * total,
            ("performance", "desk", "throughput"): visits,
            ("performance", "desk", "utilisation"): load,
            ("performance", "desk", "mean_wait"): waiting / visits,
            ("performance", "desk", "mean_response"): (offered + waiting) / visits,
            ("performance", "till", "mean_wait"): till / (speed * till_rate),
            ("system", "mean_response"): total / demand,
        }

    # A ternary search among the prices at which the demand is at most one unit.
    low, high = mp.log(market / unit) / elasticity, mp.mpf(9) / elasticity
    for _ in range(int(rng.integers(10, 95))):
        third = (high - low) / 3
        left, right = (figures(p, 1)["measures", "profit"] for p in (low + third, high - third))
        low, high = (low + third, high) if left < right else (low, high - third)
    values = {"price": float(high), "speed": 1.0}
    model = sn.jackson(
        parameters=values | {"demand": f"speed * {market!r} * exp(-{elasticity!r} * price)"},
        queues={
            "desk": {
                "arrival": "demand",
                "service": f"speed * {desk_rate!r}",
                "servers": servers,
                "routes": {"desk": rework, "till": 1 - rework},
            },
            "till": {"service": f"speed * {till_rate!r}"},
        },
        measures={"profit": f"price * demand - {holding!r} * (desk + till)"},
    )
    return _case(model, values, figures)


@family("sensitivity")
def saturated_terminals(rng: np.random.Generator, unit: float) -> Case:
    """Two closed classes at a shared processor, by mean value analysis. The shape of a service has
    no effect, and near saturation the time to think has almost none on the throughput."""
    people = {"web": int(rng.integers(1, 25)), "batch": int(rng.integers(1, 5))}
    web_rate = unit * _spread(rng, 0.1, 10)
    pause = unit * _spread(rng, 1e-3, 1e2)
    values = {
        "think": web_rate / people["web"] * _spread(rng, 0.02, 30),
        "work": _spread(rng, 1e-2, 1e2) / unit,
        "shape": _spread(rng, 1e-6, 0.45),
    }
    balanced = {
        "probabilities": ["shape", "1 - shape"],
        "rates": ["2 * shape / work", "2 * (1 - shape) / work"],
    }
    model = sn.network(
        parameters=values,
        classes={name: {"population": n, "start": "users"} for name, n in people.items()},
        queues={
            "users": {
                "servers": "inf",
                "service": {"web": "think", "batch": pause},
                "routes": {"cpu": 1},
            },
            "cpu": {
                "discipline": "ps",
                "service": {"web": web_rate, "batch": balanced},
                "routes": {"users": 1},
            },
        },
    )

    def figures(think: Any, work: Any, shape: Any) -> Figures:
        needs = (1 / mp.mpf(web_rate), work)
        away = (1 / think, 1 / mp.mpf(pause))
        length: dict[tuple[int, int], Any] = {}
        for i, j in np.ndindex(people["web"] + 1, people["batch"] + 1):
            seen = (length.get((i - 1, j), 0), length.get((i, j - 1), 0))
            stays = [need * (1 + others) for need, others in zip(needs, seen, strict=True)]
            flows = [n / (z + stay) for n, z, stay in zip((i, j), away, stays, strict=True)]
            length[i, j] = mp.fdot(flows, stays)
        found = {
            ("queues", "cpu"): length[i, j],
            ("queues", "users"): i + j - length[i, j],
            ("performance", "cpu", "throughput"): sum(flows),
            ("performance", "cpu", "utilisation"): mp.fdot(flows, needs),
            ("performance", "cpu", "mean_response"): length[i, j] / sum(flows),
        }
        for name, flow, stay in zip(people, flows, stays, strict=True):
            found["by_class", name, "cpu", "mean"] = flow * stay
            found["by_class", name, "cpu", "throughput"] = flow
            found["by_class", name, "cpu", "mean_response"] = stay
        return found

    return _case(model, values, figures)


@family("sensitivity")
def exponents(rng: np.random.Generator, unit: float) -> Case:
    """Service at the rate n ** power, with 0 ** power at the origin and a power that may be 0, and
    balking by a steep logistic curve, whose exponential overflows away from its middle."""
    power = float(rng.choice([0, _spread(rng, 1e-3, 2)], p=[0.2, 0.8]))
    load = rng.uniform(0.2, 0.85) * _spread(rng, 1, 60) ** power
    steepness = _spread(rng, 0.05, 200)
    stay = float(rng.choice([0, 0.5]))  # the share who never balk
    values = {"power": power, "middle": _spread(rng, 1, 150)}
    arrival = float(load * unit)
    rates: list[Any] = [
        f"{arrival!r} * ({stay} + {1 - stay} / (1 + exp({steepness!r} * (n - middle))))",
        f"{unit!r} * n ** power",
    ]
    if rng.random() < 0.4:
        rates = [
            lambda n, middle: (
                arrival * (stay + (1 - stay) / (1 + np.exp(steepness * (n - middle))))
            ),
            lambda n, power: unit * n**power,
        ]
    model = sn.events(
        parameters=values,
        variables={"n": {}},
        events=[
            {"rate": rates[0], "change": {"n": 1}, "count": "joined"},
            {"rate": rates[1], "change": {"n": -1}},
        ],
        measures={"heat": "n ** (2 * power + 1)", "empty": "n == 0"},
    )

    def figures(power: Any, middle: Any) -> Figures:
        weights, joins, speeds = [mp.one], [], [mp.zero]
        while len(joins) < values["middle"] + 5 or weights[-1] > 1e-45 * weights[int(middle)]:
            n = len(joins)
            joins.append(arrival * (stay + (1 - stay) / (1 + mp.exp(steepness * (n - middle)))))
            speeds.append(mp.mpf(n + 1) ** power)
            weights.append(weights[-1] * joins[-1] / (unit * speeds[-1]))
        law = _normalised(weights[:-1])
        return {
            ("queues", "n"): mp.fdot(law, range(len(law))),
            ("rates", "joined"): mp.fdot(law, joins),
            ("measures", "heat"): mp.fdot(law, [n * s**2 for n, s in enumerate(speeds)]),
            ("measures", "empty"): law[0],
        }

    return _case(model, values, figures)


@family("sensitivity")
def copying_shocks(rng: np.random.Generator, unit: float) -> Case:
    """An infinite-server queue whose customers are all doubled by one shock and wiped out by
    another, in a slow environment. The tail is a power law; the means solve linear equations."""
    arrivals = [unit * _spread(rng, 0.1, 10) for _ in range(2)]
    service = unit * _spread(rng, 0.5, 2)
    back = unit * _spread(rng, 1e-5, 10)
    values = {
        "copy": service * _spread(rng, 1e-9, 3e-3),
        "wipe": service * _spread(rng, 1e-6, 10),
        "onset": back * _spread(rng, 1e-10, 10),
    }
    model = sn.infinite_server(
        parameters=values,
        queues=["a"],
        environment=["calm", "storm"],
        arrivals=[
            {"rate": rate, "into": {"a": 1}, "when": [state]}
            for rate, state in zip(arrivals, ("calm", "storm"), strict=True)
        ],
        flows=[{"from": "a", "rate": service, "count": "served"}],
        switches=[
            {"from": "calm", "to": "storm", "rate": "onset"},
            {"from": "storm", "to": "calm", "rate": back},
            {"from": "storm", "rate": "copy", "move": {"a": {"a": 2}}},
            {"from": "calm", "rate": "wipe", "move": {"a": {}}, "count": "lost"},
        ],
        measures={"stormy": "storm", "exposed": "a * storm"},
    )

    def figures(copy: Any, wipe: Any, onset: Any) -> Figures:
        law = _normalised([mp.mpf(back), onset])
        outflow = mp.matrix([[service + wipe + onset, -back], [-onset, service - copy + back]])
        calm, storm = outflow**-1 * mp.matrix([law[0] * arrivals[0], law[1] * arrivals[1]])
        return {
            ("queues", "a"): calm + storm,
            ("rates", "served"): service * (calm + storm),
            ("rates", "lost"): wipe * calm,
            ("measures", "stormy"): law[1],
            ("measures", "exposed"): storm,
        }

    return _case(model, values, figures)
