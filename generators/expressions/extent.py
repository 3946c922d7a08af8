"""The limits on a formula's depth and size, within which it can be walked by recursion."""

from typing import TypeGuard

from sparsenet.generators.expressions.formulas import Formula, Operation

MOST_LEVELS = 250  # a walk may take three of Python's 1,000 frames for each
MOST_OPERATIONS = 200_000  # with a part counted each time that it is used


def is_unwieldy(formula: Formula) -> bool:
    """Whether a formula has too many levels or operations. The test itself does not recurse.

    A short text or function can give such a formula, since one part may be used many times: each
    turn of a loop over x * (1 - x) doubles the count.
    """
    level = [formula]
    count = 0
    for _ in range(MOST_LEVELS + 1):
        operations = [part for part in level if _has_operands(part)]
        count += len(operations)
        if not operations or count > MOST_OPERATIONS:
            return bool(operations)
        level = [operand for operation in operations for operand in operation[1:]]
    return True


def _has_operands(formula: Formula) -> TypeGuard[Operation]:
    return isinstance(formula, tuple) and formula[0] not in ("variable", "call")
