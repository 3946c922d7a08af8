"""Where a condition on whole-number variables holds: a box around those points, or a list."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sparsenet.core.kernels.compiled import Ints
from sparsenet.generators.expressions.formulas import Formula, apply
from sparsenet.generators.expressions.overflow import require_sound
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.expressions.ranges import Range, range_of

_LISTED = 1 << 15  # a box of up to this many points is tested point by point
_OPPOSITE = {"less": "less_equal", "less_equal": "less"}


def narrowed(formula: Formula, box: Sequence[Range], *, holds: bool = True) -> list[Range] | None:
    """A part of the box that contains every point at which the formula is true (is not 0).

    With `holds` false, one that contains every point at which it is false. None if there is shown
    to be no such point.
    """
    match formula:
        case float():
            return list(box) if bool(formula) == holds else None
        case ("logical_and" | "logical_or" as name, left, right):
            if (name == "logical_and") != holds:
                return _hull(narrowed(left, box, holds=holds), narrowed(right, box, holds=holds))
            first = narrowed(left, box, holds=holds)
            return first and narrowed(right, first, holds=holds)
        case ("multiply", left, right) if holds:
            return narrowed(("logical_and", left, right), box)
        case ("add", left, right) if holds:
            return narrowed(("logical_or", left, right), box)
        case ("equal" | "not_equal" as name, tuple() as inner, 0.0) if inner[0] != "variable":
            return narrowed(inner, box, holds=holds == (name == "not_equal"))
        case ("equal" | "not_equal" as name, left, right):
            is_equal = holds == (name == "equal")
            return _compared("equal" if is_equal else "not_equal", left, right, box)
        case ("less" | "less_equal" as name, left, right):
            if holds:
                return _compared(name, left, right, box)
            # "not a < b" gives b <= a only if neither side can be NaN.
            is_number = all(isinstance(x, float) or x[0] == "variable" for x in (left, right))
            return _compared(_OPPOSITE[name], right, left, box) if is_number else list(box)
    return _compared("not_equal" if holds else "equal", formula, 0.0, box)


def _hull(first: list[Range] | None, second: list[Range] | None) -> list[Range] | None:
    """The least box that contains both."""
    if first is None or second is None:
        return first or second
    return [(min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(first, second, strict=True)]


def _compared(name: str, left: Formula, right: Formula, box: Sequence[Range]) -> list[Range] | None:
    """Narrow the box by the comparison `name`, on each side of it that is a bare variable."""
    found = list(box)
    for own, other, is_left in ((left, right, True), (right, left, False)):
        if isinstance(own, tuple) and own[0] == "variable":
            low, high = _allowed(name, found[own[1]], range_of(other, found), is_left)
            if low > high:
                return None
            found[own[1]] = (low, high)
    return None if range_of((name, left, right), found) == (0, 0) else found


def _allowed(name: str, own: Range, other: Range, is_left: bool) -> Range:
    """The whole numbers in `own` that can satisfy the comparison with some value in `other`."""
    low, high = own
    least, most = other
    if name == "not_equal":
        if least == most == low:
            low += 1
        if least == most == high:
            high -= 1
        return low, high
    if name == "equal" or is_left:
        high = min(high, float(np.ceil(most) - 1 if name == "less" else np.floor(most)))
    if name == "equal" or not is_left:
        low = max(low, float(np.floor(least) + 1 if name == "less" else np.ceil(least)))
    return low + 0.0, high + 0.0  # which turns -0.0 into 0.0


def pinned(formula: Formula, box: Sequence[Range]) -> Formula:
    """The formula with a number in place of each variable that has one value in the box."""
    if isinstance(formula, float):
        return formula
    if formula[0] == "variable":
        low, high = box[formula[1]]
        return low if low == high else formula
    return apply(formula[0], *(pinned(operand, box) for operand in formula[1:]))


def solutions(condition: Formula, whole: Sequence[Range]) -> Iterator[Ints]:
    """The points of a finite box at which the condition holds, in lexicographic order.

    They come as tables with a row for each. Large boxes are narrowed and halved first.
    """
    pending = [list(whole)]
    while pending:
        box = narrowed(condition, pending.pop())
        if box is None:
            continue
        sides = [int(high - low) + 1 for low, high in box]
        if math.prod(sides) > _LISTED:
            j = next(j for j, side in enumerate(sides) if side > 1)
            middle = box[j][0] + sides[j] // 2
            halves = ((middle, box[j][1]), (box[j][0], middle - 1))
            pending += [[*box[:j], half, *box[j + 1 :]] for half in halves]
            continue
        strides = np.cumprod([1, *sides[:0:-1]])[::-1]
        points = np.arange(math.prod(sides))[:, None] // strides % sides
        points += np.array([low for low, _ in box], np.int64)
        require_sound(condition, points.T.__getitem__, "in the condition on the initial states")
        points = points[evaluate([condition], points)[0] != 0]
        if len(points):
            yield points
