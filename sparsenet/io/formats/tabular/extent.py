"""Finding a table among its titles, comments, ruled lines and footnotes."""

import re
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Mask
from sparsenet.io.formats.tabular import numerals, words
from sparsenet.io.formats.tabular.cells import ALL, MOST_TITLES, Cells
from sparsenet.io.formats.tabular.numerals import ABSENT

_SAMPLE = 2000  # the first rows, by which a table is judged
_COMMENT = re.compile(r"%|//|#(?![A-Z/0]+[!?]|N/A)")  # but not an error such as #DIV/0!
# A ruled line, or a code fence of Markdown.
_RULE = re.compile(r"```\w*|[-=:+_* ]*[-=_*]{3}[-=:+_* ]*")


@dataclass(frozen=True, eq=False)
class Extent:
    """The table from its header on, the rows `above` it, and the text of the lines around it."""

    cells: Cells
    above: Cells
    titles: list[str]
    footnotes: list[str]

    @property
    def notes(self) -> list[str]:
        lines = self.titles + self.footnotes
        if not lines:
            return []
        shown = ", ".join(repr(line[:60]) for line in lines[:4])
        if len(lines) > 4:
            shown += ", ..."
        return [f"text around the table was not used: {shown}"]


def extent_of(cells: Cells) -> Extent:
    cells, comments = without_comments(cells)
    if not cells.height:
        raise InputError("is empty; add the data")
    top = _top(cells.take(slice(_SAMPLE)))
    stop = top + _bottom(cells.take(slice(top, None)))
    titles = [_line(cells, i) for i in range(top)]
    footnotes = [_line(cells, i) for i in range(stop, cells.height)]
    table = with_corner(_without_margins(cells.take(slice(top, stop))))
    return Extent(table, cells.take(slice(top)), titles, comments + footnotes)


def _line(cells: Cells, i: int) -> str:
    return " ".join(filter(None, cells.row(i)))


def without_comments(cells: Cells) -> tuple[Cells, list[str]]:
    """The cells without ruled lines or the comments among the data, and those comments.

    A comment above the data may be a header, and is left for `_top` to judge.
    """
    has_number = cells.is_number.sum(axis=1) > 0
    rows = np.flatnonzero(~has_number)[:_SAMPLE]
    comments = []
    keep = np.ones(cells.height, bool)
    for i in rows:
        line = _line(cells, i)
        is_comment = i > np.argmax(has_number) and _COMMENT.match(line) and line[0] != "%"
        keep[i] = not (is_comment or not line or _RULE.fullmatch(line))
        if is_comment:
            comments.append(line)
    return (cells if keep.all() else cells.take(keep)), comments


def _top(cells: Cells) -> int:
    """The row at which the table starts: its header, or else its first row of data."""
    early = range(min(cells.height - 1, MOST_TITLES))
    filled = cells.is_filled.sum(axis=1)
    numbers = cells.is_number.sum(axis=1)
    last = cells.take(np.flatnonzero(numbers)[-max(1, int(np.count_nonzero(numbers)) // 2) :])
    width = int(last.is_filled.any(axis=0).sum())
    top = None
    for i in early:
        if not numbers[i] and not _is_comment(cells, i):
            if words.names_ends(cells.row(i)) and not cells.recurs(i):
                return i
            if _labels_rows(cells, i, cells.is_filled[i] & (np.arange(cells.width) > 0), least=2):
                return i
            if cells.width == filled[i] == 2 and cells.recurs(i):  # a pair of states
                return i - int(i > 0 and filled[i - 1] == 2)
        if numbers[i + 1] and _is_header(cells, i, last.is_number.sum(axis=0) > 0):
            top = i
        if numbers[i] and filled[i] >= width and not _is_comment(cells, i):
            break
    if top is not None:
        return top
    return next((i for i in early if not _is_title(cells, i, width)), len(early))


def _is_comment(cells: Cells, i: int) -> bool:
    """Whether row i is a comment. The last one is a header if it has as many cells as the data."""
    if cells.separator != " " and next(filter(None, cells.row(i)), "") == "%":  # it heads a column
        return cells.is_filled[i].sum() == 1
    if cells.separator == " " and _line(cells, i).endswith(("=", ":")):  # as MATLAB and Julia print
        return True
    marked = [bool(_COMMENT.match(_line(cells, k))) for k in (i, i + 1)]
    is_last = not marked[1] and cells.is_number[i + 1].any() and not cells.is_number[i].any()
    return marked[0] and not (is_last and cells.is_filled[i].sum() == cells.is_filled[i + 1].sum())


def _is_header(cells: Cells, i: int, has_numbers: Mask) -> bool:
    """Whether row i heads the columns that `has_numbers` marks.

    It does if it has words above them all, or numbers that mostly label the rows below.
    """
    below = cells.take(slice(i + 1, None))
    first = int(np.argmax(below.is_filled.any(axis=0)))
    is_filled = cells.is_filled[i]
    wanted = has_numbers & (np.arange(cells.width) != first)
    if is_filled.sum() < 2 or _is_comment(cells, i):
        return False
    if not cells.is_number[i].any():
        is_shifted = _is_shifted(cells.take(slice(i, None)))
        return bool(is_filled[wanted].all()) or is_shifted
    if not (is_filled[wanted].all() and _labels_rows(cells, i, wanted, least=1, first=first)):
        return False
    corner = cells.row(i)[first]
    names = below.take(ALL, slice(first, first + 2)).distinct()[1]
    return not (cells.is_number[i, first] or (corner and corner in names))


def _labels_rows(cells: Cells, i: int, columns: Mask, least: int, first: int = 0) -> bool:
    """Whether these `columns` of row i have most of the labels below it, and `least` or more.

    The labels are in the column `first`.
    """
    header = list(map(numerals.plain, cells.take([i], columns).texts()))
    side = list(map(numerals.plain, cells.take(slice(i + 1, i + 1 + len(header))).column(first)))
    are_distinct = len(set(header)) == len(header) and len(set(side)) == len(side)
    shared = len(set(side) & set(header))
    return are_distinct and shared >= least and 2 * shared > len(side)


def _is_title(cells: Cells, i: int, width: int) -> bool:
    is_filled = cells.is_filled[i]
    is_short = (~cells.has(ABSENT)[i]).sum() < width - 1 or is_filled.sum() == 1 < width
    return _is_comment(cells, i) or bool(cells.is_text[i, np.argmax(is_filled)] and is_short)


def _bottom(cells: Cells) -> int:
    """The row at which the footnotes start.

    A footnote has no number and names no state, which tells it from a row that is spoilt or cut
    short.
    """
    has_number = cells.is_number.sum(axis=1) > 0
    stop = cells.height - int(np.argmax(has_number[::-1]))
    if stop == cells.height or cells.height - stop > MOST_TITLES:
        return cells.height
    body = cells.take(slice(stop))
    known = {*body.row(0), *body.take(ALL, slice(3)).distinct()[1]} - {""}
    is_whole = cells.is_filled.sum(axis=1) >= max(3, body.is_filled[-1].sum())
    rows = [i for i in range(stop, cells.height) if is_whole[i] or known & {*cells.row(i)}]
    return max(rows, default=stop - 1) + 1


def _without_margins(cells: Cells) -> Cells:
    """The cells without empty columns, except those that complete a square of bare numbers."""
    is_used = cells.is_filled.sum(axis=0) > 0
    if not is_used.any():
        raise InputError("has no numbers; add the data")
    width = cells.width - int(np.argmax(is_used[::-1]))
    if cells.height == width and not cells.is_text.any():
        return cells.take(ALL, slice(width))
    return cells if is_used.all() else cells.take(ALL, is_used)


def _is_shifted(cells: Cells) -> bool:
    """Whether the header is one cell shorter than the rows, as R and pandas print a matrix."""
    counts = (~cells.take(slice(_SAMPLE)).has(ABSENT)).sum(axis=1)
    if len(counts) < 2 or counts[0] != counts[1] - 1 or not cells.is_filled[0, : counts[0]].all():
        return False
    if not cells.is_filled[1:, counts[0]].any():
        return False
    last = cells.take(slice(1, _SAMPLE), slice(counts[0] - 1, counts[0] + 1))
    are_whole = cells.is_number[1:, 0].all() and all(map(str.isdigit, last.texts()))
    if are_whole and cells.separator == ",":  # they may be one number with a decimal comma
        return False
    header = cells.row(0)[: counts[0]]
    index = cells.take(slice(1, _SAMPLE)).column(0)
    is_counted = index[:3] in (["1", "2", "3"][: len(index)], ["0", "1", "2"][: len(index)])
    is_matrix = not cells.is_text[1, 1:].any() and counts[0] >= (counts[1:] == counts[1]).sum()
    return bool(
        (counts[1:3] == counts[1]).all() and (is_counted or is_matrix or index[0] in header)
    )


def with_corner(cells: Cells) -> Cells:
    """The cells with a shifted header moved to the right, which leaves its corner empty."""
    if not (_is_shifted(cells) and cells.has(ABSENT)[0, -1]):
        return cells
    value = cells.value.copy()
    marks = cells.marks.copy()
    ids = cells.ids.copy()
    for array in (value, marks, ids):
        array[0] = np.roll(array[0], 1)
    return replace(cells, value=value, marks=marks, ids=ids)
