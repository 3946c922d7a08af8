"""First passages with exact answers: chances, means, rewards, fates, returns and whole laws."""

import functools
import math
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

import sparsenet as sn
from campaigns.questions.case import Case, Number, family
from campaigns.questions.later.laws import Law, erlang_cdf, log_uniform, moments, mp


@family("passage")
def rare_batches(rng, unit):
    """A busy period with rare long batches, which can hold most of its variance and its area.

    The walk falls by single steps, with the drift -d and the variance v in a unit of time. From n
    it takes the mean n/d, the variance nv/d³, and the area n²/2d + nv/2d².
    """
    service = unit * log_uniform(rng, 0.1, 10)
    arrival = service * rng.uniform(0.05, 0.8)
    size = int(log_uniform(rng, 30, 5000))
    burst = service * log_uniform(rng, 1e-14, 0.05) / size
    start = int(rng.integers(1, 6))
    events = [
        {"rate": arrival, "change": {"n": 1}},
        {"rate": burst, "change": {"n": size}},
        {"rate": service, "change": {"n": -1}, "count": "served"},
    ]
    model = sn.events(variables={"n": {"start": start}}, events=events)
    drift = mp.mpf(service) - arrival - mp.mpf(burst) * size
    spread = mp.mpf(service) + arrival + mp.mpf(burst) * size**2
    mean = start / drift
    rewards = {"n": start * mean / 2 + mean * spread / (2 * drift), "served": service * mean}
    reward = str(rng.choice(list(rewards)))
    numbers = {"probability": 1, "mean_time": mean, "reward": rewards[reward]}
    times = None
    if rng.random() < 0.6:
        numbers["variance"] = start * spread / drift**3
        times = [float(mean)]
    return Case(
        lambda: sn.passage(model, "n == 0", reward=reward, times=times), Law(numbers).claims
    )


@family("passage")
def extinction_law(rng, unit):
    """The whole law of a linear birth and death process's extinction, which may never come, at
    times so early that it is all but impossible and at percentiles far into either tail."""
    death = unit * log_uniform(rng, 0.1, 10)
    grows = rng.random() < 0.35
    birth = death * (rng.uniform(1.2, 3) if grows else rng.uniform(0, 0.9))
    start = int(log_uniform(rng, 1, 12 if grows else 400))
    events = [
        {"rate": f"{birth!r} * n", "change": {"n": 1}},
        {"rate": f"{death!r} * n", "change": {"n": -1}},
    ]
    model = sn.events(variables={"n": {"start": start}}, events=events)
    decay = mp.mpf(death) - birth
    total = min(1, mp.mpf(death) / birth) ** start

    def cdf(time):
        fall = mp.exp(-decay * time)
        return (death * (1 - fall) / (death - birth * fall)) ** start

    def tail_moment(power):
        with mp.workdps(25):
            area = mp.quad(
                lambda x: x**power * (1 - cdf(x / abs(decay)) / total), [0, 1, 4, 10, 25, 60]
            )
        return area / abs(decay) ** (power + 1)

    mean = tail_moment(0)
    numbers = {"probability": total, "conditional_mean_time": mean}
    if not grows:
        numbers |= {"mean_time": mean, "variance": 2 * tail_moment(1) - mean**2}
    times = [float(mean) * log_uniform(rng, 0.02, 1), float(mean) * log_uniform(rng, 1, 30)]
    shares = [log_uniform(rng, 1e-9, 0.1), 0.5, 1 - log_uniform(rng, 1e-6, 0.1)]
    levels = [float(f"{100 * share * float(total):.9g}") for share in shares]
    if grows:
        levels.append(90)
    return Case(
        lambda: sn.passage(model, "n == 0", times=times, percentiles=levels),
        Law(numbers, cdf, total).claims,
    )


RUNS = """dtmc
module trials
    run : [0..{length}];
    [] run < {length} -> {success!r} : (run'=run+1) + {failure!r} : (run'=0);
endmodule
rewards "fresh" run = 0 : 1; endrewards
"""


@family("passage")
def success_runs(rng, unit):
    """The first run of successes in a PRISM dtmc, after up to 1e120 trials. No step before the
    length of the run can end it. The formulas are Feller's, for recurrent events."""
    length = int(log_uniform(rng, 2, 60))
    success = int(log_uniform(rng, 10, 600)) / 1024
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.pm"
        path.write_text(RUNS.format(length=length, success=success, failure=1 - success))
        model = sn.load(path)
    p = mp.mpf(success)
    q = 1 - p
    run = p**length
    mean = (1 - run) / (q * run)
    variance = 1 / (q * run) ** 2 - (2 * length + 1) / (q * run) - p / q**2
    early = [mp.zero] * length + [run]
    while len(early) < 3000:
        early.append(early[-1] + q * run * (1 - early[-length - 1]))
    # The least root 1 + excess of 1 - x + q p^r x^(r + 1), which alone matters later.
    excess = mp.zero
    for _ in range(3000):
        excess = q * run * (1 + excess) ** (length + 1)

    def cdf(time):
        steps = int(time)
        if steps < len(early):
            return early[steps]
        log_weight = mp.log1p(-p * excess / q) - mp.log1p(-length * excess)
        return -mp.expm1(log_weight - (steps + 1) * mp.log1p(excess))

    late = [float(mp.ceil(mean * log_uniform(rng, 1e-6, 20))) for _ in range(2)]
    times = sorted({length - 1, length, length + int(rng.integers(1, 200)), *late})
    numbers = {"probability": 1, "mean_time": mean, "variance": variance, "reward": 1 / run}
    return Case(
        lambda: sn.passage(
            model, f"run == {length}", reward="fresh", times=times, percentiles=[1, 50, 99.99]
        ),
        Law(numbers, cdf, is_discrete=True).claims,
    )


def _tridiagonal(up, down, source):
    """Solves Qx = -source in the inner states of a birth-death chain, with x = 0 at both ends."""
    size = len(up)
    onward = [mp.zero] * size
    escape = [mp.one] * size
    earned = [mp.zero] * size
    for i in range(1, size - 1):
        leaving = up[i] + down[i] * escape[i - 1]
        onward[i] = up[i] / leaving
        escape[i] = down[i] * escape[i - 1] / leaving
        earned[i] = (source[i] + down[i] * earned[i - 1]) / leaving
    solution = [mp.zero] * size
    for i in range(size - 2, 0, -1):
        solution[i] = earned[i] + onward[i] * solution[i + 1]
    return solution


@family("passage")
def fixation(rng, unit):
    """Moran's model from every start, as a shuffled matrix in either kind of time. Selection that
    depends on the frequency makes a well or a ridge, so fates and times span many decades."""
    size = int(log_uniform(rng, 10, 900))
    is_discrete = rng.random() < 0.5
    share = np.arange(size + 1) / size
    strength = log_uniform(rng, 1, 500) / max(size, 100)
    selection = strength * (rng.uniform(-0.5, 0.5) + rng.uniform(-2, 2) * (share - 0.5))
    pace = share * (1 - share) * (log_uniform(rng, 1e-6, 1) if is_discrete else unit)
    up = pace / (1 + np.exp(-selection))
    down = pace / (1 + np.exp(selection))
    matrix = sparse.diags([down[1:], is_discrete - up - down, up[:-1]], [-1, 0, 1], format="csr")
    order = rng.permutation(size + 1)
    place = np.argsort(order)
    matrix = matrix[order][:, order]
    reward = share - rng.choice([0, 0.5])
    up, down = [[mp.mpf(rate) for rate in rates] for rates in (up, down)]
    fixed = _tridiagonal(up, down, [0] * (size - 1) + [up[-2], 0])
    lost = _tridiagonal(up, down, [0, down[1]] + [0] * (size - 1))
    if rng.random() < 0.5:
        target = [int(place[size])]
        partial = _tridiagonal(up, down, fixed)
        truths = {
            "probability": fixed,
            "conditional_mean_time": [
                t / p if p else 0 for t, p in zip(partial, fixed, strict=True)
            ],
        }
        options = {}
    else:
        target = [int(place[0]), int(place[size])]
        truths = {
            "probability": [1] * (size + 1),
            "mean_time": _tridiagonal(up, down, [1] * (size + 1)),
            "reward": _tridiagonal(up, down, reward.tolist()),
            f"fate.{target[0]}": lost,
            f"fate.{target[1]}": fixed,
        }
        options = {"reward": reward[order]}

    def claims(result):
        found = result.to_dict()
        for state in range(1, size):
            row = place[state]
            intervals = found["intervals"]["starts"][row] if found["intervals"] else {}
            for key, truth in truths.items():
                value = found["starts"][row][key]
                error = found["errors"]["starts"][row][key]
                name = f"{key} from {state}"
                yield Number(name, value, error, float(truth[state]), intervals.get(key))

    return Case(lambda: sn.passage(matrix, target, all_starts=True, **options), claims)


@family("passage")
def rugged_returns(rng, unit):
    """The return to one state of a rough landscape in two to four dimensions, which may be the
    likeliest or the rarest. By Kac's formula a cycle earns π·f over the flux out of that state."""
    dimensions = int(rng.integers(2, 5))
    side = round(log_uniform(rng, 200, 6000) ** (1 / dimensions))
    grid = np.arange(side**dimensions).reshape((side,) * dimensions)
    tails = np.concatenate([np.delete(grid, -1, axis).ravel() for axis in range(dimensions)])
    heads = np.concatenate([np.delete(grid, 0, axis).ravel() for axis in range(dimensions)])
    # Weights that are powers of 2 keep the rates in detailed balance without rounding.
    weight = 2.0 ** rng.integers(0, int(log_uniform(rng, 3, 80)), grid.size)
    barrier = 2.0 ** -rng.uniform(0, log_uniform(rng, 1, 40), tails.size)
    is_discrete = rng.random() < 0.4
    flux = np.minimum(weight[tails], weight[heads]) * barrier * (1 / 16 if is_discrete else unit)
    rows = np.concatenate([tails, heads])
    columns = np.concatenate([heads, tails])
    rates = sparse.csr_array((np.tile(flux, 2) / weight[rows], (rows, columns)))
    leaving = rates.sum(axis=1)
    matrix = rates + sparse.diags(is_discrete - leaving)
    state = int(rng.choice([weight.argmin(), weight.argmax(), rng.integers(grid.size)]))
    reward = np.zeros(grid.size)
    reward[rng.choice(grid.size, 3)] = rng.uniform(-1, 3, 3)
    cycles = weight[state] * (1 if is_discrete else leaving[state])
    numbers = {
        "probability": 1,
        "mean_time": math.fsum(weight) / cycles,
        "reward": math.fsum(weight * reward) / cycles,
    }
    return Case(
        lambda: sn.passage(matrix, state, returning=True, reward=reward), Law(numbers).claims
    )


def _first_descent(arrival, services, switches, discount):
    """Neuts's matrix G of a modulated queue, discounted, by logarithmic reduction."""
    one = mp.eye(2)
    staying = mp.matrix([[switches[0], -switches[0]], [-switches[1], switches[1]]])
    staying += mp.diag(services) + (discount + arrival) * one
    up = staying**-1 * arrival
    down = staying**-1 * mp.diag(services)
    descent = down
    climb = up
    while mp.mnorm(climb * down, 1) > mp.eps:
        again = (one - up * down - down * up) ** -1
        up = again * up * up
        down = again * down * down
        descent = descent + climb * down
        climb = climb * up
    return descent


@family("passage")
def modulated_busy_period(rng, unit):
    """A busy period of a server that is sometimes too slow. The slow spells may be very rare and
    long, or so common that the queue is overloaded on average and may never empty."""
    arrival = unit * log_uniform(rng, 0.1, 10)
    service = arrival * rng.uniform(1.3, 4)
    speed = float(rng.choice([0, 0.125, 0.1875]))
    repair = arrival * log_uniform(rng, 0.003, 1)
    is_overloaded = rng.random() < 0.4
    balance = (service - arrival) / (arrival - speed * service)
    odds = rng.uniform(1.5, 10) if is_overloaded else log_uniform(rng, 1e-14, 0.6)
    failure = repair * balance * odds
    environment = {
        "fast": {"switch": {"slow": failure}},
        "slow": {"speed": {"a": speed}, "switch": {"fast": repair}},
    }
    model = sn.jackson(
        queues={"a": {"arrival": arrival, "service": service}}, environment=environment
    )
    start = int(log_uniform(rng, 1, 40))

    def transform(discount):
        services = [mp.mpf(service), mp.mpf(service) * speed]
        descent = _first_descent(arrival, services, [failure, repair], discount) ** start
        return descent[0, 0] + descent[0, 1]

    mean, variance = moments(transform, mp.mpf(repair) / 100)
    numbers = {"probability": transform(mp.zero), "conditional_mean_time": mean}
    times = None
    if not is_overloaded:
        numbers |= {"mean_time": mean, "variance": variance}
        times = [float(mean)]
    return Case(
        lambda: sn.passage(model, "a == 0", start={"a": start}, times=times), Law(numbers).claims
    )


@family("passage")
def leaky_ring(rng, unit):
    """An inspection after each turn of a long ring of stages ends the passage with a small chance.
    The law is a geometric mixture of Erlang laws: a staircase, whose steps blur only slowly."""
    stages = int(log_uniform(rng, 10, 3000))
    leak = 2.0 ** -int(rng.integers(1, 9))
    rate = unit * log_uniform(rng, 0.1, 10)
    rows = [*range(stages), stages - 1]
    columns = [*range(1, stages + 1), 0]
    rates = [rate] * (stages - 1) + [rate * leak, rate * (1 - leak)]
    matrix = sparse.csr_array((rates, (rows, columns)), shape=(stages + 1, stages + 1))
    matrix = matrix - sparse.diags(matrix.sum(axis=1))
    stay = 1 - mp.mpf(leak)

    @functools.cache
    def cdf(time):
        jumps = time * rate
        width = 10 * mp.sqrt(jumps) + 50
        done = max(0, int((jumps - width) / stages))
        open_turns = range(done + 1, int((jumps + width) / stages) + 2)
        ending = (leak * stay ** (k - 1) * erlang_cdf(k * stages, jumps) for k in open_turns)
        return 1 - stay**done + mp.fsum(ending)

    mean = stages / (mp.mpf(rate) * leak)
    variance = (stages / leak + stages**2 * stay / leak**2) / mp.mpf(rate) ** 2
    times = [stages / rate * rng.uniform(0.7, 1), float(mean) * log_uniform(rng, 1, 4)]
    levels = [round(rng.uniform(1, 95), 3)]
    return Case(
        lambda: sn.passage(matrix, stages, start=0, times=times, percentiles=levels),
        Law({"probability": 1, "mean_time": mean, "variance": variance}, cdf).claims,
    )
