"""Long chains of definitions and of brackets, which are read without recursion and kept shallow."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.formulas import Formula, apply, total
from sparsenet.generators.kinds.prism.syntax import Node

_LONG_RUN = 100  # levels of one operation, from which they are regrouped
_SUMS = ("add", "subtract")
_ASSOCIATIVE = ("multiply", "minimum", "maximum", "logical_and", "logical_or")


def prerequisites(name: str, body_of: Callable[[str], Node | None]) -> list[str]:
    """The definitions that one depends on, each after those that it depends on itself.

    `body_of` gives the expression of a definition that is still to be read, and else None. The list
    is empty if some depend on each other, which reading them will report.
    """
    uses: dict[str, list[str]] = {}
    waiting = [name]
    while waiting:
        user = waiting.pop()
        body = body_of(user)
        if body is not None and user not in uses:
            names = (str(node.children[0]) for node in body.find_data("name"))
            uses[user] = [used for used in names if body_of(used) is not None]
            waiting += uses[user]
    try:
        return list(TopologicalSorter(uses).static_order())[:-1]
    except CycleError:
        return []


def unbracketed(node: Node) -> list[Any]:
    """The children of a sum or a product, with ((a + b) + c) + d taken as a + b + c + d."""
    rests = []
    first = node
    while first.data == node.data:
        rests.append(first.children[1:])
        first = first.children[0]
    return [first, *(child for rest in reversed(rests) for child in rest)]


def operands_of(node: Node) -> Iterator[Node]:
    """Those of &, |, min or max, and of the same operation within them, from left to right."""
    head = node.children[:1] if node.data == "call" else []  # the name of a function
    waiting = [node]
    while waiting:
        part = waiting.pop()
        if part.data == node.data and part.children[: len(head)] == head:
            waiting += reversed(part.children[len(head) :])
        else:
            yield part


def regrouped(formula: Formula) -> Formula:
    """The formula, grouped by halves if it is a long run of one operation.

    Such a run comes from formulas that each add a term to the one before.
    """
    if not isinstance(formula, tuple):
        return formula
    name = formula[0]
    names = _SUMS if name in _SUMS else (name,)
    if name not in (*_SUMS, *_ASSOCIATIVE):
        return formula
    if max(_run_length(formula, names, side) for side in (0, 1)) <= _LONG_RUN:
        return formula
    kept: list[Formula] = []
    subtracted: list[Formula] = []
    waiting: list[tuple[Formula, bool]] = [(formula, False)]
    while waiting:
        part, is_subtracted = waiting.pop()
        if isinstance(part, tuple) and part[0] in names:
            waiting.append((part[2], is_subtracted != (part[0] == "subtract")))
            waiting.append((part[1], is_subtracted))
        else:
            (subtracted if is_subtracted else kept).append(part)
    if name in _SUMS:
        return apply("subtract", total(kept), total(subtracted))
    return logic.folded(partial(apply, name), kept)


def _run_length(formula: Formula, names: tuple[str, ...], side: int) -> int:
    """How many of these operations follow each other as the operand on one side, 0 or 1."""
    length = 0
    while isinstance(formula, tuple) and formula[0] in names:
        formula = formula[1:][side]
        length += 1
    return length


def levels_of(formula: Formula, known: Mapping[int, int]) -> int:
    """The height of a formula's tree, given the `known` heights of some parts by their ids."""
    if not isinstance(formula, tuple):
        return 0
    if id(formula) in known:
        return known[id(formula)]
    return 1 + max(levels_of(part, known) for part in formula[1:])
