"""Response times and waits with exact laws."""

import functools

import sparsenet as sn
from campaigns.questions.case import Case, family
from campaigns.questions.later.laws import Law, log_uniform, moments, mp


@family("response")
def preempted(rng, unit):
    """The wait or the stay of the lower class under preemption, where the higher may be rare and
    slow. It is a busy period of the higher class that begins with the work found on arrival."""
    low_service = unit * log_uniform(rng, 0.1, 10)
    high_service = low_service * log_uniform(rng, 0.05, 100)
    high_arrival = high_service * log_uniform(rng, 1e-10, 0.4) if rng.random() < 0.5 else None
    high_arrival = high_arrival or high_service * rng.uniform(0.05, 0.4)
    low_arrival = low_service * log_uniform(rng, 0.003, 0.4)
    queue = {
        "discipline": "preemptive",
        "arrival": {"high": high_arrival, "low": low_arrival},
        "service": {"high": high_service, "low": low_service},
    }
    model = sn.network(classes={"high": {}, "low": {}}, queues={"a": queue})
    wait = bool(rng.random() < 0.6)
    lam, mu = mp.mpf(high_arrival), mp.mpf(high_service)
    idle = 1 - lam / mu - mp.mpf(low_arrival) / low_service
    near, far = (mp.sqrt(mu) - mp.sqrt(lam)) ** 2, (mp.sqrt(mu) + mp.sqrt(lam)) ** 2

    def transform(s):
        delayed = (s + lam - mu + mp.sqrt(s + near) * mp.sqrt(s + far)) / 2
        work = idle / (1 - lam / (mu + delayed) - low_arrival / (low_service + delayed))
        return work if wait else work * low_service / (low_service + delayed)

    mean, variance = moments(transform, min(near, low_service) / 10)

    @functools.cache
    def cdf(time):
        if time == 0:
            return idle if wait else mp.zero
        return mp.invertlaplace(lambda s: transform(s) / s, time, method="talbot", degree=36)

    times = [log_uniform(rng, 1e-4, 1) / low_service, log_uniform(rng, 1, 30) / low_service]
    return Case(
        lambda: sn.response(
            model, "a", customer_class="low", wait=wait, times=times, percentiles=[50, 99.9]
        ),
        Law({"mean": mean, "variance": variance, "zero": cdf(0)}, cdf).claims,
    )


@family("response")
def feedback(rng, unit):
    """The whole stay at one server to whose line a customer goes back up to thousands of times.
    Those behind it overtake it, so its visits are dependent. The variance is Takács's."""
    again = 1 - 2.0 ** -int(rng.integers(1, 13))
    service = unit * log_uniform(rng, 0.1, 10)
    arrival = service * (1 - again) * rng.uniform(0.02, 0.85)
    queues = {"a": {"arrival": arrival, "service": service, "routes": {"a": again}}}
    model = (sn.jackson if rng.random() < 0.5 else sn.network)(queues=queues)
    p = mp.mpf(again)
    mean = 1 / (service * (1 - p) - arrival)
    pairs = (1 - p**2) * service
    variance = mean**2 * (pairs + arrival * p) / (pairs - arrival * p)
    return Case(
        lambda: sn.response(model), Law({"mean": mean, "variance": variance, "zero": 0}).claims
    )


@family("response")
def repair_crew(rng, unit):
    """The wait of a closed class for one of a few servers, from almost never to almost always. By
    the arrival theorem it is a mixture of Erlang laws, whose left tail can be very thin."""
    population = int(log_uniform(rng, 6, 200))
    servers = int(rng.integers(1, 6))
    repair = unit * log_uniform(rng, 0.1, 10)
    failure = repair * servers / population * log_uniform(rng, 0.01, 10)
    queues = {
        "floor": {"servers": "inf", "service": failure, "routes": {"shop": 1}},
        "shop": {"servers": servers, "service": repair, "routes": {"floor": 1}},
    }
    classes = {"machine": {"population": population, "start": "floor"}}
    model = sn.network(classes=classes, queues=queues)
    weights = [mp.one]
    for n in range(1, population):
        weights.append(weights[-1] * (population - n) * failure / repair / min(n, servers))
    total = mp.fsum(weights)
    # The chances of waiting for 0, 1, 2, ... repairs.
    chances = [mp.fsum(weights[:servers]) / total] + [w / total for w in weights[servers:]]
    rate = mp.mpf(repair) * servers
    ahead = mp.fsum(k * chance for k, chance in enumerate(chances))
    spread = mp.fsum((k - ahead) ** 2 * chance for k, chance in enumerate(chances))

    def cdf(time):
        term = mp.exp(-rate * time)
        ended = mp.zero
        below = mp.zero
        for k in range(len(chances) + 100 + 3 * int(rate * time)):
            if k < len(chances):
                below += chances[k]
            ended += term * below
            term *= rate * time / (k + 1)
        return ended

    numbers = {"mean": ahead / rate, "variance": (ahead + spread) / rate**2, "zero": chances[0]}
    times = [float((1 + ahead) / rate) * factor for factor in (rng.uniform(0.2, 1), 1.5)]
    return Case(
        lambda: sn.response(model, "shop", wait=True, times=times, percentiles=[0.01, 50, 99.99]),
        Law(numbers, cdf).claims,
    )


@family("response")
def rare_detour(rng, unit):
    """After a fast queue, one customer in up to 1e15 goes on to a queue so slow that it is busy.
    Nobody is overtaken, so the two times are independent and exponential."""
    service = unit * log_uniform(rng, 0.1, 10)
    arrival = service * rng.uniform(0.1, 0.8)
    detour = log_uniform(rng, 1e-15, 0.1)
    slow_service = arrival * detour / log_uniform(rng, 1e-4, 0.6)
    queues = {
        "desk": {"arrival": arrival, "service": service, "routes": {"appeal": detour}},
        "appeal": {"service": slow_service},
    }
    model = (sn.jackson if rng.random() < 0.5 else sn.network)(queues=queues)
    p = mp.mpf(detour)
    fast = mp.mpf(service) - arrival
    slow = slow_service - p * arrival

    def cdf(time):
        both = (fast * mp.exp(-slow * time) - slow * mp.exp(-fast * time)) / (fast - slow)
        return 1 - (1 - p) * mp.exp(-fast * time) - p * both

    numbers = {"mean": 1 / fast + p / slow, "variance": 1 / fast**2 + p * (2 - p) / slow**2}
    times = sorted([float(1 / fast), float(1 / slow)])
    return Case(
        lambda: sn.response(model, times=times, percentiles=[50, 99.999]), Law(numbers, cdf).claims
    )
