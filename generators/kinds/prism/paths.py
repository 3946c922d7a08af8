"""Path formulas: one temporal operator, in any Boolean combination with conditions on the state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.formulas import Formula, apply
from sparsenet.generators.expressions.integers import OVERFLOW, is_long_integer
from sparsenet.generators.kinds.prism.operators import Next, Until, opposite
from sparsenet.generators.kinds.prism.scope import BOOL, NUMBERS, Scope
from sparsenet.generators.kinds.prism.syntax import Node, wrong

_WITH_OWN_PATHS = ("chance", "long_run", "reward", "duration", "filter")  # rules of the grammar
# Each Boolean connective, as a function of the list of its operands.
_CONNECTIVES: dict[str, Callable[[Sequence[Formula]], Formula]] = {
    "complement": lambda sides: logic.negation(sides[0]),
    "choice": lambda sides: logic.where(*sides),
    "both": logic.all_of,
    "either": logic.any_of,
    "implies": lambda sides: logic.any_of([logic.negation(sides[0]), sides[1]]),
    "iff": lambda sides: logic.folded(partial(apply, "equal"), sides),
}


class Path(NamedTuple):
    """A path formula, as a function of the `event` that its temporal operator states.

    Its truth is that of the condition `if_met` on the first state for a path in the event, and
    that of `if_missed` for any other. With no temporal operator, the two are the same.
    """

    event: Until | Next | None
    if_met: Formula
    if_missed: Formula

    def by_cases(self, of_event: Callable[[Until | Next | bool], Formula]) -> Formula:
        """The formula that is `of_event` of what this path formula comes to in each state.

        That is its event, the opposite event, True or False.
        """
        event = self.event
        if event is None:
            return _chosen(self.if_met, partial(of_event, True), partial(of_event, False))
        is_met = partial(_chosen, self.if_missed, partial(of_event, True), partial(of_event, event))
        is_missed = partial(
            _chosen, self.if_missed, partial(of_event, opposite(event)), partial(of_event, False)
        )
        return _chosen(self.if_met, is_met, is_missed)


def _chosen(condition: Formula, yes: Callable[[], Formula], no: Callable[[], Formula]) -> Formula:
    """`yes() if condition else no()`. A branch that cannot be taken is not formed."""
    if isinstance(condition, float):
        return yes() if condition else no()
    return logic.where(condition, yes(), no())


class PathReader:
    """Reads path formulas and times, in the names of a `scope`."""

    def __init__(self, scope: Scope, is_discrete: Callable[[], bool]) -> None:
        self.scope = scope
        self.is_discrete = is_discrete

    def path(self, node: Node) -> Path:
        temporal = list(temporal_operators(node))
        if len(temporal) > 1:
            raise wrong(
                temporal[0],
                "LTL formulas, with more than one temporal operator in a path, are not supported",
            )
        if not temporal:
            condition = self.scope.expect(node, (BOOL,))
            return Path(None, condition, condition)
        if node is temporal[0]:
            return Path(self._event(node), 1.0, 0.0)
        if node.data not in _CONNECTIVES:
            raise wrong(node, "a path formula can be combined only by !, &, |, =>, <=> and ? :")
        events, if_met, if_missed = zip(*map(self.path, node.children), strict=True)
        connective = _CONNECTIVES[node.data]
        return Path(next(filter(None, events)), connective(if_met), connective(if_missed))

    def _event(self, node: Node) -> Until | Next:
        """The event of a temporal operator. G, W and R are written as opposites of U."""
        *left, letter, bound, right = node.children
        goal = self.scope.expect(right, (BOOL,))
        if letter == "X":
            if bound is not None:
                raise wrong(bound, "X takes no time bound; remove it")
            return Next(goal)
        window = self._window(bound)
        missed = logic.negation(goal)
        holding = self.scope.expect(left[0], (BOOL,)) if left else 1.0
        match letter:
            case "G":
                return Until(1.0, missed, *window, is_negated=True)
            case "R":
                return Until(logic.negation(holding), missed, *window, is_negated=True)
            case "W":
                waiting = logic.all_of([holding, missed])
                failed = logic.all_of([logic.negation(holding), missed])
                return Until(waiting, failed, *window, is_negated=True)
        return Until(holding, goal, *window)

    def time(self, node: Node) -> float:
        """The value of an expression that must be a time, or a number of steps."""
        written = self.scope.fixed(node, NUMBERS)
        time = float(written)
        is_discrete = self.is_discrete()
        if time < 0 or (is_discrete and not time.is_integer()):
            wanted = "a whole number of steps" if is_discrete else "a time"
            raise wrong(node, f"this comes to {time:g}; give {wanted}, 0 or more")
        if is_discrete and is_long_integer(written):
            raise wrong(node, OVERFLOW.reason)
        return time

    def _window(self, node: Node | None) -> tuple[float, float]:
        """The first and the last time of a bound such as <=5 or [2,5]."""
        if node is None:
            return 0.0, math.inf
        sign = node.children[0]
        end = self.time(node.children[1])
        if isinstance(sign, str):
            if self.is_discrete():
                end += {"<": -1, ">": 1}.get(sign, 0)
            start, end = {"<": (0.0, end), ">": (end, math.inf), "=": (end, end)}[sign[0]]
        else:
            start = self.time(sign)
        if start > end or (sign == "<" and not end and not self.is_discrete()):
            raise wrong(node, "no time lies in this interval; correct it")
        return start, end


def temporal_operators(node: Node) -> Iterator[Node]:
    """Those of one path formula, from the outside in; not those of a P, S or R within it."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        if node.data == "temporal":
            yield node
        if node.data not in _WITH_OWN_PATHS:
            waiting += (child for child in reversed(node.children) if hasattr(child, "data"))
