"""Reading a table with a row for each state that is left, and a column for each entered."""

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.chain import Caption
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.names import folded, listing
from sparsenet.core.options import refuse_unused
from sparsenet.io.formats.tabular import labels, numerals, words
from sparsenet.io.formats.tabular.cells import ALL, EXTRA_CELL, Cells
from sparsenet.io.formats.tabular.numerals import ABSENT, PERCENT
from sparsenet.io.formats.tabular.readings import margins
from sparsenet.io.formats.tabular.readings.shapes import Layout
from sparsenet.io.formats.triplets import Triplets

_NO_ENTRY = {"x", "*", "na", "n/a", "nan", "\u00b7", "\u00d7"}  # may fill a diagonal


@dataclass(frozen=True, eq=False)
class Square:
    """A matrix with the labels of its rows and columns, if it has any.

    `values` has NaN for an empty cell. `end` is the end of a transition that the rows are, FROM or
    TO, if the table says.
    """

    values: Floats
    rows: list[str] | None
    columns: list[str] | None
    end: int | None = None

    def take(self, rows: Mask, columns: Mask) -> "Square":
        def kept(names: list[str] | None, keep: Mask) -> list[str] | None:
            return names and [name for name, is_kept in zip(names, keep, strict=True) if is_kept]

        values = self.values[rows][:, columns]
        return Square(values, kept(self.rows, rows), kept(self.columns, columns), self.end)


def read(layout: Layout, titles: list[str], triplets: Triplets) -> None:
    reading = triplets.reading
    layout, titles = _with_axes_named(layout, titles)
    header = layout.header
    body = layout.body
    side = layout.side
    rows = None if side is None else _row_labels(layout, side)
    remarks = _remarks(layout, rows)
    keep = [j for j in range(body.width) if j != side and j not in remarks]
    columns = header and [header[j] for j in keep]
    cells = body.take(ALL, keep)
    if columns and not rows and cells.height == len(columns):
        columns = [numerals.plain(label) for label in columns]
    if columns and rows:
        cells = _without_marked_diagonal(cells, rows, columns)
    _check_rows(cells, rows, columns)
    values = cells.numbers(reading.decimal, triplets.notes, reading.values == "counts")
    aside = [" ".join(body.take(ALL, [j]).distinct()[1]).strip() for j in remarks]
    corner = [header[side]] if header and side is not None else []
    end = _end_of_rows(corner + aside, titles[-1:])
    unused = [(header and header[j]) or text for j, text in zip(remarks, aside, strict=True)]
    if unused:
        triplets.notes.append(f"the text in the column {listing(unused)} was not used")
    triplets.caption = Caption("percent", "%") if cells.has(PERCENT).any() else caption_of(corner)
    fill(Square(values, rows, columns, end), triplets)


def _with_axes_named(layout: Layout, titles: list[str]) -> tuple[Layout, list[str]]:
    """Move the name of the rows to the corner, and that of the columns to the titles.

    pandas prints the columns' name in the corner, and the rows' name in a row of its own below it.
    """
    header = layout.header
    body = layout.body
    if not header or layout.side != 0 or body.height < 2 or body.is_filled[0, 1:].any():
        return layout, titles
    name = body.row(0)[0]
    if folded(name) in map(folded, header[1:]):  # it is a state that is never left
        return layout, titles
    below = body.take(slice(1, None))
    return replace(layout, header=[name, *header[1:]], body=below), [*titles, header[0]]


def _row_labels(layout: Layout, side: int) -> list[str]:
    """The labels in the column `side`. Only a last row, which may have totals, may lack one."""
    column = layout.body.take(ALL, [side])
    rows = column.texts()
    if not any(rows):
        raise InputError(f"column {side + 1}, which should label the rows, is blank; fill it in")
    first: dict[str, int] = {}
    is_wrong = np.array([first.setdefault(label, k) != k for k, label in enumerate(rows)])
    is_wrong[:-1] |= np.array(rows[:-1], object) == ""
    if is_wrong.any():
        label = rows[np.argmax(is_wrong)]
        lines = ", ".join(map(str, column.lines[np.array(rows, object) == label][:8]))
        what = f"has the label {label!r}" if label else "has no label"
        raise InputError(
            f"{column.place} {lines}: the row {what}; give each state one row, and remove "
            "any rows of deviations or the like"
        )
    return rows


def caption_of(texts: list[str]) -> Caption:
    """What the corner cell suggests of the numbers. It may be about the states, so only a doubt."""
    for text in texts:
        meaning = words.meaning(text)
        if meaning not in (None, "rates"):
            return Caption(None, text, doubt=meaning)
    return Caption()


def _remarks(layout: Layout, rows: list[str] | None) -> list[int]:
    """The columns that are no part of the matrix: text, and row numbers before the labels."""
    body = layout.body
    header = layout.header
    known = set(map(folded, rows or ()))
    found = [
        j
        for j in body.text_columns
        if j != layout.side
        and not (header and folded(header[j]) in known)
        and not (body.is_number[:, j].any() or body.has_digits(j))
        and (rows or (header and body.width > body.height))
    ]
    if layout.side == 1 and labels.is_counting(body.column(0)):
        found.append(0)
    return found


def _without_marked_diagonal(cells: Cells, rows: list[str], columns: list[str]) -> Cells:
    """Empty the diagonal if it is filled with marks such as "x" or "n/a"."""
    i, j = np.nonzero(cells.is_text)
    is_diagonal = len(i) == len(rows) and all(
        rows[a] == columns[b] for a, b in zip(i, j, strict=True)
    )
    if is_diagonal and {text.casefold() for text in cells.spell(cells.ids[i, j])[1]} <= _NO_ENTRY:
        return replace(cells, marks=np.where(cells.is_text, np.uint8(0), cells.marks))
    return cells


def _check_rows(cells: Cells, rows: list[str] | None, columns: list[str] | None) -> None:
    if not cells.value.size:
        raise InputError("has no numbers; give a square table, or from, to and rate")
    is_short = cells.has(ABSENT) & cells.is_filled.any(axis=1, keepdims=True)
    if columns and not columns[-1] and cells.has(ABSENT)[:, -1].any():
        cells.take(ALL, [-1]).refuse(cells.is_filled[:, -1:], EXTRA_CELL)
    if rows and columns:
        is_short &= ~np.array([list(map(words.is_total, rows))]).T
    cells.refuse(is_short, "this row has fewer cells than the others; complete it")


def _end_of_rows(beside: list[str], above: list[str]) -> int | None:
    """The end that the rows are, as the text `beside` them says, or that `above` the columns."""
    for text in beside:
        end = words.direction(text)
        if end is not None and len(words.split(text)) <= 4:
            return end
    said = [words.end_of(" ".join(dict.fromkeys(text.split()))) for text in above]
    return next((1 - end for end, plainness in said if plainness >= words.SYNONYM), None)


def fill(square: Square, triplets: Triplets, is_sure: bool = False) -> None:
    """Add a square's entries, after dropping its totals and matching its columns to its rows.

    `is_sure` is as for `labels.align`.
    """
    reading = triplets.reading
    refuse_unused("a square table", column=reading.column)
    is_exact = reading.names == "exact"
    while not is_exact:
        rest = _without_totals(square, triplets)
        if rest is square:
            break
        square = rest
    end = labels.end_of(square.rows or [])
    if end is None:
        end_of_columns = labels.end_of(square.columns or [])
        end = square.end if end_of_columns is None else 1 - end_of_columns
    if end == words.TO:
        square = Square(square.values.T, square.columns, square.rows)
    values = np.nan_to_num(square.values, posinf=np.inf)
    height, width = square.values.shape
    if square.rows and square.columns:
        found = labels.align(square.rows, square.columns, is_exact, is_sure)
    elif height == width:
        names = square.rows or square.columns or list(map(str, range(height)))
        found = labels.align(names, names, is_exact, is_sure)
    else:
        raise InputError(
            f"it has {height:,} rows of {width:,} numbers; give a square table, with the same "
            "labels on rows and columns if any, or columns headed from, to and rate"
        )
    if not is_exact:
        values, found = _without_rewards(values, found, triplets)
    triplets.size = len(found.names)
    triplets.notes += found.notes
    triplets.names = None if found.names == list(map(str, range(triplets.size))) else found.names
    is_empty = np.isnan(square.values).all(axis=1) & bool(square.rows and square.columns)
    is_blank = np.isnan(square.values).all(axis=0) & (height > 2)
    blank = [square.columns[j] if square.columns else str(j) for j in np.flatnonzero(is_blank)]
    if blank:
        triplets.notes.append(f"the column {listing(blank)} is empty, and was taken as 0")
    rowless = (*(found.names[i] for i in np.flatnonzero(is_empty)), *found.names[height:])
    triplets.has_loops = bool(rowless) and not (values < 0).any()
    by_columns = None if end is None else end == words.TO
    triplets.caption = replace(
        triplets.caption or Caption(), by_columns=by_columns, rowless=rowless
    )
    i, j = np.nonzero(values)
    triplets.add(i, found.columns[j], values[i, j])


def _without_rewards(
    values: Floats, found: labels.Alignment, triplets: Triplets
) -> tuple[Floats, labels.Alignment]:
    """Keep as rewards those columns with no row that are no states."""
    height = len(values)
    is_rowless = found.columns >= height
    if not is_rowless.any():
        return values, found
    order = np.argsort(found.columns)  # the states with a row come first, as the rows do
    is_reward = np.empty_like(is_rowless)
    is_reward[order] = margins.reward_columns(
        values[:, order], found.names[height:], is_rowless[order], triplets.reading
    )
    for state, amounts in zip(found.columns[is_reward], values[:, is_reward].T, strict=True):
        name = found.names[state]
        triplets.reward(name).state = amounts
        triplets.reward_notes[name] = f"the column {name!r} is no state, and was kept as a reward"
    kept = np.setdiff1d(np.arange(len(found.names)), found.columns[is_reward])
    names = [found.names[state] for state in kept]
    columns = np.searchsorted(kept, found.columns[~is_reward])
    return values[:, ~is_reward], labels.Alignment(names, columns, found.notes)


def _without_totals(square: Square, triplets: Triplets) -> Square:
    """The square without one row and column of totals; the same object if it has none."""
    i, row = _total(square.rows)
    j, column = _total(square.columns)
    if column is None and square.columns and square.rows:
        j = margins.summing_column(square.values)
        column = None if j is None else square.columns[j]
        if column in square.rows:
            i, row = square.rows.index(column), column
    if row != column:  # one that is also elsewhere on the other side is a state
        i = None if row in (square.columns or ()) else i
        j = None if column in (square.rows or ()) else j
    height, width = square.values.shape
    if i is None and j is None:
        return square
    is_lone = i is None or j is None
    if is_lone and height == width and not labels.shared(square.rows or [], square.columns or []):
        return square  # no labels match, so rows pair with columns by position and none is spare
    label = (row if j is None else column) or ""
    rows = square.rows or list(map(str, range(1, height + 1)))
    if not margins.are_totals(label, square.values, i, j, rows, triplets.reading):
        return square
    triplets.notes.append(f"{label or 'the margin with no label'!r} has totals, and is no state")
    return square.take(np.arange(height) != i, np.arange(width) != j)


def _total(names: list[str] | None) -> tuple[int | None, str | None]:
    """The index and the label of what may be a total, last or first; or (None, None)."""
    if names and len(names) > 1:
        for test in (words.is_total, words.may_be_total):
            for k in (len(names) - 1, 0):
                if test(names[k]):
                    return k, names[k]
    return None, None
