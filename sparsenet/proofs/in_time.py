"""Bounds on the moments of the queues at any time up to t, from any start within a box.

Each function gives a `reach` R with an entry for each queue. For S = max(1, max_j n_j / R_j) it
proves E S^p <= 2, so that the mean of any g with |g| <= C S^p is at most 2 C. There are two
arguments, both by Dynkin's formula.

1. Let U = 1 + sum_j w_j n_j. If Q U^p <= p (a U^(p-1) + c U^p) in every state, then by Jensen's
   inequality m = (E U^p)^(1/p) has m' <= a + c m, and so m <= (U(0) + a t) exp(c t). This needs no
   stability. `by_rises` counts only the events that raise U, which takes no time. `by_drift` lets
   the others cancel them.
2. If QV <= b, then E V <= V(0) + b t, and a coercive V bounds the queues: see `by_lyapunov`.

Both hold in discrete time too, with the probabilities of a step as the rates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.event import Event
from sparsenet.generators.expressions.formulas import Formula, apply, scaled, total, variables_in
from sparsenet.generators.expressions.logic import product_of
from sparsenet.generators.expressions.ranges import Range, growth
from sparsenet.generators.model import Model
from sparsenet.proofs import NoProofError, coercive
from sparsenet.proofs.algebra.cells import Cell
from sparsenet.proofs.drift import Basis, Inequalities
from sparsenet.proofs.lyapunov import Lyapunov
from sparsenet.proofs.spelling import change_of
from sparsenet.proofs.walk import Walk

_PAD = 1 + 1e-6  # a factor that covers the rounding of sums whose terms have one sign
_MOST_EXPONENT = 600.0  # of exp(c t), past which the bound is of no use


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """U = 1 + sum_j w_j n_j, over the queues whose `ranges` have no limit.

    `ranges` has those of a formula's variables. The other queues have the weight 0.
    """

    model: Model
    ranges: Sequence[Range]
    weights: Floats

    @classmethod
    def of(cls, model: Model, ranges: Sequence[Range], tops: Floats, time: float) -> WeightedSum:
        """Weights under which U is near 1 up to the `tops`. Any weights would be sound.

        A queue that acts on nothing, as a counter does, gets so small a weight that what flows into
        it adds about 1 / `time` to c.
        """
        is_open = np.array([high == math.inf for _, high in ranges[:-1]])
        is_active = is_open & _acts(model)
        plain = cls(model, ranges, is_active / (1 + tops[is_active].sum()))
        weights = plain.weights.copy()
        passive = np.flatnonzero(is_open & ~is_active)
        for j in passive:
            sizes = [
                plain._sizes(event, 1.0 * (np.arange(len(tops)) == j)) for event in model.events
            ]
            inflow = sum(rate * step for rate, step, power in sizes if power)
            most = time * inflow if inflow < math.inf else 0.0
            weights[j] = 1 / (len(passive) * max(1 + tops[j], most))
        return cls(model, ranges, weights)

    def by_rises(self, power: int) -> Range:
        """a and c, from the greatest rate of each event and the most that it raises U by.

        With U >= 1, a step of at most s adds at most ((1 + s)^p - 1) U^(p-1) to U^p, and a step of
        at most s U adds as much times U.
        """
        sums = [0.0, 0.0]
        for event in self.model.events:
            rate, step, degree = self._sizes(event, self.weights)
            if not rate * step:
                continue
            if not (degree <= 1 and power * math.log1p(step) < _MOST_EXPONENT):
                raise NoProofError("its queues may grow faster than in proportion to their lengths")
            sums[degree > 0] += rate * math.expm1(power * math.log1p(step)) / power
        return _PAD * sums[0], _PAD * sums[1]

    def by_drift(self, walk: Walk, power: int) -> Range:
        """a and c, from Q U^p itself on the whole lattice. c is about the least that will do."""

        def u_of(coordinates: Sequence[Formula]) -> Formula:
            return total([1.0, *map(scaled, self.weights[walk.wide].tolist(), coordinates)])

        if self.weights[walk.narrow].any():
            raise NoProofError("a queue of the sum is part of the phase")
        moves = [replace(m, before=(u_of(m.before),), after=(u_of(m.after),)) for m in walk.moves]
        u = u_of([("variable", i) for i in range(len(walk.wide))])
        factors = np.full(walk.phases, -float(power))
        further = [[(product_of([u] * k), factors)] for k in (power - 1, power)]
        basis = Basis(((0,) * power,), (), walk.phases)
        rows = Inequalities.of(replace(walk, moves=moves), basis, further, [Cell.box(walk.tops)])
        # The unknowns are the coefficient of U^p, a and c. Where a has no say, c must do the work.
        known = np.array([1.0, 0.0, 0.0])
        of_a, of_c = -rows.matrix[:, 1:].toarray().T
        for place, slopes, is_used in ((2, of_c, (of_c > 0) & (of_a <= 0)), (1, of_a, of_a > 0)):
            known[place] = _PAD * (rows.upper(known)[is_used] / slopes[is_used]).max(initial=0.0)
        if not (rows.upper(known) <= 0).all():
            raise NoProofError("its queues may grow faster than in proportion to their lengths")
        return float(known[1]), float(known[2])

    def reach(self, rates: Range, tops: Floats, time: float) -> Floats:
        """R, from the `rates` a and c. It is infinite for the queues that are not in the sum.

        U less its constant has a norm of at most m - 1 for p = 1, and m in general.
        """
        a, c = rates
        exponent = c * time
        rise = math.exp(exponent) if exponent < _MOST_EXPONENT else math.inf
        with np.errstate(divide="ignore", over="ignore"):
            return _PAD * (1 + self.weights @ tops + a * time) * rise / self.weights

    def _sizes(self, event: Event, weights: Floats) -> tuple[float, float, float]:
        """r, s and q + k, where the event has a rate of at most r U^q, and raises the sum with
        these `weights` by at most s U^k."""
        if event.choices and weights[list(event.assign)].any():
            raise NoProofError("an action synchronises too many commands to list their steps")
        with np.errstate(divide="ignore"):
            scales = [*(1 / self.weights).tolist(), math.inf]
        step, step_degree = growth(_rise(event, weights), self.ranges, scales)
        if not step:
            return 0.0, 0.0, 0.0
        rate: Formula = event.formula or 1.0
        if event.load and not event.formula:
            slope = scaled(event.load.slope, ("variable", event.load.queue))
            rate = total([float(max(event.load.table)), slope])
        most, degree = growth(rate, self.ranges, scales)
        return event.rate * most, step if most else 0.0, degree + step_degree


def by_lyapunov(function: Lyapunov, tops: Floats, time: float, power: int) -> Floats:
    """R for p = 1 or 2, which is infinite for the queues that V says nothing of.

    V is at least a constant plus a term in each unbounded queue: k_j n_j^2, or else k_j n_j. The
    means of those terms add up to at most B = V(0) + b t less that constant.
    """
    walk = function.walk
    reach = np.full(len(tops), np.inf)
    if function.function is not None or power > 2:
        return reach
    squares, slopes, constant = coercive.minorant(function.basis, function.theta, walk.tops)
    if power == 2 and slopes.any():
        return reach
    shared, phased = function.basis.by_phase(function.theta)
    terms = [
        *zip(function.basis.shared, shared, strict=True),
        *zip(function.basis.phased, phased.max(axis=0), strict=True),
    ]
    greatest = sum(max(c, 0.0) * tops[walk.wide][list(monomial)].prod() for monomial, c in terms)
    most = _PAD * (greatest + function.b * time - constant)
    with np.errstate(divide="ignore"):
        reach[walk.wide] = np.minimum(np.sqrt(most / squares), most / slopes)
    return reach


def _rise(event: Event, weights: Floats) -> Formula:
    """The most that an event raises sum_j w_j n_j by. Customers who are lost only lower it."""
    changed = {*event.shift, *event.assign}
    terms = [scaled(weights[j], change_of(event, j)) for j in sorted(changed) if weights[j]]
    constant = sum(term for term in terms if isinstance(term, float))
    terms = [term for term in terms if not isinstance(term, float)]
    for j, targets in event.move.items():
        gain = sum(copies * weights[i] for i, copies in targets.items()) - weights[j]
        terms.append(scaled(max(gain, 0.0), ("variable", j)))
    return apply("maximum", total([*terms, float(constant)]), 0.0)


def _acts(model: Model) -> Mask:
    """The queues on which a rate or a step depends."""
    acting = set[int]()
    for event in model.events:
        acting |= variables_in(event.formula) | set(event.move)
        acting |= {event.load.queue} if event.load else set()
        for j in event.assign:
            acting |= variables_in(change_of(event, j))
    return np.isin(np.arange(len(model.queues)), list(acting))
