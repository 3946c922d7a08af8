"""Reading a value for each state from a table's column or row, with or without their names."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.names import listing, position
from sparsenet.io.formats.tabular import labels, words
from sparsenet.io.formats.tabular.cells import ALL, Cells
from sparsenet.io.formats.tabular.extent import extent_of

# Headings of a column of states.
_STATES = {"state", "states", "name", "label", "node", "id", "index", "status", "zustand", "etat"}


class Values(NamedTuple):
    """The values, the names of their states if the table has any, and notes on what was unused."""

    names: list[str] | None
    values: Floats
    notes: list[str]


def read(
    table: Cells, column: str | None, decimal: str | None, are_states: Callable[[list[str]], bool]
) -> Values:
    """Read the values, from the `column` of that name if one is given.

    `are_states` tells whether some cells are all names of the chain's states.
    """
    extent = extent_of(table)
    cells = extent.cells
    notes = extent.notes
    if cells.height == 1 and not cells.is_text.any():
        return Values(None, _numbers(cells, decimal, notes), notes)
    head = cells.row(0)
    first = int(not are_states(head[:1]) or not head[0])
    if cells.height == 2 and cells.width > 1 + first and are_states(head[first:]):
        below = cells.take([1], slice(first, None))
        if not below.is_text.any() and not (cells.width == 2 and are_states(cells.column(0))):
            return Values(head[first:], _numbers(below, decimal, notes), notes)
    has_header = _has_header(cells, head, are_states)
    header = head if has_header else [""] * cells.width
    body = cells.take(slice(1, None)) if has_header else cells
    if (
        has_header
        and body.height
        and not (body.is_number[0].any() or any(are_states([x]) for x in body.row(0)))
    ):
        units = body.row(0)
        body = body.take(slice(1, None))
        notes.append(f"the row {listing(units)} was taken for units")
    side = _side(header, body, column, are_states)
    last = body.take([-1]).column(side)[0] if side is not None and body.height else ""
    if words.is_total(last) and not are_states([last]):
        body = body.take(slice(-1))
        notes.append(f"{last!r} has a total, and is no state")
    at = _value_column(header, body, side, column)
    unused = [h for j, h in enumerate(header) if h and j not in (side, at)]
    if unused and column is None:
        notes.append(f"the column {listing(unused)} was not used")
    names = None if side is None else body.column(side)
    return Values(names, _numbers(body.take(ALL, [at]), decimal, notes), notes)


def _numbers(cells: Cells, decimal: str | None, notes: list[str]) -> Floats:
    cells.refuse(~cells.is_filled, "{} is not a number; give one for each state")
    return cells.numbers(decimal, notes).ravel()


def _has_header(cells: Cells, head: list[str], are_states: Callable[[list[str]], bool]) -> bool:
    if cells.is_number[0].any():  # pandas heads a Series that has no name with 0
        return not head[0] and head[1:] == ["0"]
    for cell in head:
        with suppress(ValueError):  # "nan" and "inf" are bad values, not a header
            float(cell)
            return False
    return not (cells.width > 1 and are_states(head[:1]) and head[0] not in cells.column(0)[1:])


def _side(
    header: list[str], body: Cells, column: str | None, are_states: Callable[[list[str]], bool]
) -> int | None:
    """The column of states, if any. One of text is preferred, then one that is so headed."""
    texts = body.text_columns
    free = [j for j, h in enumerate(header) if h != column]
    headed = [j for j in free if _STATES.intersection(words.split(header[j]))]
    headed = [j for j in headed if not words.is_reward(header[j])]
    others = [j for j in free if not words.is_reward(header[j]) and not words.is_neutral(header[j])]
    order = [*texts, *headed, *others, *(j for j in free if not header[j])]
    if body.width == 1 or not order:
        return None

    def has_distinct_states(j: int) -> bool:
        names = body.column(j)
        return len(set(names)) == len(names) and are_states(names)

    found = next(filter(has_distinct_states, order), order[0])
    return found if found in texts + headed or body.width == 2 or not header[found] else None


def _value_column(header: list[str], body: Cells, side: int | None, column: str | None) -> int:
    """The column of values: the one named, or else the only one of numbers that is no index."""
    others = [j for j in range(body.width) if j != side]
    if column is not None:
        return others[position("column", column, [header[j] for j in others], "after the colon")]
    texts = body.text_columns
    found = [j for j in others if j not in texts] or others

    def is_index(j: int) -> bool:
        return header[j].casefold() in ("", *_STATES) and labels.is_counting(body.column(j))

    found = [j for j in found if not is_index(j)] or found
    found = [j for j in found if header[j].casefold() == "reward"] or found
    if len(found) > 1 and all(header[j] for j in found):
        raise InputError(
            f"the columns {listing([header[j] for j in found])} may each have the values; add one "
            f"to the file's name, as in ':{header[found[0]]}'"
        )
    if len(found) > 1:
        raise InputError(f"it has {body.width} columns; give one of values, or states and values")
    return found[0]
