"""Long sums, products and lists as shallow trees, so that whatever walks them may recurse."""

import ast
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

T = TypeVar("T")

MAX_DEPTH = 200  # of a tree, well within Python's limit on recursion
# An operator, and its inverse.
_GROUPS: tuple[tuple[type, type], ...] = ((ast.Add, ast.Sub), (ast.Mult, ast.Div))


def folded(step: Callable[[T, T], T], items: Sequence[T]) -> T:
    """`reduce` for an associative step; by halves, if there are many items."""
    return reduce(step, items) if len(items) <= MAX_DEPTH // 4 else _by_halves(step, items)


def _by_halves(step: Callable[[T, T], T], items: Sequence[T]) -> T:
    half = len(items) // 2
    if not half:
        return items[0]
    return step(_by_halves(step, items[:half]), _by_halves(step, items[half:]))


def depth(tree: ast.AST) -> int:
    """The number of levels below the root, found without recursion."""
    level = list(ast.iter_child_nodes(tree))
    count = 0
    while level:
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        count += 1
    return count


def balance(tree: ast.AST) -> None:
    """Regroup each run of + and -, or of * and /, by halves. The terms keep their order."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        group = next((g for g in _GROUPS if isinstance(getattr(node, "op", None), g)), None)
        waiting += _regroup(node, *group) if group else ast.iter_child_nodes(node)


def _regroup(root: Any, operator: type, inverse: type) -> list[ast.AST]:
    """Regroup in place the run of `operator` and `inverse` at `root`, and return its terms."""
    node = root
    terms = []  # from last to first, each with whether it is inverted
    while isinstance(getattr(node, "op", None), (operator, inverse)):
        terms.append((isinstance(node.op, inverse), node.right))
        node = node.left
    terms.append((False, node))

    def join(first: Any, second: Any) -> Any:
        sign = operator() if first[0] == second[0] else inverse()
        return first[0], ast.BinOp(first[1], sign, second[1])

    top = _by_halves(join, terms[::-1])[1]
    root.left = top.left
    root.op = top.op
    root.right = top.right
    return [term for _, term in terms]
