"""Deciding whether a table is a list of transitions or a matrix, and where its labels are."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.chain import is_evident
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.io.formats.reading import Reading
from sparsenet.io.formats.tabular import labels, words
from sparsenet.io.formats.tabular.cells import ALL, Cells

_SAMPLE = 20_000  # the first rows, by which a list is judged


@dataclass(frozen=True, eq=False)
class Layout:
    """A table divided into its header, if it has one, and its body.

    ends: for a list, the columns of from and to; None for a matrix. side: for a matrix, the column
    that has its rows' labels, if any does.
    """

    header: list[str] | None
    body: Cells
    ends: tuple[int, int] | None = None
    side: int | None = None


def layout_of(cells: Cells, reading: Reading) -> Layout:
    """The layout that the user chose, or else the one that the table shows.

    The evidence is tried from the strongest down: labels that appear on both rows and columns,
    headers that say from and to, and then the table's shape and numbers.
    """
    head = cells.row(0)
    body = cells.take(slice(1, None))
    chosen = reading.layout
    head[0] = head[0].removeprefix("# ")
    if chosen == "labelled":
        return Layout(head, body, side=0)
    if not chosen and _is_indexed_list(cells, head, reading):
        return Layout(head, body, named_ends(head) or ends_of(head, body))
    side = _side(cells, head, chosen) if body.height and chosen != "list" else None
    if side is not None:
        return Layout(head, body, side=side)
    ends = named_ends(head)
    if ends and chosen != "square":
        is_data = cells.is_number[0].any() and not _are_plain(head, ends)
        if not is_data and (chosen or not are_states(head, body, ends)):
            return Layout(head, body, ends)
    has_header = not cells.is_number[0].any() and int(cells.is_filled[0].sum()) > 1
    if chosen != "list" and _has_mixed_header(cells):
        return Layout(head, body)
    if chosen == "list" or (chosen is None and _is_list(cells, has_header, reading)):
        has_header |= labels.is_counting(head) and bool(body.is_text[:, :2].all() and body.height)
        if has_header:
            return Layout(head, body, ends_of(head, body))
        return Layout(None, cells, ends_of([], cells))
    has_side = bool(body.is_text[:, 0].any() and cells.is_text[0, 0])
    if has_side and cells.width - cells.height in (1, 2) and not has_header:
        return Layout(None, cells, side=0)
    if _is_framed(cells, has_header):
        return Layout(head, body, side=0)
    if has_header and head.count("") == 1 and cells.height == cells.width:
        return Layout(head, body, side=head.index(""))
    if has_header or (cells.height == cells.width + 1 and _is_numbering(cells, head, chosen)):
        return Layout(head, body)
    return Layout(None, cells)


def _is_indexed_list(cells: Cells, head: list[str], reading: Reading) -> bool:
    """Whether it is a list whose rows are numbered in a nameless column, as by pandas and R."""
    if cells.width != 4 or head[0] or cells.is_number[0].any() or not names_values(head[3:]):
        return False
    is_numbered = cells.height > 1 and cells.is_number[1:, 0].all()
    return bool(is_numbered) and _is_list(cells.take(ALL, slice(1, None)), True, reading)


def named_ends(header: list[str]) -> tuple[int, int] | None:
    """The columns that are most plainly headed from and to."""
    said = list(map(words.end_of, header))
    found = []
    for end in (words.FROM, words.TO):
        best = max((plainness for e, plainness in said if e == end), default=0)
        columns = [j for j, each in enumerate(said) if each == (end, best)]
        if not best or (best == 1 and len(columns) > 1):
            return None
        found.append(columns[0])
    return found[0], found[1]


def _are_plain(header: list[str], ends: tuple[int, int]) -> bool:
    """Whether the columns `ends` are headed by the very words "from" and "to"."""
    return all(words.end_of(header[j])[1] == 3 for j in ends)


def are_states(header: list[str], body: Cells, ends: tuple[int, int]) -> bool:
    """Whether words like `start` and `end` head a square of numbers, and not a list's ends."""
    if body.height != body.width or body.is_text.any() or _are_plain(header, ends):
        return False
    has_fractions = bool((np.nan_to_num(body.value[:, list(ends)]) % 1 != 0).any())
    are_letters = body.width > 3 and all(len(h) == 1 for h in header)
    return has_fractions or are_letters or _is_matrix(body.value) or not names_values(header)


def names_values(header: list[str]) -> bool:
    """Whether some heading is a word for the values of a list, such as "rate" or "weight"."""
    return any(
        words.meaning(h) or (words.is_neutral(h) and h[:3].isalpha() and h[2:]) for h in header
    )


def text_columns(body: Cells) -> list[int]:
    """The columns that have more text than numbers."""
    sample = body.take(slice(_SAMPLE))
    return np.flatnonzero(sample.is_text.sum(axis=0) > sample.is_number.sum(axis=0)).tolist()


def ends_of(header: list[str], body: Cells) -> tuple[int, int]:
    """The columns of from and to, in a list whose header does not name both.

    They are the first two columns of text, or else of numbers, and are swapped if a heading says
    so.
    """
    if body.width < 2:
        raise InputError("it has one column; give a square table, or from, to and rate")
    ends = text_columns(body)[:2]
    if len(ends) < 2:
        others = [j for j, h in enumerate(header) if h and not words.meaning(h)]
        ends = others[:2] if len(others) > 1 else [0, 1]
    said = [words.end_of(header[j]) for j in ends if header]
    is_turned = any(plainness > 1 and end != k for k, (end, plainness) in enumerate(said))
    return (ends[1], ends[0]) if is_turned else (ends[0], ends[1])


def _side(cells: Cells, head: list[str], chosen: str | None) -> int | None:
    """The column whose cells repeat the labels in the header, if there is one."""
    body = cells.take(slice(1, None))
    if body.height > 10 * cells.width:
        return None
    texts = text_columns(body)
    for j in dict.fromkeys([*texts[:3], *texts[-1:], 0]):
        rows = [label for label in body.column(j) if label]
        across = [h for k, h in enumerate(head) if h and k != j and k not in texts]
        count = labels.shared(rows, across) if len(set(rows)) == len(rows) else 0
        if not count or (cells.is_number[0, j] and not body.is_text[:, j].all()):
            continue
        if body.is_text[:, j].any():
            if cells.width > 3 or cells.is_text[0, 1:].all() or not body.is_text[:, 1].any():
                return j
        elif len(texts) < 2 and _has_numbers_as_labels(cells, rows, across, count, chosen):
            return j
    return None


def _has_numbers_as_labels(
    cells: Cells, rows: list[str], across: list[str], count: int, chosen: str | None
) -> bool:
    """Whether the numbers in the first row and column are labels, rather than entries.

    `count` of the `rows` are also among the labels `across` the top.
    """
    if cells.width < 3 or count < min(len(rows), len(across)) - (cells.width > 3):
        return False
    if cells.height != cells.width or cells.is_text.any():
        return len(set(across)) == len(across)
    # With an empty corner, a bare matrix whose first row is its first column looks the same.
    inner, outer = (is_evident(np.nan_to_num(cells.value[k:, k:])) for k in (1, 0))
    if inner != outer or chosen or count < len(rows):
        return inner and not chosen
    if cells.is_filled.diagonal().any() or (cells.value[0, 1:] % 1 != 0).any():
        return bool(cells.is_filled.diagonal().any())
    if count > 2 or 0 in cells.value[0]:  # too much of a coincidence for rates
        return True
    raise InputError(
        "its first row and column may be labels or numbers; give "
        f"{option('layout', 'labelled')} if they are labels, or else {option('layout', 'square')}"
    )


def _is_framed(cells: Cells, has_header: bool) -> bool:
    """Whether a matrix has labels above it and to its left, though not the same ones."""
    if cells.height < 2 or not cells.is_filled[0, 1:].all():
        return False
    is_square = cells.height == cells.width
    is_cornerless = not cells.is_filled[0, 0]
    if cells.is_text[1:, 0].all():
        return has_header or is_cornerless or is_square
    is_counted = labels.is_counting(cells.column(0)[1:])
    return has_header and (is_cornerless or (is_square and is_counted))


def _has_mixed_header(cells: Cells) -> bool:
    """Whether the first row mixes numbers and text, such as 0, 1 and 2+, above a square."""
    if cells.height != cells.width + 1 or cells.is_text[1:].any() or not cells.is_filled[0].all():
        return False
    is_mixed = cells.is_text[0].any() and cells.is_number[0].any()
    return bool(is_mixed) and (cells.width != 3 or _is_matrix(cells.value[1:]))


def _is_numbering(cells: Cells, head: list[str], chosen: str | None) -> bool:
    """Whether a first row of numbers labels the columns of the square below it."""
    are_labels = len(set(head)) == len(head) and not (cells.value[0] % 1).any()
    is_matrix = chosen == "square" or is_evident(np.nan_to_num(cells.value[1:]))
    return labels.is_counting(head) or (are_labels and is_matrix)


def _is_list(cells: Cells, has_header: bool, reading: Reading) -> bool:
    """Whether a table is a list, judged by its shape and cells, when no header says from and to."""
    body = cells.take(slice(int(has_header), _SAMPLE))
    if len(text_columns(body)) > 1 and cells.width > 2:
        return True
    if has_header and body.height > cells.width + 1 and names_values(cells.row(0)):
        return True
    if cells.width != 3 or not body.height or (has_header and not cells.is_filled[0, 0]):
        return False
    if body.is_text[:, 1].any():
        return bool(body.is_text.sum() > 1 or body.height != 3)
    if body.is_text[:, 0].any() and body.height <= (2 if has_header else 3):
        return False
    head = cells.row(0)
    is_numbered = not has_header and body.height == 4 and len(set(head)) == 3
    is_numbered = is_numbered and (labels.is_counting(head) or _is_matrix(body.value[1:]))
    is_headed = has_header and (names_values(head) or any(words.end_of(h)[1] for h in head))
    if body.height == 3 or is_numbered:
        return _is_rather_list(body, is_numbered, is_headed, reading)
    if (body.value[:, :2] % 1 > 0).any():
        return False
    return not (has_header and body.height == 2 and _is_framed(cells, True) and not is_headed)


def _is_matrix(values: Floats) -> bool:
    """Whether a square looks like a chain: by its row or column sums, or by an empty diagonal."""
    square = np.nan_to_num(values)
    return is_evident(square) or is_evident(square.T) or not square.diagonal().any()


def _is_rather_list(body: Cells, is_numbered: bool, is_headed: bool, reading: Reading) -> bool:
    """Whether three columns of numbers are a list, though they would also make a square.

    `is_numbered` says that the square would lie below a header such as 0, 1, 2, and `is_headed`
    that a header has a list's words. If both readings are plausible, the table is refused.
    """
    states = np.unique(body.value[:, :2])
    is_matrix = _is_matrix(body.value[-3:])
    are_counted = states[0] in (0, 1) and (np.diff(states) == 1).all()
    are_whole = not (states % 1).any()
    is_list = (are_counted or (is_headed and are_whole)) and (body.value[:, 2] > 0).all()
    if not is_list or (is_matrix and not is_numbered):
        return False
    if not is_matrix and (is_headed or (is_numbered and reading.values != "counts")):
        return True
    below = " below the header " + ", ".join(body.row(0)) if is_numbered else ""
    raise InputError(
        f"it may be a list of from, to and a value, or a square matrix{below}; give "
        f"{option('layout', 'list')} or {option('layout', 'square')}"
    )
