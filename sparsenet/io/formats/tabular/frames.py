"""Reading a chain from a pandas table: a matrix with labels, or a list of transitions."""

from typing import Any

import numpy as np

from sparsenet.core.chain import Caption
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array
from sparsenet.io.formats.tabular import cells, labels, listed, square, words
from sparsenet.io.formats.tabular.readings import roles
from sparsenet.io.formats.tabular.readings.shapes import layout_of_frame
from sparsenet.io.formats.triplets import Triplets


def is_table(item: Any) -> bool:
    """Whether it is a DataFrame, or a Series with two levels of index. pandas is not imported."""
    return hasattr(item, "loc") and (hasattr(item, "columns") or item.index.nlevels == 2)


def read(frame: Any, triplets: Triplets) -> None:
    frame = _plain(frame)
    if not frame.size:
        raise InputError("it is empty; add the data")
    rows = None if _is_default(frame.index) else list(map(str, frame.index))
    header = None if _is_default(frame.columns) else list(map(str, frame.columns))
    body = cells.of_frame(frame)
    # An axis that has a name has labels too, though they be 0, 1, 2, as in a cross-tabulation.
    index = rows if frame.index.name is None else list(map(str, frame.index))
    layout = layout_of_frame(header, index, body, triplets.reading)
    if layout.shape == "list":
        listed.read(layout, triplets)
    elif layout.side is None:
        _square(body.numbers(triplets.reading.decimal, triplets.notes), frame, rows, triplets)
    else:
        square.read(layout, [], triplets)


def _plain(frame: Any) -> Any:
    """The table with a list's ends moved from index to columns, and without a pivot's top level."""
    if not hasattr(frame, "columns"):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if all(dtype.kind == "b" for dtype in frame.dtypes):
        frame = frame.astype(float)
    while frame.columns.nlevels > 1 and frame.columns.get_level_values(0).nunique() == 1:
        if frame.columns.nlevels <= frame.index.nlevels:
            break
        frame = frame.droplevel(0, axis=1)
    is_paired = frame.index.nlevels == 2 and frame.columns.nlevels == 1
    is_paired &= not isinstance(next(iter(frame.columns), None), tuple)
    names = [str(name or "") for name in (*frame.index.names, *frame.columns)]
    pairs = roles.named_ends(names) if frame.index.nlevels == 1 else []
    first = set(map(str, frame.index[:100]))
    is_end = any(0 in ends and names[max(ends)] not in first for ends in pairs)
    return frame.reset_index(allow_duplicates=True) if is_paired or is_end else frame


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _square(values: Array, frame: Any, rows: list[str] | None, triplets: Triplets) -> None:
    """Read a table of numbers as a matrix. `rows` has its index, unless that is the default one."""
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
    ends = [end ^ k for k, (end, plainness) in enumerate(said) if plainness >= words.SYNONYM]
    count = int(np.isnan(values).sum())
    if count:
        triplets.notes.append(f"its {count:,} missing values were taken as 0")
    triplets.caption = Caption()
    square.fill(square.Square(values, rows, columns, ends[0] if ends else None), triplets, True)
