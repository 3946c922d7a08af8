"""Families for the questions that list no states: moments, limits and product forms."""

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Number, family


def _precisely(claims):
    """Works out all the claims in 60 digits."""
    return mpmath.workdps(60)(lambda found: list(claims(found)))


def _spread(rng, decades, size=None):
    """Positive numbers whose logarithms are spread evenly about 0."""
    return 10 ** rng.uniform(-decades, decades, size)


@family("moments")
def stiff_environment(rng, unit):
    """One infinite-server queue in a cycle of three states, with rates over many decades."""
    arrival, service, switch = (unit * _spread(rng, decades, 3) for decades in (4, 1, 7))
    time, lag = _spread(rng, 3, 2) / unit
    states = ["x", "y", "z"]
    document = {
        "kind": "infinite-server",
        "queues": ["n"],
        "environment": states,
        "arrivals": [{"rate": arrival[k], "into": {"n": 1}, "when": [states[k]]} for k in range(3)],
        "flows": [{"from": "n", "rate": service[k], "when": [states[k]]} for k in range(3)],
        "switches": [{"from": states[k], "to": states[k - 1], "rate": switch[k]} for k in range(3)],
    }

    @_precisely
    def claims(found):
        # Row 3 r + k is the r-th factorial moment in the state k.
        system = mpmath.zeros(9)
        for r, k in np.ndindex(3, 3):
            system[3 * r + k, 3 * r + k] = -mpmath.mpf(switch[k]) - r * mpmath.mpf(service[k])
            system[3 * r + (k - 1) % 3, 3 * r + k] = switch[k]
            if r:
                system[3 * r + k, 3 * r + k - 3] = r * mpmath.mpf(arrival[k])
        stays = mpmath.matrix([1 / mpmath.mpf(rate) for rate in switch])
        law = stays / sum(stays)
        steady = mpmath.matrix([*law, *mpmath.lu_solve(-system[3:, 3:], system[3:, :3] * law)])
        later = mpmath.expm(system * time)[:, 0]
        for at, x in ((found, steady), (found.times[0], later)):
            mean = sum(x[3:6, 0])
            weighted = mpmath.matrix([*x[3:6, 0], *(x[3:6, 0] + x[6:, 0])])
            step = mpmath.expm(system[:6, :6] * lag)
            lagged = sum((step * weighted)[3:, 0]) - mean * sum((step * x[:6, 0])[3:, 0])
            errors = at.errors
            variance = sum(x[6:, 0]) + mean - mean**2
            yield Number("mean", at.mean("n"), errors["mean"]["n"], float(mean), rtol=1e-8)
            yield Number("variance", at.variance("n"), errors["variance"]["n"], float(variance))
            error = errors["lagged_covariance"][0, 0]
            yield Number("lagged", at.lagged_covariance[0, 0], error, float(lagged))
            for k, state in enumerate(states):
                error = errors["environment"][state]
                yield Number(state, at.environment[state], error, float(x[k]))
                error = errors["by_environment"][state]["n"]["mean"]
                given = at.by_environment[state]["n"].mean
                yield Number(f"given {state}", given, error, float(x[3 + k] / x[k]))

    return Case(lambda: sn.moments(sn.from_dict(document), times=[time], lag=lag), claims)


@family("moments")
def nearly_infinite(rng, unit):
    """A population that triples now and then, so often that its variance is barely finite."""
    arrival, death = unit * _spread(rng, 1, 2)
    burst = death / 4 * (1 - 10 ** rng.uniform(-6, -1))
    document = {
        "kind": "infinite-server",
        "queues": ["n"],
        "arrivals": [{"rate": arrival, "into": {"n": 1}}],
        "flows": [{"from": "n", "rate": death}],
        "switches": [{"rate": burst, "move": {"n": {"n": 3}}}],
    }

    @_precisely
    def claims(found):
        a, d, b = map(mpmath.mpf, (arrival, death, burst))
        mean = a / (d - 2 * b)
        square = (a + (2 * a + d) * mean) / (2 * d - 8 * b)
        yield Number("mean", found.mean("n"), found.errors["mean"]["n"], float(mean))
        error = found.errors["variance"]["n"]
        yield Number("variance", found.variance("n"), error, float(square - mean**2))

    return Case(lambda: sn.moments(sn.from_dict(document)), claims)


@family("limit")
def stiff_line(rng, unit):
    """Infinite servers in a line with feedback, with rates over many decades.

    The customers of the start move independently, and those who come later are Poisson.
    """
    arrival = unit * _spread(rng, 3)
    service = unit * _spread(rng, 3, 3)
    onward = 10 ** rng.uniform(-12, 0)
    back = rng.uniform(0, 0.9)
    first = int(rng.integers(3))
    time, lag = _spread(rng, 4, 2) / unit
    routes = [{"b": 1}, {"a": back, "c": (1 - back) * onward}, {}]
    queues = {
        name: {"service": rate, "servers": "inf", "routes": own}
        for name, rate, own in zip("abc", service, routes, strict=True)
    }
    queues["a"]["arrival"] = arrival

    @_precisely
    def claims(found):
        drift = -mpmath.diag(list(service))
        for i, own in enumerate(routes):
            for name, share in own.items():
                drift["abc".index(name), i] = mpmath.mpf(share) * service[i]
        steady = mpmath.lu_solve(-drift, mpmath.matrix([arrival, 0, 0]))
        step = mpmath.expm(drift * time)
        stayed = step[:, 0]
        fluid = steady - step * steady + first * stayed
        in_time = mpmath.diag(fluid) - first * stayed * stayed.T
        for at, x, covariance in (
            (found, steady, mpmath.diag(steady)),
            (found.times[0], fluid, in_time),
        ):
            lagged = covariance * mpmath.expm(drift * lag).T
            for i, name in enumerate("abc"):
                yield Number(name, at.fluid[name], at.errors["fluid"][name], float(x[i]), rtol=1e-6)
            for place in np.ndindex(3, 3):
                for key, truth in (("covariance", covariance), ("lagged_covariance", lagged)):
                    value = getattr(at, key)[place]
                    yield Number(f"{key}{place}", value, at.errors[key][place], float(truth[place]))

    def ask():
        return sn.limit(sn.jackson(queues=queues), times=[time], lag=lag, start={"a": first})

    return Case(ask, claims)


@family("product-form")
def skipped_when_full(rng, unit):
    """A node that is almost never full, or almost always."""
    arrival = unit * _spread(rng, 1)
    service = arrival * _spread(rng, rng.choice([0.1, 1, 12]))
    capacity = int(_spread(rng, 1.5) * 32)
    node = {"arrival": arrival, "service": service, "capacity": capacity}
    model = sn.jackson(queues={"a": node}, when_full="skipping", measures={"top": "a * (a > 20)"})

    @_precisely
    def claims(found):
        weights = [(mpmath.mpf(arrival) / service) ** n for n in range(capacity + 1)]
        total = sum(weights)
        law = [weight / total for weight in weights]
        mean = sum(n * p for n, p in enumerate(law))
        truths = {
            ("mean", found.mean("a"), "a"): mean,
            ("variance", found.variance("a"), "a"): sum(
                (n - mean) ** 2 * p for n, p in enumerate(law)
            ),
            ("rates", found.rates["refused"], "refused"): arrival * law[-1],
            ("rates", found.rates["served"], "served"): service * sum(law[1:]),
            ("measures", found.measures["top"], "top"): sum(
                n * p for n, p in enumerate(law) if n > 20
            ),
        }
        for (kind, value, name), truth in truths.items():
            yield Number(f"{kind} {name}", value, found.errors[kind][name], float(truth))
        marginal = found.marginal("a")
        error = found.errors["queues"]["a"]["marginal"]
        yield Number("last listed", marginal[-1], error, float(law[len(marginal) - 1]))

    return Case(lambda: sn.product_form(model), claims)
