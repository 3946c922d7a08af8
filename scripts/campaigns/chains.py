"""Solve one hostile chain whose law is known exactly, and hold the result against that."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import sparsenet as sn
from campaigns.families import FAMILIES, Hostile, spread
from campaigns.tally import OUTCOMES, Trial, verdict
from campaigns.units import draw_unit

_NOISE = 1e-13  # the rates are rounded, which moves the true law about this far from the formula


def _solve(chain: Hostile, rng: Any, tol: float, method: str) -> tuple[str, str, bool | None]:
    """The reward marks a few states, so that its mean is often very small."""
    law = chain.law
    prove = (None, False)[rng.integers(2)]
    reward = np.isin(np.arange(len(law)), rng.choice(len(law), 3, p=_visible(law)))
    options = {"tol": tol, "prove": prove, "method": method, "chain": "continuous", "threads": 1}
    found = sn.stationary(chain.rates, reward=reward, **options)
    true = np.abs(found.comm.concatenate(found.probability) - law).sum() / 2
    mean = law @ reward
    bound = found.accuracy.bound
    low, high = found.intervals["measures"]["reward"] or (0, 1)
    outcomes = [
        verdict(true, found.accuracy.solver, min(tol, 1 if bound is None else bound), _NOISE),
        verdict(abs(found.reward / mean - 1), found.reward_error / mean, 1e-6, 10 * _NOISE),
        *(
            verdict(abs(p - law[int(state)]), found.errors["likeliest"][state], 1, 10 * _NOISE * p)
            for state, p in found.likeliest.items()
        ),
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
    true = abs(found.mean_time / exact - 1)
    reported = found.accuracy["solver"]
    detail = f"{found.method}: error {true:.1e}, reported {reported:.1e}, mean time {exact:.1e}"
    return verdict(true, reported, tol, 10 * _NOISE), detail, None


def _visible(law: Any) -> Any:
    """Equal chances for the states above 1e-150."""
    return (law > 1e-150) / (law > 1e-150).sum()


TASKS = {"solve": _solve, "passage": _passage}


def trial(
    number: int, families: list[str], most: int, task: str = "solve", method: str = "auto"
) -> Trial:
    rng = np.random.default_rng(number)
    family = families[number % len(families)]
    chain = FAMILIES[family](rng, int(spread(rng, 1000, most)))
    chain = chain.shuffled(rng) if rng.random() < 0.5 else chain
    tol = rng.choice([1e-6, 1e-8, 1e-8, 1e-10])
    # The task has more to draw, so the unit has a stream of its own. A power of 2 rounds no rate.
    unit = 2.0 ** np.round(np.log2(draw_unit(np.random.default_rng([number, 1]))))
    chain = replace(chain, rates=chain.rates * unit)
    started = time.perf_counter()
    is_proved = None
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", sn.SparsenetWarning)
            outcome, detail, is_proved = TASKS[task](chain, rng, float(tol), method)
    except Exception as error:
        outcome = "refused" if isinstance(error, sn.NoAnswerError) else "crashed"
        detail = repr(error)
    detail = f"unit {unit:.1e}: {detail}"
    seconds = time.perf_counter() - started
    return Trial(number, family, len(chain.energy), outcome, detail, seconds, is_proved)
