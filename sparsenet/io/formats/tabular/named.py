"""A table whose columns are found by names that the caller knows, such as a model's queues."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.names import listing
from sparsenet.io import files, output
from sparsenet.io.formats.tabular import cells, words
from sparsenet.io.formats.tabular.cells import ALL, EXTRA_CELL, MAX_BYTES, MOST_TITLES, Cells
from sparsenet.io.formats.tabular.extent import with_corner, without_comments
from sparsenet.io.formats.tabular.numerals import COMMA, GROUPED, POINT
from sparsenet.io.text import Text


@dataclass(frozen=True, eq=False)
class NamedTable:
    """The rows below a header, and the position of each column that the header names."""

    rows: Cells
    columns: dict[str, int]

    def texts(self, name: str) -> list[str]:
        return self.rows.column(self.columns[name])

    def has_numbers(self, name: str) -> bool:
        return self.rows.has_digits(self.columns[name])

    def names(self, name: str, known: Collection[str]) -> list[str]:
        """The texts of a column, with each that spells one of the `known` names replaced by it."""
        texts = self.texts(name)
        spelt = {text: _known_name(text, known) for text in set(texts)}
        return [spelt[text] for text in texts]

    def numbers(self, name: str, blank: float | None = None) -> Floats:
        """A column of finite numbers. An empty cell counts as `blank`, if that is given."""
        column = self.rows.take(ALL, [self.columns[name]])
        is_wrong = ~column.is_number if blank is None else column.is_text
        # No option gives the decimal mark here, so the file must show what 1,000 or 1.000 is.
        other_mark = (POINT | COMMA) & ~self.rows.likely_decimal_mark()
        is_wrong |= column.has(GROUPED) & column.has(other_mark)
        column.refuse(is_wrong, f"{{}} in the column {name!r} is not a plain number; correct it")
        return np.where(column.is_filled, column.value, blank or 0.0).ravel()


def read(path: files.Path, known: Collection[str]) -> NamedTable:
    """Read a text table. Its header is the early row with the most of the `known` names."""
    with files.opened(path) as stream:
        table, _ = without_comments(cells.of_text(Text(stream), MAX_BYTES))
    early = [_as_header(table, i, known) for i in range(min(table.height, MOST_TITLES))]
    scores = [sum(name in known for name in row) for row in early]
    if not any(scores):
        names = ", ".join(list(known)[:12])
        raise InputError(f"no header was found; name the columns from {names}")
    top = int(np.argmax(scores))
    table = table.take(slice(top, None))
    header = early[top]
    shifted = with_corner(table)
    if shifted is not table:  # R gives its rows' numbers no heading
        header = _as_header(shifted, 0, known)
    return _under(header, table.take(slice(1, None)))


def of_frame(frame: Any, known: Collection[str]) -> NamedTable:
    """The table of a pandas DataFrame. Each level of its index that has a name is a column too."""
    levels = [k for k, name in enumerate(frame.index.names) if name is not None]
    if levels:
        frame = frame.reset_index(levels, allow_duplicates=True)
    header = [_known_name(str(name).strip(), known) for name in frame.columns]
    if not any(name in known for name in header):
        raise InputError(f"no column is known; name the columns from {listing(list(known))}")
    return _under(header, cells.of_frame(frame))


def _under(header: list[str], rows: Cells) -> NamedTable:
    header = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in header]
    columns = {name: j for j, name in enumerate(header) if name}
    if len(columns) < sum(map(bool, header)):
        raise InputError("the header names a column twice; keep one")
    if not rows.height:
        raise InputError("has a header but no rows; add the data")
    beyond = rows.take(ALL, slice(max(columns.values()) + 1, None))
    beyond.refuse(beyond.is_number, EXTRA_CELL)
    if any(map(words.is_total, rows.row(-1))) and not rows.is_filled[-1].all():
        rows = rows.take(slice(-1))
    for j in range(max(columns.values())):
        numbers = rows.value[:, j]
        is_index = j == 0 and not (numbers % 1).any() and (np.diff(numbers) > 0).all()
        if not (header[j] or is_index) and rows.is_number[:, j].any():
            raise InputError(f"column {j + 1} has numbers but no heading; name it, or remove it")
    return NamedTable(rows, columns)


def _known_name(cell: str, known: Collection[str]) -> str:
    """The known name that a cell spells, in any letter case or as we write it; else the cell."""
    if cell in known:
        return cell
    matches = [
        name for name in known if _folded(cell) in (_folded(name), _folded(output.as_text(name)))
    ]
    return matches[0] if len(matches) == 1 else cell


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _as_header(table: Cells, i: int, known: Collection[str]) -> list[str]:
    row = table.row(i)
    row[0] = row[0].removeprefix("# ")
    # A table of one column has no separator, and so its heading was split at the spaces.
    whole = _known_name(" ".join(row).strip(), known)
    if table.separator == " " and whole in known:
        return [whole]
    return [_known_name(cell, known) for cell in row]
