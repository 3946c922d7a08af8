"""Matching the labels of a table's rows with those of its columns."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Ints
from sparsenet.core.names import folded, listing
from sparsenet.core.options import option
from sparsenet.io.formats.tabular import numerals, words

_MOST_COMPARED = 100  # labels of a side that are searched for a misspelling


@dataclass(frozen=True, eq=False)
class Alignment:
    """The states' `names`, those of the rows first, and the state of each of the `columns`."""

    names: list[str]
    columns: Ints
    notes: list[str]


def is_counting(labels: Sequence[str]) -> bool:
    """Whether labels only count from 0 or 1, as those that pandas, R and MATLAB make up do."""

    def number(label: str) -> float:
        return numerals.parsed(re.sub(r"^(V|X|Var|Column|Row) ?", "", _without_brackets(label)))[0]

    return any(all(number(x) == k for k, x in enumerate(labels, first)) for first in (0, 1))


def shared(rows: list[str], columns: list[str]) -> int:
    """How many states have both a row and a column."""
    return _common(_best(rows, columns))


def align(rows: list[str], columns: list[str], is_exact: bool, is_sure: bool) -> Alignment:
    """Match each column to the row with its label. A column that has none is a further state.

    Unless `is_exact`, letter case and common affixes are ignored. If the table `is_sure` to be a
    matrix, then labels with nothing in common are matched by position.
    """
    for labels in (rows, columns):
        twice = [label for label, count in Counter(labels).items() if count > 1 or not label]
        if twice:
            what = listing(twice) if all(twice) else "the one that is missing"
            raise InputError(
                f"its rows and columns need the same labels, each once; correct {what}"
            )
    rows = list(map(_without_brackets, rows))
    columns = list(map(_without_brackets, columns))
    if not is_exact:
        rows = _without_ends(rows)
        columns = _without_ends(columns)
    keys = (rows, columns) if is_exact else _best(rows, columns)
    place = {key: i for i, key in enumerate(keys[0])}
    rowless = [label for label, key in zip(columns, keys[1], strict=True) if key not in place]
    entered = set(keys[1])
    columnless = [label for label, key in zip(rows, keys[0], strict=True) if key not in entered]
    if rowless and columnless and not is_exact:
        is_apart = not set(map(folded, rows)) & set(map(folded, columns))
        found = _by_position(rows, columns, is_sure) if is_apart else None
        if found:
            return found
        if len(rowless) == len(columnless) or is_apart or _are_alike(rowless, columnless):
            raise InputError(
                "its rows and columns need the same labels, each once; correct "
                f"{listing([*rowless[:2], *columnless[:2]])}, or if these are different states, "
                f"read it with {option('names', 'exact')}"
            )
    states = np.array([place.setdefault(key, len(place)) for key in keys[1]])
    pairs = [(rows[i], label) for i, label in zip(states, columns, strict=True) if i < len(rows)]
    notes = [
        f"the column {column!r} was taken as the state {row!r}, and the others likewise"
        for row, column in pairs[:1]
        if words.state_key(row) != words.state_key(column)
    ]
    if columnless:
        notes.append(f"no column leads to {listing(columnless)}")
    return Alignment(rows + rowless, states, notes)


def _without_brackets(label: str) -> str:
    """The number in a label that R prints for a row or a column with no name: [1,] or [,1]."""
    return re.sub(r"^\[(?:,(\d+)|(\d+),)\]$", r"\1\2", label)


def _by_position(rows: list[str], columns: list[str], is_sure: bool) -> Alignment | None:
    if len(rows) != len(columns) or not (is_sure or is_counting(rows) or is_counting(columns)):
        return None
    names = rows if is_counting(columns) else columns
    note = "its rows and columns have no label in common, and were matched by position"
    is_plain = is_counting(rows) or is_counting(columns)
    return Alignment(names, np.arange(len(rows)), [] if is_plain else [note])


def _are_alike(rowless: list[str], columnless: list[str]) -> bool:
    """Whether a label of one side may be a misspelling or an abbreviation of one of the other."""
    first, second = ([folded(x) for x in side[:_MOST_COMPARED]] for side in (rowless, columnless))
    is_short = any(a.startswith(b) or b.startswith(a) for a in first for b in second)
    return is_short or any(get_close_matches(a, second) for a in first)


def end_of(labels: list[str]) -> int | None:
    """The end of a transition that all of the labels name, as `To_sun` and `To_rain` do."""
    ends = {words.without_end(label)[0] for label in labels}
    return ends.pop() if len(ends) == 1 else None


def _without_ends(labels: list[str]) -> list[str]:
    return labels if end_of(labels) is None else [words.without_end(x)[1] for x in labels]


def _best(rows: list[str], columns: list[str]) -> tuple[list[str], list[str]]:
    """Keys for the two sides' labels, under which most agree while each side's stay distinct."""
    rows = _without_ends(rows)
    columns = _without_ends(columns)

    def spellings() -> Iterator[tuple[list[str], list[str]]]:
        yield rows, columns
        if set(rows) <= set(columns):
            return
        ways: tuple[Callable[[list[str]], list[str]], ...] = (_folded, _cores)
        for first in ways:
            for second in ways:
                keys = first(rows), second(columns)
                if all(len(set(side)) == len(side) for side in keys):
                    yield keys

    return max(spellings(), key=_common)


def _common(keys: tuple[list[str], list[str]]) -> int:
    return len(set(keys[0]) & set(keys[1]))


def _folded(labels: list[str]) -> list[str]:
    return list(map(words.state_key, labels))


def _cores(labels: list[str]) -> list[str]:
    """The labels without the words that all begin or end with, as in V1, V2 or in `sun (t+1)`."""
    parts = [re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?|\S", folded(label)) for label in labels]
    for _ in range(2):  # each pass strips the front and reverses the words
        are_alike = [len(set(each)) == 1 for each in zip(*parts, strict=False)][:-1]
        common = [*are_alike, False].index(False)
        parts = [part[common:][::-1] for part in parts]
    return [folded(" ".join(part)) for part in parts]
