"""Design problems with hidden feasible sets, opposed constraints, percentiles and prices."""

import itertools
import math
import tempfile
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, Verdict, family
from campaigns.questions.design import optimum_claims
from sparsenet.results.design import Design


def _finite_queue(offered: float, servers: int, places: int) -> tuple[float, float]:
    """The loss and the mean wait of the M/M/c queue with `places` to wait in, at service rate 1."""
    weights = [Fraction(1)]
    for n in range(1, servers + places + 1):
        weights.append(weights[-1] * Fraction(offered) / min(n, servers))
    waiting = sum(k * weight for k, weight in enumerate(weights[servers:]))
    admitted = Fraction(offered) * sum(weights[:-1])
    return float(weights[-1] / sum(weights)), float(waiting / admitted)


@family("design")
def staff_and_lines(rng: np.random.Generator, unit: float) -> Case:
    """Servers and waiting places, under limits on the loss and on the wait. A place lowers the one
    and raises the other, so with the fewest servers only one number of places is feasible."""
    offered = float(10 ** rng.uniform(-1.5, 0.6))
    servers = int(rng.integers(2, 6))
    places = int(rng.integers(1, 9))
    loss, wait = _finite_queue(offered, servers, places)
    most_loss = loss * (1 + 10 ** rng.uniform(-7, -1))
    most_wait = wait * (1 + 10 ** rng.uniform(-7, -1))
    price = float(10 ** rng.uniform(-3, 0))
    figures = {(c, k): _finite_queue(offered, c, k) for c in range(1, 7) for k in range(10)}
    feasible = [at for at, (lost, w) in figures.items() if lost <= most_loss and w <= most_wait]
    c, k = min(feasible, key=lambda at: at[0] + price * at[1])
    queue = {"arrival": offered * unit, "service": unit, "servers": "c", "capacity": "c + k"}
    kind = sn.network if rng.random() < 0.5 else sn.jackson
    model = kind(parameters={"c": 1, "k": 1}, queues={"a": queue})
    limits = [
        f"system.loss_probability <= {most_loss!r}",
        f"performance.a.mean_wait <= {most_wait / unit!r}",
    ]
    results = {
        "system.loss_probability": figures[c, k][0],
        "performance.a.mean_wait": figures[c, k][1] / unit,
    }
    return Case(
        lambda: sn.design(
            model,
            {"c": (1, 6), "k": (0, 9)},
            f"c + {price!r} * k",
            subject_to=limits,
            integer=["c", "k"],
        ),
        lambda found: optimum_claims(found, {"c": c, "k": k}, c + price * k, results),
    )


@family("design")
def high_percentile(rng: np.random.Generator, unit: float) -> Case:
    """The least speed that meets a high percentile of the response time, in a range that begins
    in overload. In the M/M/1 queue that time is exponential, of rate mu - lambda."""
    percent = str(rng.choice(["50", "95", "99.9", "99.999"]))
    spare = float(10 ** rng.uniform(-0.3, 1.5)) * unit
    limit = -math.log(1 - Fraction(percent) / 100) / spare
    best = unit + spare
    span = (float(rng.uniform(0.1, 1)) * unit, best * float(10 ** rng.uniform(0.1, 1.5)))
    model = sn.jackson(
        parameters={"mu": 2 * unit}, queues={"a": {"arrival": unit, "service": "mu"}}
    )
    name = f"response.p{percent}"
    return Case(
        lambda: sn.design(model, {"mu": span}, "mu", subject_to=f"{name} <= {limit!r}"),
        lambda found: optimum_claims(found, {"mu": best}, best, {name: limit}),
    )


@family("design")
def thin_stable_band(rng: np.random.Generator, unit: float) -> Case:
    """A stream is split between two servers that together can only just take it, so that nearly
    every split is unstable. The best leaves each a spare rate in proportion to the root of its
    speed."""
    first = float(rng.uniform(0.1, 0.9))
    spare = float(10 ** rng.uniform(-4, -1))
    second = 1 + spare - first
    roots = math.sqrt(first) + math.sqrt(second)
    best = first - spare * math.sqrt(first) / roots
    means = {
        "mean.a": roots * math.sqrt(first) / spare - 1,
        "mean.b": roots * math.sqrt(second) / spare - 1,
    }
    queues = {
        "a": {"arrival": f"p * {unit!r}", "service": first * unit},
        "b": {"arrival": f"(1 - p) * {unit!r}", "service": second * unit},
    }
    model = sn.jackson(parameters={"p": 0.5}, queues=queues)
    return Case(
        lambda: sn.design(model, {"p": (0, 1)}, "mean.a + mean.b"),
        lambda found: optimum_claims(found, {"p": best}, sum(means.values()), means),
    )


_MAINTAINED = """ctmc
const double inspect;
module machine
    s : [0..3] init 0;  // sound, worn, failed, in maintenance
    [] s = 0 -> {wear!r} : (s'=1);
    [] s = 1 -> {fail!r} : (s'=2);
    [] s < 2 -> inspect : (s'=3);
    [] s = 2 -> {repair!r} : (s'=0);
    [] s = 3 -> {service!r} : (s'=0);
endmodule
label "up" = s < 2;
label "down" = s >= 2;
"""


@family("design")
def many_nines(rng: np.random.Generator, unit: float) -> Case:
    """The rate x of maintenance that makes a machine most available, in the PRISM language. The
    time down for each unit of time up is w f / (r (x + w + f)) + x / s, and may be 1e-12."""
    wear = unit
    fail = float(10 ** rng.uniform(-1, 1)) * unit
    repair = float(10 ** rng.uniform(2, 11)) * unit
    best = float(10 ** rng.uniform(-0.5, 2)) * unit
    service = repair * (best + wear + fail) ** 2 / (wear * fail)
    odds = wear * fail / (repair * (best + wear + fail)) + best / service
    text = _MAINTAINED.format(wear=wear, fail=fail, repair=repair, service=service)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "machine.sm")
        path.write_text(text)
        model = sn.load(path, inspect=unit)
    span = (0.0, best * float(10 ** rng.uniform(0.3, 4)))
    if rng.random() < 0.5:
        objective = "labels.down"
        least = odds / (1 + odds)
    else:
        objective = "-labels.up"
        least = -1 / (1 + odds)
    results = {objective.lstrip("-"): abs(least)}
    return Case(
        lambda: sn.design(model, {"inspect": span}, objective),
        lambda found: optimum_claims(found, {"inspect": best}, least, results),
    )


@family("design")
def price_of_a_loss(rng: np.random.Generator, unit: float) -> Case:
    """The prices of a lost call at which one more line pays, over many decades. With Erlang's
    formula B, which is convex, line c + 1 pays from 1 / (lambda (B(c) - B(c + 1)))."""
    offered = float(10 ** rng.uniform(-2, 0.5))
    most = int(rng.integers(3, 7))
    lost = [unit * offered * _finite_queue(offered, c, 0)[0] for c in range(1, most + 1)]
    prices = [1 / (more - fewer) for more, fewer in itertools.pairwise(lost)]
    span = (prices[0] * float(rng.uniform(0, 0.9)), prices[-1] * float(10 ** rng.uniform(0.1, 3)))
    events = [
        {"rate": offered * unit, "when": "busy < lines", "change": {"busy": 1}},
        {"rate": f"busy * {unit!r}", "change": {"busy": -1}},
    ]
    model = sn.events(
        parameters={"lines": 1},
        variables={"busy": {"max": "lines"}},
        events=events,
        measures={"lost": f"{offered * unit!r} * (busy == lines)"},
    )

    def claims(found: Design) -> Iterator[Claim]:
        at_low = 1 + span[0] * lost[0]
        yield from optimum_claims(found, {"lines": 1}, at_low, {"measures.lost": lost[0]})
        shown = found.to_dict()
        yield Verdict("jumps", len(shown["critical"]), len(prices))
        jumps = zip(shown["critical"], shown["errors"]["critical"], prices, strict=False)
        for lines, (jump, errors, price) in enumerate(jumps, start=1):
            yield Number("price", jump["value"], errors["value"], price, rtol=1e-3)
            yield Verdict("below", jump["below"], {"lines": lines})
            yield Verdict("above", jump["above"], {"lines": lines + 1})

    return Case(
        lambda: sn.design(
            model,
            {"lines": (1, most)},
            "lines + price * measures.lost",
            integer="lines",
            critical={"price": span},
        ),
        claims,
    )
