"""A sweep whose points have different states, and lie on both sides of the edge of stability."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, Verdict, family
from sparsenet.results.sweep import Sweep


def _many_servers(offered: float, servers: int, far: int, unit: float) -> dict[str, float]:
    """The results of the M/M/c queue, whose law is geometric from c on."""
    load = Fraction(offered) / servers
    weights = [Fraction(1)]
    for n in range(1, servers + 1):
        weights.append(weights[-1] * Fraction(offered) / n)
    busy = weights.pop() / (1 - load)
    total = sum(weights) + busy
    line = load / (1 - load)
    mean = Fraction(offered) + busy / total * line
    square = sum(n * n * weight for n, weight in enumerate(weights))
    square += busy * ((servers + line) ** 2 + line / (1 - load))
    return {
        "mean.a": float(mean),
        "variance.a": float(square / total - mean**2),
        "measures.long": float(busy / total * load ** (far - servers)),
        "measures.empty": float(1 / total),
        "performance.a.mean_wait": float(busy / total * line) / (offered * unit),
        "performance.a.mean_response": float(mean) / (offered * unit),
        "performance.a.utilisation": float(load),
        "system.throughput": offered * unit,
    }


@family("sweep")
def staffing_table(rng: np.random.Generator, unit: float) -> Case:
    """Loads against numbers of servers. Some points are overloaded, one exactly so, and at others
    a wait is all but impossible, or an empty queue is."""
    few = int(rng.integers(1, 30))
    staff = [few, few + int(rng.integers(1, 25))]
    loads = [float(few), few * float(10 ** rng.uniform(-2, -0.02)), staff[1] * 1.01]
    far = staff[1] + int(rng.integers(1, 20))
    kind = sn.network if rng.random() < 0.5 else sn.jackson
    model = kind(
        parameters={"offered": 0.5, "staff": 1},
        queues={"a": {"arrival": f"offered * {unit!r}", "service": unit, "servers": "staff"}},
        measures={"long": f"a >= {far}", "empty": "a == 0"},
    )

    def claims(found: Sweep) -> Iterator[Claim]:
        yield Verdict("rows", len(found.rows), 6)
        for row in found.rows:
            point = f"at {row['offered']}, {row['staff']}"
            stable = row["offered"] < row["staff"]
            unstable = None if row["status"] == "no answer" else row["status"] == "unstable"
            yield Verdict(f"unstable {point}", unstable, not stable)
            if stable:
                truths = _many_servers(row["offered"], int(row["staff"]), far, unit)
                for name, truth in truths.items():
                    yield Number(f"{name} {point}", row.get(name), row["errors"].get(name), truth)

    return Case(lambda: sn.sweep(model, {"offered": loads, "staff": staff}), claims)
