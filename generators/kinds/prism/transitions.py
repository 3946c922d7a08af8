"""Commands as events.

A few synchronised commands are multiplied out, so that they can be plain steps. Many become one
event with `choices`, whose combinations are only formed in a state that enables them.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.generators.event import Choice
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.conditions import narrowed, pinned
from sparsenet.generators.expressions.formulas import LARGEST, Formula, apply, mentions, total
from sparsenet.generators.expressions.ranges import Range, range_of
from sparsenet.generators.kinds.prism.modules import Command, Step, Update

SLACK = 1e-5  # by which a command's probabilities may miss 1, as in PRISM
_MOST_MULTIPLIED = 32  # combinations of updates that are always multiplied out
Box = Sequence[Range]  # a range for each variable


@dataclass(frozen=True, eq=False)
class Transition:
    """A transition on the file's variables, which has the `rate` where its `guard` holds.

    is_sound: the condition that its weights and new values are valid; elsewhere it is a fault.
    taken:    the updates that it is made of, with their commands.
    reach:    each variable that it sets, with a range that holds the new value.
    """

    action: str
    guard: Formula
    rate: Formula
    is_sound: Formula
    taken: tuple[tuple[Command, Update], ...]
    reach: tuple[tuple[int, Range], ...]
    shift: Mapping[int, int] = field(default_factory=dict)
    assign: Mapping[int, Formula] = field(default_factory=dict)
    choices: tuple[tuple[Choice, ...], ...] = ()

    @property
    def formula(self) -> Formula:
        """Its rate in any state, which is NaN at a fault."""
        return logic.where(self.guard, logic.where(self.is_sound, self.rate, math.nan), 0.0)


def transitions(steps: list[Step], box: Box, is_discrete: bool) -> Iterator[Transition]:
    """The transitions of a model whose variables stay in `box`.

    In discrete time their rates are probabilities.
    """
    enabled = _EnabledCommands(steps, box) if is_discrete else None
    for step in steps:
        _check_writers(step)
        options = [[(c, u) for c in party for u in c.updates] for party in step.parties]
        sizes = list(map(len, options))
        if math.prod(sizes) > max(_MOST_MULTIPLIED, 2 * sum(sizes)):
            yield _joint(step, options, box, enabled)
            continue
        for taken in product(*options):
            found = _single(step.action, taken, box, is_discrete, enabled)
            if found:
                yield found


def _check_writers(step: Step) -> None:
    """Refuse a step in which two parties set the same variable."""
    written = [{j: c for c in p for u in c.updates for j in u.values} for p in step.parties]
    for first, second in combinations(written, 2):
        for j in first.keys() & second.keys():
            raise InputError(
                f"{second[j].where} sets a global variable that another module sets in the same "
                "action; leave it to one of them"
            )


class _EnabledCommands:
    """Counts the commands, or synchronised combinations of them, that a state enables.

    In discrete time PRISM picks one of those uniformly, so each probability is divided by the
    count.
    """

    def __init__(self, steps: list[Step], box: Box) -> None:
        alone = [c.guard for step in steps if len(step.parties) == 1 for c in step.parties[0]]
        self.counts = alone + [
            logic.product_of(total(c.guard for c in party) for party in step.parties)
            for step in steps
            if len(step.parties) > 1
        ]
        nowhere = [(math.inf, -math.inf)] * len(box)
        self.boxes = np.array([narrowed(count, box) or nowhere for count in self.counts])
        self.alone = len(alone)

    def count(self, box: Box) -> Formula:
        """The formula of that count, for those states of the box that enable at least one."""
        low, high = np.array(box).T
        meets = ((self.boxes[..., 0] <= high) & (low <= self.boxes[..., 1])).all(axis=1)
        near = np.flatnonzero(meets).tolist()
        if len(near) == 1 and near[0] < self.alone:
            return 1.0
        return total(self.counts[k] for k in near)


def _single(
    action: str,
    taken: tuple[tuple[Command, Update], ...],
    whole: Box,
    is_discrete: bool,
    enabled: _EnabledCommands | None,
) -> Transition | None:
    """The transition that takes these updates at once; None if it can never happen."""
    guard = logic.all_of(command.guard for command, _ in taken)
    box = narrowed(guard, whole)
    if box is None:
        return None
    weights, sound = zip(*(_weight(*pair, box, is_discrete) for pair in taken), strict=True)
    rate = logic.product_of(weights)
    is_sound = logic.all_of(sound)
    if rate == 0.0 and is_sound == 1.0:
        return None
    values = {j: value for _, update in taken for j, value in update.values.items()}
    box = narrowed(rate, box) or box
    shift, assign, fits = _changes(values, box, whole)
    reach = tuple((j, range_of(value, box)) for j, value in values.items())
    is_sound = logic.all_of([is_sound, logic.any_of([fits, apply("equal", rate, 0.0)])])
    rate = logic.quotient(rate, enabled.count(box)) if enabled else rate
    return Transition(action, guard, rate, is_sound, taken, reach, shift, assign)


def _weight(
    command: Command, update: Update, box: Box, is_discrete: bool
) -> tuple[Formula, Formula]:
    """The weight of an update, and the condition that it is valid.

    A command's probabilities are scaled to sum to 1 exactly.
    """
    weight = pinned(update.weight, box)
    is_sound = _within(weight, (0.0, math.inf), box)
    if not is_discrete:
        return weight, is_sound
    whole = total(pinned(other.weight, box) for other in command.updates)
    is_whole = _within(whole, (1 - SLACK, 1 + SLACK), box)
    return logic.quotient(weight, whole), logic.all_of([is_sound, is_whole])


def _within(value: Formula, ends: Range, box: Box) -> Formula:
    """The condition that a value is between the `ends`, less what the box already implies."""
    low, high = range_of(value, box)
    least, most = ends
    tests = []
    if low < least:
        tests.append(apply("less_equal", least, value))
    if high > most:
        tests.append(apply("less_equal", value, most))
    return logic.all_of(tests)


def _changes(
    values: Mapping[int, Formula], box: Box, whole: Box
) -> tuple[dict[int, int], dict[int, Formula], Formula]:
    """Split new values into constant shifts and others; and the condition that all are in range."""
    shift = {}
    assign = {}
    fits = []
    for j, written in values.items():
        value = pinned(written, box)
        least, most = whole[j]
        step = _step(j, value, box)
        if step is None:
            assign[j] = value
            least = max(least, -LARGEST)
            most = min(most, LARGEST)
        elif step:
            shift[j] = step
        fits.append(_within(value, (least, most), box))
        if mentions(written, ("power", "remainder", "floor")):  # these can give 1/2, or NaN
            fits.append(apply("equal", value, apply("floor", value)))
    return shift, assign, logic.all_of(fits)


def _step(j: int, value: Formula, box: Box) -> int | None:
    """How far the value is from variable j, if that is the same all over the box."""
    own = ("variable", j)
    step = math.nan
    match value:
        case float() if box[j][0] == box[j][1]:
            step = value - box[j][0]
        case ("add", left, right) if own in (left, right):
            step = right if left == own else left
        case ("subtract", left, float() as right) if left == own:
            step = -right
        case _ if value == own:
            step = 0.0
    is_step = isinstance(step, float) and step.is_integer() and abs(step) < 2**31
    return int(step) if is_step else None


def _joint(
    step: Step,
    options: list[list[tuple[Command, Update]]],
    box: Box,
    enabled: _EnabledCommands | None,
) -> Transition:
    """One transition with `choices`, for a step with too many combinations to multiply out."""
    parts = [
        list(filter(None, (_single("", (pair,), box, bool(enabled), None) for pair in own)))
        for own in options
    ]
    choices = tuple(tuple(Choice(t.formula, _new_values(t)) for t in own) for own in parts)
    guard = logic.all_of(logic.any_of(c.guard for c in party) for party in step.parties)
    rate = logic.product_of(total(choice.weight for choice in own) for own in choices)
    rate = logic.quotient(rate, enabled.count(narrowed(guard, box) or box)) if enabled else rate
    taken = tuple(pair for own in options for pair in own)
    reach = tuple(pair for own in parts for t in own for pair in t.reach)
    return Transition(step.action, guard, rate, 1.0, taken, reach, choices=choices)


def _new_values(transition: Transition) -> dict[int, Formula]:
    shifted = {j: ("add", ("variable", j), float(step)) for j, step in transition.shift.items()}
    return {**transition.assign, **shifted}
