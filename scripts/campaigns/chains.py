"""Solve seeded hostile chains whose laws are known exactly, and count the outcomes.

A chain's number fixes its family, size, order of states, tolerance and `prove`. The outcomes:
wrong: further from the truth than the tolerance, or than a bound or interval allows;
under-reported: within it, but over three times the reported error; refused: exit 3; crashed: any
other exception. The exit status is 1 if any is wrong, under-reported or crashed.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import sparsenet as sn
from campaigns.families import FAMILIES, Hostile, spread
from sparsenet.core.launch import launched_rank

OUTCOMES = ("right", "refused", "under-reported", "wrong", "crashed")
_NOISE = 1e-13  # the rates are rounded, which moves the true law about this far from the formula


@dataclass(frozen=True)
class Trial:
    number: int
    family: str
    states: int
    outcome: str
    detail: str
    seconds: float
    is_proved: bool | None = None  # None if no proof was tried


def _verdict(true: float, reported: float, tol: float, noise: float) -> str:
    if not true <= tol + noise:
        return "wrong"
    return "right" if true <= 3 * reported + noise else "under-reported"


def _solve(chain: Hostile, rng: Any, tol: float, method: str) -> tuple[str, str, bool | None]:
    """The reward marks a few states, so that its mean is often very small."""
    law, prove = chain.law, (None, False)[rng.integers(2)]
    reward = np.isin(np.arange(len(law)), rng.choice(len(law), 3, p=_visible(law)))
    options = {"tol": tol, "prove": prove, "method": method, "chain": "continuous", "threads": 1}
    found = sn.stationary(chain.rates, reward=reward, **options)
    true, mean = np.abs(found.comm.concatenate(found.probability) - law).sum() / 2, law @ reward
    bound, (low, high) = found.accuracy.bound, found.intervals["measures"]["reward"] or (0, 1)
    outcomes = [
        _verdict(true, found.accuracy.solver, min(tol, 1 if bound is None else bound), _NOISE),
        _verdict(abs(found.reward / mean - 1), found.reward_error / mean, 1e-6, 10 * _NOISE),
        "right" if low <= mean * (1 + _NOISE) and mean * (1 - _NOISE) <= high else "wrong",
    ]
    detail = (
        f"{' then '.join(a.method for a in found.attempts)}: error {true:.1e}, reported "
        f"{found.accuracy.solver:.1e}, bound {bound}, tol {tol:g}; mean {mean:.9e}, reported "
        f"{found.reward:.9e} ± {found.reward_error:.0e}"
    )
    return max(outcomes, key=OUTCOMES.index), detail, None if prove is False else bound is not None


def _passage(chain: Hostile, rng: Any, tol: float, method: str) -> tuple[str, str, None]:
    """By Kac's formula, the return to z takes (1 / law[z] - 1) / exit[z] once z is left."""
    z = rng.choice(len(law := chain.law), p=_visible(law))
    row = chain.rates[[z]].toarray()[0]
    exact = np.delete(law, z).sum() / law[z] / row.sum()
    options = {"tol": tol, "method": method, "chain": "continuous", "threads": 1}
    found = sn.passage(chain.rates, int(z), start=row / row.sum(), **options)
    true, reported = abs(found.mean_time / exact - 1), found.accuracy["solver"]
    detail = f"{found.method}: error {true:.1e}, reported {reported:.1e}, mean time {exact:.1e}"
    return _verdict(true, reported, tol, 10 * _NOISE), detail, None


def _visible(law: Any) -> Any:
    """Equal chances for the states above 1e-150."""
    return (law > 1e-150) / (law > 1e-150).sum()


TASKS = {"solve": _solve, "passage": _passage}


def trial(
    number: int, families: list[str], most: int, task: str = "solve", method: str = "auto"
) -> Trial:
    rng, family = np.random.default_rng(number), families[number % len(families)]
    chain = FAMILIES[family](rng, int(spread(rng, 1000, most)))
    chain = chain.shuffled(rng) if rng.random() < 0.5 else chain
    tol, started, is_proved = rng.choice([1e-6, 1e-8, 1e-8, 1e-10]), time.perf_counter(), None
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", sn.SparsenetWarning)
            outcome, detail, is_proved = TASKS[task](chain, rng, float(tol), method)
    except Exception as error:
        outcome, detail = (
            "refused" if isinstance(error, sn.NoAnswerError) else "crashed",
            repr(error),
        )
    seconds = time.perf_counter() - started
    return Trial(number, family, len(chain.energy), outcome, detail, seconds, is_proved)


def report(trials: Iterable[Trial], slow: float) -> bool:
    """Prints each trial of note, then a Markdown table; returns whether all is well."""
    done = []
    for one in trials:
        done.append(one)
        if one.outcome != "right" or one.seconds > slow:
            head = f"{one.number} {one.family}, {one.states:,} states, {one.seconds:.1f} s"
            print(f"{head}: {one.outcome}; {one.detail}", flush=True)
    print("\n| family |", *(f"{name} |" for name in (*OUTCOMES, "proved", "slowest")))
    print("|---" * (len(OUTCOMES) + 3) + "|")
    for family in [*dict.fromkeys(one.family for one in done), "all"]:
        own = [one for one in done if family in (one.family, "all")]
        counts, proofs = Counter(one.outcome for one in own), Counter(one.is_proved for one in own)
        proved = f"{proofs[True]} of {proofs[True] + proofs[False]}"
        cells = [
            *(counts[name] for name in OUTCOMES),
            proved,
            f"{max(t.seconds for t in own):.1f} s",
        ]
        print(f"| {family} |", *(f"{cell} |" for cell in cells))
    return all(one.outcome in OUTCOMES[:2] for one in done)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first chain")
    parser.add_argument(
        "--families", nargs="+", default=list(FAMILIES), choices=list(FAMILIES), metavar="NAME"
    )
    parser.add_argument("--most", type=int, default=100_000, help="states; the least is 1,000")
    parser.add_argument("--task", default="solve", choices=list(TASKS))
    parser.add_argument("--method", default="auto")
    parser.add_argument(
        "--slow", type=float, default=30, help="list the trials of over so many seconds"
    )
    parser.add_argument("--jobs", type=int, default=1, help="processes, if not under MPI")
    given = parser.parse_args()
    run = partial(
        trial, families=given.families, most=given.most, task=given.task, method=given.method
    )
    numbers = range(given.first, given.first + given.count)
    if given.jobs > 1:
        with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
            sys.exit(not report(pool.imap_unordered(run, numbers), given.slow))
    if launched_rank():
        list(map(run, numbers))
    else:
        sys.exit(not report(map(run, numbers), given.slow))


if __name__ == "__main__":
    main()
