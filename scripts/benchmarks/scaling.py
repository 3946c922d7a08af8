"""How a stationary solve scales with threads, ranks and states, and what memory it takes.

Each figure is of a new process, which builds a box and solves it to 1e-10.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from harness import MODELS, boxes, header, peak_bytes, row

import sparsenet as sn


def work(name: str, caps: Any, threads: int) -> None:
    model = sn.load(MODELS / f"{name}.toml")
    options = {"threads": threads, "prove": False}
    sn.stationary(model, max_queue=220 if len(model.queues) < 3 else 18, **options)  # loads kernels
    started = time.perf_counter()
    result = sn.stationary(model, max_queue=caps, tol=1e-10, **options)
    found = result.seconds | {"whole": time.perf_counter() - started, "peak": peak_bytes()}
    found = {key: result.comm.max(value) for key, value in found.items()}
    found |= {"states": result.states, "cycles": result.attempts[-1].iterations}
    if result.comm.rank == 0:
        print(json.dumps(found | {"seconds": found["build"] + found["solve"]}))


def run(name: str, caps: Any, threads: int = 1, ranks: int = 0, repeats: int = 1) -> dict[str, Any]:
    """The fastest of so many runs."""
    command = ["mpiexec", "-n", str(ranks)] * bool(ranks)
    command += [sys.executable, __file__, "--work", json.dumps([name, caps, threads])]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return min(runs, key=lambda found: found["seconds"])


def _speed_ups(name: str, caps: Any) -> list[float]:
    """One core's times, and the gains of two, from adjacent runs: a machine's speed drifts.
    The last is of two separate solves at once, which share only the machine."""
    threads, one, ranks = (run(name, caps, *how) for how in ((2, 0), (1, 0), (1, 2)))
    with ThreadPoolExecutor(2) as pool:
        copies = [found["seconds"] for found in pool.map(run, [name] * 2, [caps] * 2)]
    return [
        one["build"],
        one["solve"],
        *(one[k] / x[k] for k in ("seconds", "whole") for x in (threads, ranks)),
        2 * one["seconds"] / max(copies),
    ]


def cores(count: int) -> None:
    ways = ("two threads", "two ranks", "whole call: threads", "ranks", "two copies")
    header("model", "build s", "solve s", *ways)
    gains = []
    for name, caps in boxes().items():
        rounds = [_speed_ups(name, caps) for _ in range(count)]
        medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
        gains.append(medians[2:])
        row(name, *(f"{x:.2f}" for x in medians))
    row(
        "geometric mean",
        "",
        "",
        *(f"{statistics.geometric_mean(g):.2f}" for g in zip(*gains, strict=True)),
    )


def states(count: int) -> None:
    header("states", "build s", "solve s", "cycles", "peak bytes a state")
    for cap in (706, 2235, 9999):
        found = run("heavy-tandem", cap, repeats=count if cap < 1000 else 1)
        times = (f"{found[key]:.2f}" for key in ("build", "solve"))
        row(f"{found['states']:,}", *times, found["cycles"], round(found["peak"] / found["states"]))


def ranks(_: int) -> None:
    header("ranks", "cycles", "peak MB a rank")
    for count in (1, 2, 4, 8):
        found = run("heavy-tandem", 999, ranks=count)
        row(count, found["cycles"], round(found["peak"] / 1e6))


def main() -> None:
    tables = {table.__name__: table for table in (cores, states, ranks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--work", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.work:
        return work(*json.loads(given.work))
    for name in given.tables:
        tables[name](given.rounds)
        print()


if __name__ == "__main__":
    main()
