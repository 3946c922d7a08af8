"""The lengths at which a model's formulas change their form, as `1 if a > 500 else 0` does."""

from collections.abc import Iterator, Sequence

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.expressions.formulas import Formula, mentions, value_of, variables_in
from sparsenet.truncation.space import StateSpace

# The lengths that are tried: each up to about 100, and then in steps of one percent.
_LENGTHS = np.append(0.0, np.unique(np.geomspace(1, 2.0**50, 3500).round()))
_MOST_TURNS = 8  # a condition that turns more often is periodic, and shows itself near the start
_COMPARISONS = ("less", "less_equal", "equal", "not_equal", "minimum", "maximum")


def thresholds(space: StateSpace, conditions: Sequence[Formula]) -> list[Floats]:
    """For each queue, the lengths just past a change in the events or in the `conditions`.

    A change is a comparison that turns, or a rate that begins. Each queue is followed from the
    start, with the others as they are there. A narrow queue has none, as it is never cut.
    """
    events = space.model.events
    rates = {event.formula for event in events if event.formula}
    jumps = {jump for event in events for jump in event.assign.values()}
    signs = {sign for formula in (*rates, *jumps, *conditions) for sign in _signs(formula)}
    start = (*space.start.lengths, space.start.environment)
    turns: list[set[float]] = [set() for _ in space.ceiling]
    for formula in signs | rates:
        if mentions(formula, ["call"]):  # a user's function may not be defined so far out
            continue
        for j in variables_in(formula):
            if j == len(turns) or space.is_narrow[j]:
                continue
            lengths = np.append(_LENGTHS[space.ceiling[j] > _LENGTHS], space.ceiling[j])
            lengths = lengths[lengths <= _LENGTHS[-1]]
            columns = [*start[:j], lengths, *start[j + 1 :]]
            side = np.sign(np.nan_to_num(value_of(formula, columns.__getitem__)))
            if formula not in signs:
                side = np.maximum.accumulate(side)
            changes = lengths[1:][np.diff(side) != 0]
            if len(changes) <= _MOST_TURNS:
                turns[j].update(changes.tolist())
    return [np.array(sorted(own)) for own in turns]


def _signs(formula: Formula) -> Iterator[Formula]:
    """The formulas whose signs choose among the forms of this one."""
    if isinstance(formula, float) or formula[0] in ("variable", "call"):
        return
    name, *operands = formula
    if name in _COMPARISONS:
        yield ("subtract", *operands)
    elif name == "absolute":
        yield operands[0]
    elif name in ("floor", "floor_divide"):
        yield formula
    for operand in operands:
        yield from _signs(operand)
