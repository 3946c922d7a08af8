"""What the default proof of a model costs beside --no-prove, from the file, on one core."""

import argparse
import time
from typing import Any

from harness import MODELS, apart, boxes, header, row, warm_up

import sparsenet as sn


def timed(name: str, prove: bool | None) -> tuple[float, Any]:
    started = time.perf_counter()
    found = sn.stationary(sn.load(MODELS / f"{name}.toml"), prove=prove, threads=1)
    return time.perf_counter() - started, found


def measure(name: str, rounds: int) -> list[Any]:
    warm_up(1)
    runs = [[timed(name, prove) for prove in (False, None, True)] for _ in range(rounds)]
    plain, usual, asked = (min(own, key=lambda run: run[0]) for own in zip(*runs, strict=True))
    cells = [f"{plain[0]:.2f} s, {plain[1].states:,} states"]
    for seconds, found in (usual, asked):
        cells += [f"{seconds:.2f} s, {found.states:,} states", f"{found.accuracy.bound:.0e}"]
        cells += [f"{seconds / plain[0]:.1f}"]
    return [name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(boxes()))
    parser.add_argument("--rounds", type=int, default=3, help="the fastest counts")
    given = parser.parse_args()
    header("model", "--no-prove", "default", "bound", "ratio", "--prove", "bound", "ratio")
    for name in given.models:
        row(*apart(measure, name, given.rounds))


if __name__ == "__main__":
    main()
