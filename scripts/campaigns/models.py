"""Solve one model whose answer is known, and hold all that is reported against it."""

import math
import time
import warnings
from typing import Any

import numpy as np

import sparsenet as sn
from campaigns.known import FAMILIES, Known
from campaigns.tally import OUTCOMES, Trial, verdict
from campaigns.units import draw_unit

_NOISE = 2e-12  # of the formulas for the truth, and from the rounding of the model's numbers
_SECTIONS = {"mean": "queues", "rates": "rates", "measures": "measures"}


def _distance(known: Known, found: Any) -> float:
    """In total variation; 0 if only some means are known."""
    if not known.law:
        return 0.0
    exact = known.law(found.queue_lengths, found.environment_index)
    return found.comm.sum(float(np.maximum(found.probability - exact, 0).sum()))


def _statistic(found: Any, key: tuple[str, str], exact: float, rtol: float) -> tuple[str, str]:
    """One that comes with a warning need not have its digits, but its error must still hold."""
    kind, name = key
    value = (
        getattr(found.queues[name], kind)
        if kind in ("mean", "variance")
        else getattr(found, kind)[name]
    )
    is_flagged = any(
        f"{'variance' if kind == 'variance' else 'mean'} of {name!r}" in w for w in found.warnings
    )
    error = found.errors[kind][name]
    noise = 100 * _NOISE * exact
    low, high = (kind in _SECTIONS and found.intervals[_SECTIONS[kind]][name]) or (
        -math.inf,
        math.inf,
    )
    if not math.isfinite(value + exact):
        outcome = "right" if value == exact or (is_flagged and math.isnan(value)) else "wrong"
    else:
        outcome = verdict(
            abs(value - exact), error, math.inf if is_flagged else rtol * exact + 1e-300, noise
        )
    outcome = outcome if exact == math.inf or low - noise <= exact <= high + noise else "wrong"
    claim = f"{value:.10g} ± {error:.0e} in [{low:.10g}, {high:.10g}]"
    return outcome, f"{kind} {name} {claim}, truly {exact:.10g}"


def _judge(known: Known, found: Any, tol: float) -> tuple[str, str]:
    bound = found.accuracy.bound
    true = _distance(known, found)
    if not known.truth or (known.is_false and bound is not None):
        return "wrong", "there should be no such answer"
    whole = verdict(true, found.accuracy.total, min(tol, 1 if bound is None else bound), _NOISE)
    judged = [(whole, f"error {true:.1e}, {found.accuracy}, {found.proof.reason}")]
    judged += [
        _statistic(found, key, exact, max(1e-6, 100 * tol)) for key, exact in known.truth.items()
    ]
    return max(judged, key=lambda pair: OUTCOMES.index(pair[0]))


def trial(number: int, families: list[str]) -> Trial:
    rng = np.random.default_rng(number)
    family = families[number % len(families)]
    known = FAMILIES[family](rng)
    started = time.perf_counter()
    states = 0
    is_proved = None
    tol = float(rng.choice([1e-5, 1e-8, 1e-8, 1e-8]))
    prove = (None, None, False)[rng.integers(3)]
    unit = draw_unit(rng)
    known = known.in_unit(unit)
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", sn.SparsenetWarning)
            found = sn.stationary(sn.from_dict(known.document), tol=tol, prove=prove, threads=1)
        outcome, detail = _judge(known, found, tol)
        states = found.states
        is_proved = (found.accuracy.bound or 1) <= tol
    except sn.NoAnswerError as error:
        outcome = "refused"
        if isinstance(error, sn.UnstableError):
            outcome = "wrong" if known.truth else "right"
        detail = repr(error)
        is_proved = False
    except Exception as error:
        outcome = "crashed"
        detail = repr(error)
    is_proved = is_proved if prove is None and known.is_plain else None
    detail = f"unit {unit:.1e}, tol {tol:g}, prove {prove}: {detail}"
    return Trial(number, family, states, outcome, detail, time.perf_counter() - started, is_proved)
