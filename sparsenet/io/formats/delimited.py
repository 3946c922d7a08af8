"""CSV: a square table, with or without labels; rows of from, to and rate; or a column of values."""

import re
import unicodedata
import warnings
from contextlib import suppress

import numpy as np

from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.io import tables
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text, Tokens

_ROLES = (
    ("from", "source", "src", "origin", "row", "start", "from state", "from_state"),
    ("to", "target", "dst", "dest", "destination", "column", "col", "end", "to state", "to_state"),
    ("rate", "probability", "prob", "value", "weight", "intensity", "p", "q"),
)
_KINDS = {"rate": "continuous", "intensity": "continuous", "probability": "discrete"}
_MOST_COMPARED = 100_000


def table_of(text: Text) -> Tokens:
    """The cells, from the header or first data on."""
    separator = tables.usual_separator(text.sample())
    table = tables.cells(text, separator)
    if not len(table.first):
        raise InputError("is empty; add the data")
    start = table.data[: 2**20].tobytes().decode(errors="replace")
    if separator != ";" and (found := re.search(rf'(?m)["\t]({tables.GROUPED})(["\t]|$)', start)):
        raise InputError(f"the comma in {found[1]!r} may mark thousands or decimals; use a point")
    return _without_titles(table)


def _without_titles(table: Tokens) -> Tokens:
    """A title is text in fewer cells than the rows at the end have, or in one cell."""
    width, skip = int(np.median(table.count[-9:])), 0
    while skip < min(tables.MOST_TITLES, len(table.first) - 1):
        words = table.words(skip)
        filled = sum(map(bool, words))
        is_text = bool(words[0]) and np.isnan(table.value[table.first[skip]])
        is_numeric = not np.isnan(table.value[table.first[skip] :][: len(words)]).all()
        is_short = len(words) < width - 1 or (filled == 1 < width and not is_numeric)
        is_above_header = np.isnan(
            table.value[table.first[skip + 1] :][: table.count[skip + 1]]
        ).all()
        is_above_header &= table.count[skip + 1] >= width and "" not in table.words(skip + 1)[1:]
        # A row of data whose number is spoilt must not pass for the header.
        is_above_header &= not is_numeric and (filled < width or _has_roles(table.words(skip + 1)))
        if not (is_text and (is_short or is_above_header or words[0].startswith("#"))):
            break
        skip += 1
    return table.from_row(skip)


def _has_roles(words: list[str]) -> bool:
    return all({word.casefold() for word in words} & set(names) for names in _ROLES)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def _note_twins(names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names[:_MOST_COMPARED]:
        if (twin := seen.setdefault(_folded(name), name)) != name:
            note = f"the states {twin!r} and {name!r} are spelt almost alike, and were kept apart"
            return warnings.warn(note, SparsenetWarning, stacklevel=2)


def _grid(table: Tokens, rows: slice, width: int) -> Ints:
    """The tokens of these rows, which may have empty cells past `width`."""
    first, count = table.first[rows], table.count[rows]
    table.refuse(first, count < width, f"this row has fewer than {width} cells; complete it")
    tables.refuse_extra_cells(table, rows, width)
    return first[:, None] + np.arange(width)


def read(text: Text, triplets: Triplets) -> None:
    table = table_of(text)
    head = table.words(0)
    while len(head) > 1 and not head[-1] and _is_blank(table, len(head) - 1):
        head.pop()
    folded = [word.casefold() for word in head]
    columns = [next((folded.index(n) for n in names if n in folded), -1) for names in _ROLES]
    if min(columns) >= 0 and not _is_labelled(table, head):
        triplets.kind = _KINDS.get(folded[columns[2]])
        _transitions(table, _grid(table, slice(1, None), len(head))[:, columns], triplets)
    elif len(head) == 3 and (head[0] or not _is_framed(table, head)) and _is_list(table, head):
        has_header = np.isnan(table.value[table.first[0] + 2])
        _transitions(table, _grid(table, slice(int(has_header), None), 3), triplets)
    else:
        _square(table, head, triplets)


def _is_blank(table: Tokens, column: int) -> bool:
    tokens = table.first[table.count > column] + column
    return bool((table.end[tokens] == table.start[tokens]).all())


def _is_labelled(table: Tokens, head: list[str]) -> bool:
    """Whether the first column repeats the header. A table with a blank diagonal may seem to."""
    if len(table.first) != len(head) or sorted(table.names(table.first[1:])) != sorted(head[1:]):
        return False
    diagonal = table.first + np.minimum(np.arange(len(head)), table.count - 1)
    is_bare = (table.end[diagonal] == table.start[diagonal]).all()
    is_corner_number = not np.isnan(table.value[table.first[0]])
    return not is_corner_number and bool(np.isnan(table.value[table.first[-1]]) or not is_bare)


def _is_framed(table: Tokens, head: list[str]) -> bool:
    """Whether a square has words above and before it, be they the same words or not."""
    if not 1 < len(table.first) == len(head):
        return False
    frame = np.append(table.first[0] + np.arange(1, len(head)), table.first[1:])
    return bool(np.isnan(table.value[frame]).all() and all(table.names(frame)))


def _is_list(table: Tokens, head: list[str]) -> bool:
    """Three columns with no known header: transitions, unless they make a square."""
    last = table.first[-1] + min(1, table.count[-1] - 1)
    is_named = np.isnan(table.value[last]) and table.end[last] > table.start[last]
    if len(table.first) == 4 and head in (["0", "1", "2"], ["1", "2", "3"]):
        return bool((table.value[table.first[1:]] % 1 == 0).all())
    has_header = np.isnan(table.value[table.first[0] :][:3]).all()
    is_square = len(table.first) == 3 + has_header or table.count[-1] == 4
    is_square |= len(table.first) == 2 and np.isnan(table.value[table.first[-1]])
    return bool(is_named or not (is_square or _is_labelled(table, head)))


def _transitions(table: Tokens, grid: Ints, triplets: Triplets) -> None:
    ends, values = grid[:, :2].ravel(), table.numbers(grid[:, 2])
    table.refuse(ends, table.end[ends] == table.start[ends], "a state's name is missing; add it")
    numbers = table.value[ends]
    if (numbers % 1 == 0).all() and (np.abs(numbers) < 2**53).all():
        found, states = _ranked(numbers.astype(np.int64))
        is_plain = np.array_equal(found, np.arange(len(found)))
        triplets.size, triplets.names = len(found), None if is_plain else found.astype(str).tolist()
    else:
        states, triplets.names = table.distinct(ends)
        triplets.size = len(triplets.names)
        _note_twins(triplets.names)
    is_loop = states[::2] == states[1::2]
    table.refuse(grid[:, 2], (values < 0) & ~is_loop, "{} is negative; give a rate or probability")
    triplets.has_loops = not (values < 0).any()
    triplets.add(states[::2], states[1::2], values)


def _ranked(numbers: Ints) -> tuple[Ints, Ints]:
    if not len(numbers) or numbers.min() < 0 or numbers.max() > 4 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_used = np.bincount(numbers) > 0
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[numbers]


def _square(table: Tokens, head: list[str], triplets: Triplets) -> None:
    rows, is_both = len(table.first), _is_labelled(table, head) or _is_framed(table, head)
    has_header = is_both or rows == len(head) + 1
    size = triplets.size = rows - has_header
    is_named = np.isnan(table.value[table.first[-1]]) and table.word(table.first[-1])
    has_index = bool(is_both or (is_named and table.count[-1] > size))
    if len(head) not in (size + has_index, size + (has_index and not has_header)) or not size:
        raise InputError(
            f"it has {rows:,} rows of {len(head):,} cells; give a square table, with the same "
            "labels on rows and columns if any, or columns headed from, to and rate"
        )
    grid = _grid(table, slice(int(has_header), None), size + has_index)
    across = head[-size:] if has_header else None
    is_numeric = not has_index and not np.isnan(table.value[table.first[0] :][:size]).any()
    if across and is_numeric and across not in ([str(k + b) for k in range(size)] for b in (0, 1)):
        raise InputError(f"it has {rows:,} rows of {size:,} numbers; give a square table")
    names = table.names(grid[:, 0]) if has_index else across
    if names and across and set(across) != set(names):
        spelling = {_folded(name): name for name in names}
        across = [spelling.get(_folded(name), name) for name in across]
    if names and (len(set(names)) < size or set(across or names) != set(names)):
        odd = ", ".join(map(repr, sorted(set(across or names) ^ set(names))[:4]))
        raise InputError(
            f"its rows and columns need the same labels, each once; correct {odd or 'them'}"
        )
    triplets.names = None if names == list(map(str, range(size))) else names
    place = {name: i for i, name in enumerate(names or ())}
    column = np.array([place[name] for name in across] if across else range(size))
    cells = grid[:, int(has_index) :].ravel()
    at = np.flatnonzero((table.end[cells] > table.start[cells]) & (table.value[cells] != 0))
    triplets.add(at // size, column[at % size], table.numbers(cells[at]))


def read_column(text: Text) -> tuple[list[str] | None, Floats]:
    """One value a state, in a column or a row; or each after its state's name or number."""
    table = table_of(text)
    if len(table.first) == 1:
        return None, table.numbers(table.rest(skip=0)[0])
    width = int(table.count[-1])
    while width > 1 and _is_blank(table, width - 1):
        width -= 1
    if width > 2:
        raise InputError(f"it has {width} columns; give one of values, or states and then values")
    at = (
        0
        if np.isnan(table.value[table.first[1:] + np.minimum(width, table.count[1:]) - 1]).all()
        else width - 1
    )
    head = [*table.words(0), ""]
    is_header = np.isnan(table.value[table.first[0] + min(at, table.count[0] - 1)]) or not head[0]
    with suppress(ValueError):  # "nan" and "inf" are bad values, not a header
        is_header = is_header and np.isfinite(float(head[at]))
    grid = _grid(table, slice(int(is_header), None), width)
    return table.names(grid[:, 1 - at]) if width == 2 else None, table.numbers(grid[:, at])
