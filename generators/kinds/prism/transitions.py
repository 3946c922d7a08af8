"""Commands as events.

A few synchronised commands are multiplied out, so that they can be plain steps. Many become one
event with `choices`, whose combinations are only formed in a state that enables them.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from sparsenet.core.errors import InputError
from sparsenet.generators.event import Choice
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.conditions import narrowed, pinned
from sparsenet.generators.expressions.formulas import LARGEST, Formula, apply, mentions, total
from sparsenet.generators.expressions.ranges import Range, range_of
from sparsenet.generators.kinds.prism.enabled import EnabledCommands
from sparsenet.generators.kinds.prism.modules import Command, Step, Update
from sparsenet.generators.kinds.prism.scope import may_be_fraction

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
    enabled = EnabledCommands(steps, box) if is_discrete else None
    for step in steps:
        _check_writers(step)
        sizes = [sum(len(command.updates) for command in party) for party in step.parties]
        if math.prod(sizes) > max(_MOST_MULTIPLIED, 2 * sum(sizes)):
            yield _joint(step, box, enabled)
            continue
        for commands in product(*step.parties):
            yield from _fired(step.action, commands, box, is_discrete, enabled)


def _check_writers(step: Step) -> None:
    """Refuse a step in which two parties set the same variable."""
    earlier: set[int] = set()
    for party in step.parties:
        writers = {j: c for c in party for u in c.updates for j in u.values}
        for j in earlier.intersection(writers):
            raise InputError(
                f"{writers[j].where} sets a global variable that another module sets in the same "
                "action; leave it to one of them"
            )
        earlier.update(writers)


class _Branch(NamedTuple):
    """An update of a command, in a box.

    written:  its weight as it is written.
    weight:   the same; but a command's probabilities are scaled to sum to 1 exactly.
    is_sound: the condition that the weight is valid.
    """

    command: Command
    update: Update
    written: Formula
    weight: Formula
    is_sound: Formula


def _fired(
    action: str,
    commands: tuple[Command, ...],
    whole: Box,
    is_discrete: bool,
    enabled: EnabledCommands | None,
) -> Iterator[Transition]:
    """The transitions that these commands can make at once, with one update of each."""
    guard = logic.all_of(command.guard for command in commands)
    box = narrowed(guard, whole)
    if box is None:
        return
    count = enabled.count(box, commands) if enabled else 1.0
    for branches in product(*(_branches(command, box, is_discrete) for command in commands)):
        rate = logic.product_of(branch.weight for branch in branches)
        is_sound = logic.all_of(branch.is_sound for branch in branches)
        if rate == 0.0 and is_sound == 1.0:
            continue
        taken = tuple((branch.command, branch.update) for branch in branches)
        values = {j: value for _, update in taken for j, value in update.values.items()}
        moving = narrowed(logic.product_of(branch.written for branch in branches), box) or box
        shift, assign, fits = _changes(values, moving, whole)
        reach = tuple((j, range_of(value, moving)) for j, value in values.items())
        is_sound = logic.all_of([is_sound, logic.any_of([fits, apply("equal", rate, 0.0)])])
        rate = logic.quotient(rate, count)
        yield Transition(action, guard, rate, is_sound, taken, reach, shift, assign)


def _branches(command: Command, box: Box, is_discrete: bool) -> Iterator[_Branch]:
    weights = [pinned(update.weight, box) for update in command.updates]
    whole = total(weights) if is_discrete else 1.0
    is_whole = _within(whole, (1 - SLACK, 1 + SLACK), box)
    for update, weight in zip(command.updates, weights, strict=True):
        is_sound = logic.all_of([_within(weight, (0.0, math.inf), box), is_whole])
        yield _Branch(command, update, weight, logic.quotient(weight, whole), is_sound)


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
        may_be_nan = mentions(written, ("power", "remainder", "floor"))
        if may_be_nan or may_be_fraction(written):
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


def _joint(step: Step, box: Box, enabled: EnabledCommands | None) -> Transition:
    """One transition with `choices`, for a step with too many combinations to multiply out."""
    parts = [
        [t for command in party for t in _fired("", (command,), box, bool(enabled), None)]
        for party in step.parties
    ]
    choices = tuple(tuple(Choice(t.formula, _new_values(t)) for t in own) for own in parts)
    guard = logic.all_of(logic.any_of(c.guard for c in party) for party in step.parties)
    rate = logic.product_of(total(choice.weight for choice in own) for own in choices)
    rate = logic.quotient(rate, enabled.count(narrowed(guard, box) or box)) if enabled else rate
    taken = tuple((c, u) for party in step.parties for c in party for u in c.updates)
    reach = tuple(pair for own in parts for t in own for pair in t.reach)
    return Transition(step.action, guard, rate, 1.0, taken, reach, choices=choices)


def _new_values(transition: Transition) -> dict[int, Formula]:
    shifted = {j: ("add", ("variable", j), float(step)) for j, step in transition.shift.items()}
    return {**transition.assign, **shifted}
