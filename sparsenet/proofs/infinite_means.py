"""Proving that a stationary mean is infinite, from the balance across the levels of one queue.

Let the queue fall only by single steps, from n at a rate of at most m(n), and let it rise from n at
a rate of at least l(n) > 0. The flux across a level balances, so P(n + 1) m(n + 1) >= P(n) l(n).
Let f be bounded below, and at least c z^n n^k for large n. If z l(n) (n + 1)^(k + 1) is at least
m(n + 1) n^(k + 1) for large n, the terms P(n) z^n n^k fall no faster than 1 / n. So E f diverges.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from sparsenet.generators.expressions.formulas import (
    LARGEST,
    Formula,
    apply,
    scaled,
    substitute,
    total,
    variables_in,
)
from sparsenet.generators.expressions.ranges import Range, range_of
from sparsenet.generators.model import Model
from sparsenet.proofs import NoProofError
from sparsenet.proofs.algebra.cells import Cell
from sparsenet.proofs.algebra.pieces import pieces
from sparsenet.proofs.algebra.polynomial import (
    MOST_DEGREE,
    ONE,
    Polynomial,
    Ratio,
    TooLargeError,
    product,
)
from sparsenet.proofs.spelling import change_of, rate_of

_FAR = LARGEST / 2  # the length by which every formula must have taken its last form
_STEEPEST = 700.0  # the logarithm of the greatest base z that is claimed
_ROUNDED_DOWN = 1 - 1e-12  # the factor on a base that is not exact


class _Growth(NamedTuple):
    """z and k of a lower bound c z^n n^k, with c > 0. The greater tuple grows faster."""

    base: Fraction
    power: int


_CONSTANT = _Growth(Fraction(1), 0)


def is_infinite(model: Model, ranges: Sequence[Range], f: Formula) -> bool:
    """Whether E f is proved to be infinite under any stationary law, on variables in `ranges`."""
    low, high = range_of(f, ranges)
    if low == -math.inf or high < math.inf:
        return False
    unbounded = (j for j in sorted(variables_in(f)) if ranges[j][1] == math.inf)
    return any(_diverges_along(j, model, ranges, f) for j in unbounded)


def _diverges_along(j: int, model: Model, ranges: Sequence[Range], f: Formula) -> bool:
    growth = _least_growth(f, j, ranges)
    if growth is None or growth <= _CONSTANT or growth.power < 0:
        return False
    try:
        rise, fall = _level_rates(j, model, ranges)
    except NoProofError:
        return False
    up = _far_out(rise, j)
    down = _far_out(substitute(fall, {j: apply("add", ("variable", j), 1.0)}), j)
    near = [(low, min(high, _FAR)) for low, high in ranges]
    if not (up and down and _leading(up.top) > 0 and range_of(rise, near)[0] > 0):
        return False
    n = Polynomial.variable(j)
    times = min(growth.power + 1, MOST_DEGREE)  # if a lower power has no mean, nor has this one
    try:
        gain = up.times(Ratio(Polynomial([((), growth.base)]) * product([n + ONE] * times)))
        return _leading(gain.minus(down.times(Ratio(product([n] * times)))).top) >= 0
    except TooLargeError:
        return False


def _level_rates(j: int, model: Model, ranges: Sequence[Range]) -> tuple[Formula, Formula]:
    """l and m, as formulas of queue j alone. Raises NoProofError if it may fall by more than 1."""
    rises = []
    falls = []
    for event in model.events:
        step = change_of(event, j)
        least = range_of(step, ranges)[0]
        if j in event.move and not event.move[j].get(j):
            least = -math.inf
        if least < -1:
            raise NoProofError("a queue may fall by several customers at once")
        rate = scaled(event.rate, rate_of(model, event))
        is_own = variables_in(rate) <= {j}
        parts = model.environment.parts
        is_always = all(len(own) == len(parts[k].states) for k, own in event.when.items())
        if least < 0:
            falls.append(rate if is_own else range_of(rate, ranges)[1])
        elif least > 0 and is_own and is_always:
            rises.append(rate)
    return total(rises), total(falls)


def _least_growth(f: Formula, j: int, ranges: Sequence[Range]) -> _Growth | None:
    """A lower bound on f for long queues j, whatever the other variables are; None if none."""
    ratio = _far_out(f, j)
    if ratio and _leading(ratio.top) > 0:
        return _Growth(Fraction(1), ratio.top.degree - ratio.bottom.degree)
    match f:
        case ("exp", exponent):
            return _exponential(math.e * _ROUNDED_DOWN, exponent, j)
        case ("power", float(base), exponent) if 1 < base < math.inf:
            return _exponential(base, exponent, j)
        case ("multiply", first, second):
            one = _least_growth(first, j, ranges)
            other = _least_growth(second, j, ranges)
            if one and other:
                return _Growth(one.base * other.base, one.power + other.power)
        case ("add", first, second):
            terms = (_least_growth(term, j, ranges) for term in (first, second))
            greatest = max(filter(None, terms), default=_CONSTANT)
            are_bounded = all(range_of(term, ranges)[0] > -math.inf for term in (first, second))
            if are_bounded and greatest > _CONSTANT:
                return greatest
    return _CONSTANT if range_of(f, ranges)[0] > 0 else None


def _exponential(base: float, exponent: Formula, j: int) -> _Growth | None:
    """A lower bound on base ** exponent, if the exponent is a polynomial that grows."""
    ratio = _far_out(exponent, j)
    if not (ratio and ratio.bottom == ONE and ratio.top.degree and _leading(ratio.top) > 0):
        return None
    slope = _leading(ratio.top) if ratio.top.degree == 1 else math.inf
    if slope == 1:
        return _Growth(Fraction(base), 0)
    return _Growth(Fraction(math.exp(min(slope * math.log(base), _STEEPEST)) * _ROUNDED_DOWN), 0)


def _far_out(f: Formula, j: int) -> Ratio | None:
    """f as a ratio of polynomials in queue j alone, for all large lengths; None if it is none."""
    if not variables_in(f) <= {j}:
        return None
    try:
        parts = list(pieces([Cell.box([0] * j + [math.inf])], [f]))
    except NoProofError:
        return None
    cell, values = next(part for part in parts if not part[0].is_bounded)
    ratio = values[f]
    is_exact = ratio.top.variables | ratio.bottom.variables <= {j}
    return ratio if is_exact and cell.corner[j] <= _FAR else None


def _leading(p: Polynomial) -> Fraction:
    """The coefficient of the highest power, in a polynomial of one variable."""
    return Fraction(p.terms[max(p.terms, key=len)] if p.terms else 0)
