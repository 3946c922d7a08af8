"""What the acceptance test and the proof cost, on one core, beside the solve that they check.

A case is a model of examples/bench or a matrix file.
"""

import argparse
import time
from typing import Any
from unittest.mock import patch

from harness import apart, boxes, header, matrix_of, row, warm_up

import sparsenet as sn
from sparsenet.solvers import acceptance


def timed(matrix: Any, **options: Any) -> tuple[float, list[float], Any]:
    """The seconds in all and in each call of the test, and the result."""
    test = acceptance.examine
    calls = []

    def timed_test(*arguments: Any) -> float:
        started = time.perf_counter()
        error = test(*arguments)
        calls.append(time.perf_counter() - started)
        return error

    with patch.object(acceptance, "examine", timed_test):
        started = time.perf_counter()
        found = sn.stationary(matrix, threads=1, **options)
        return time.perf_counter() - started, calls, found


def measure(case: str, rounds: int) -> list[Any]:
    name, matrix = matrix_of(case)
    warm_up(1)

    def fastest(**options: Any) -> tuple[float, list[float], Any]:
        return min((timed(matrix, **options) for _ in range(rounds)), key=lambda run: run[0])

    seconds, calls, _ = fastest(tol=1e-10, prove=False)
    plain, (proved, _, found) = fastest(prove=False)[0], fastest()
    share = f"{sum(calls) / (seconds - sum(calls)):.0%}"
    bound = f"{found.accuracy.bound:.0e}" if found.accuracy.bound else "none"
    return [name, f"{seconds:.3g}", len(calls), share, f"{proved / plain:.1f}", bound]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*boxes(), "closed-loop"])
    parser.add_argument("--rounds", type=int, default=2, help="the fastest counts")
    given = parser.parse_args()
    header("case", "solve s", "tests", "tests / the rest", "proved / unproved", "bound")
    for case in given.cases:
        row(*apart(measure, case, given.rounds))


if __name__ == "__main__":
    main()
