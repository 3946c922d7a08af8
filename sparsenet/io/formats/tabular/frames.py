"""Reading a chain from a pandas table: a matrix with labels, or a list of transitions."""

from typing import Any

import numpy as np

from sparsenet.core.chain import Caption
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array
from sparsenet.core.options import refuse_unused
from sparsenet.io.formats.tabular import cells, labels, listed, square, words
from sparsenet.io.formats.tabular.layout import (
    Layout,
    are_states,
    ends_of,
    named_ends,
    names_values,
    text_columns,
)
from sparsenet.io.formats.triplets import Triplets


def is_table(item: Any) -> bool:
    """Whether it is a DataFrame, or a Series with two levels of index. pandas is not imported."""
    return hasattr(item, "loc") and (hasattr(item, "columns") or item.index.nlevels == 2)


def read(frame: Any, triplets: Triplets) -> None:
    frame = _plain(frame)
    chosen = triplets.reading.layout
    header = list(map(str, frame.columns))
    index = frame.index
    if not frame.size:
        raise InputError("it is empty; add the data")
    rows = None if _is_default(index) else list(map(str, index))
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    is_matrix = rows and len(rows) <= 10 * len(header) and labels.shared(rows, header)
    ends = None if chosen in ("square", "labelled") else named_ends(header)
    if is_numeric and not chosen:
        ends = None if is_matrix else _numeric_ends(frame, header, ends)
    if is_numeric and not ends and chosen != "list":
        _square(frame.to_numpy(float, na_value=np.nan), frame, rows, triplets)
        return
    body = cells.of_columns(_columns(frame), np.arange(len(frame)))
    texts = [] if is_matrix else text_columns(body)
    if not (ends or chosen or is_matrix or texts[1:]):
        ends = _numeric_ends(frame, header, None)
    side = next(
        (j for j in texts if len(frame) <= 10 * len(header) and _is_side(body, header, j)), None
    )
    if chosen == "list" or (side is None and (ends or (len(texts) > 1 and not chosen))):
        listed.read(Layout(header, body, ends or ends_of(header, body)), triplets)
    elif texts:
        square.read(Layout(header, body, side=texts[0] if side is None else side), [], triplets)
    else:
        _square(body.numbers(triplets.reading.decimal, triplets.notes), frame, rows, triplets)


def _numeric_ends(
    frame: Any, header: list[str], ends: tuple[int, int] | None
) -> tuple[int, int] | None:
    """The columns of from and to, if a table of numbers alone is a list; else None."""
    if not ends and len(header) != 3:
        return None
    first = frame.iloc[: len(header) + 1]
    body = cells.of_columns(_columns(first), np.arange(len(first)))
    if ends:
        return None if are_states(header, body, ends) else ends
    has_fractional_states = (body.value[:, :2] % 1 > 0).any()
    is_list = (body.height > 3 or names_values(header[2:])) and not has_fractional_states
    return ends_of(header, body) if is_list else None


def _is_side(body: cells.Cells, header: list[str], j: int) -> bool:
    """Whether column j has the rows' labels: distinct ones, some of which head other columns."""
    rows = body.column(j)
    return len(set(rows)) == len(rows) and labels.shared(rows, header[:j] + header[j + 1 :]) > 0


def _plain(frame: Any) -> Any:
    """The table with a list's ends moved from index to columns, and without a pivot's top level."""
    if not hasattr(frame, "columns"):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    while frame.columns.nlevels > 1 and frame.columns.get_level_values(0).nunique() == 1:
        if frame.columns.nlevels <= frame.index.nlevels:
            break
        frame = frame.droplevel(0, axis=1)
    is_paired = frame.index.nlevels == 2 and frame.columns.nlevels == 1
    is_paired &= not isinstance(next(iter(frame.columns), None), tuple)
    names = [str(name or "") for name in (*frame.index.names, *frame.columns)]
    ends = named_ends(names) if frame.index.nlevels == 1 else None
    is_end = ends and 0 in ends and names[max(ends)] not in map(str, frame.index[:100])
    return frame.reset_index(allow_duplicates=True) if is_paired or is_end else frame


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _columns(frame: Any) -> list[Array]:
    def one(column: Any) -> Array:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            return column.to_numpy()
        return column.to_numpy(object, na_value=None)

    return [one(column) for _, column in frame.items()]


def _square(values: Array, frame: Any, rows: list[str] | None, triplets: Triplets) -> None:
    """Read a table of numbers as a matrix. `rows` has its index, unless that is the default one."""
    refuse_unused("a square table", column=triplets.reading.column)
    columns: list[str] | None = list(map(str, frame.columns))
    if rows is None and len(values) <= values.shape[1]:
        counted = list(map(str, range(len(values))))
        is_labels = labels.shared(counted, columns or []) == len(counted)
        rows = counted if is_labels and not _is_default(frame.columns) else None
        if rows and columns and columns[: len(rows)] != rows:
            triplets.notes.append(
                "its index, 0, 1 and so on, was matched with its columns by label"
            )
    if _is_default(frame.columns) and not set(rows or [""]) <= set(columns or ()):
        columns = None
    said = [words.end_of(str(axis.name or "")) for axis in (frame.index, frame.columns)]
    ends = [end ^ k for k, (end, plainness) in enumerate(said) if plainness > 1]
    count = int(np.isnan(values).sum())
    if count:
        triplets.notes.append(f"its {count:,} missing values were taken as 0")
    triplets.caption = Caption()
    square.fill(square.Square(values, rows, columns, ends[0] if ends else None), triplets, True)
