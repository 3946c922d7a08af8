"""CSV tables as people save them: any usual separator, decimal commas, titles and empty rows."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sparsenet import files
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError
from sparsenet.output import as_text

MAX_BYTES = 2**29
_MOST_TITLES = 50  # lines above the header
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+")


@dataclass(frozen=True)
class Table:
    """Columns of text, by the names in the header, and the line of each row."""

    columns: dict[str, list[str]]
    lines: list[int]
    separator: str

    def numbers(self, name: str, blank: float | None = None) -> Floats:
        """A column of finite numbers; an empty cell is `blank`, if that is allowed."""
        values = np.empty(len(self.lines))
        for i, cell in enumerate(self.columns[name]):
            is_decimal = self.separator == ";" or not _GROUPED.fullmatch(cell)
            try:
                values[i] = (
                    float(cell.replace(",", ".") if is_decimal else cell)
                    if cell or blank is None
                    else blank
                )
            except ValueError:
                values[i] = np.nan
        if (wrong := np.flatnonzero(~np.isfinite(values))).size:
            cell = self.columns[name][wrong[0]][:40]
            raise InputError(
                f"line {self.lines[wrong[0]]}, column {name!r}: "
                f"{cell!r} is not a plain number; correct it"
            )
        return values


def known_name(cell: str, known: Collection[str]) -> str:
    """The known name that a cell spells, in any letter case or as we write it; else the cell."""
    if cell in known:
        return cell
    matches = [
        name for name in known if cell.casefold() in (name.casefold(), as_text(name).casefold())
    ]
    return matches[0] if len(matches) == 1 else cell


def read_table(path: files.Path, known: Collection[str]) -> Table:
    """The header is the early row with the most `known` names."""
    text = files.read_text(path, MAX_BYTES)
    first = text.split("\n", _MOST_TITLES)[:_MOST_TITLES]
    try:
        found = [
            (
                sum(
                    known_name(cell.strip(), known) in known
                    for cell in next(csv.reader([line], delimiter=d), [])
                ),
                -i,
                -k,
            )
            for i, line in enumerate(first)
            for k, d in enumerate(",;\t")
        ]
        count, above, separator = max(found)[0], -max(found)[1], ",;\t"[-max(found)[2]]
        if not count:
            raise InputError(
                f"no header was found; name the columns from {', '.join(list(known)[:12])}"
            )
        reader = csv.reader(
            io.StringIO(text.split("\n", above)[-1]), delimiter=separator, skipinitialspace=True
        )
        header = [known_name(cell.strip(), known) for cell in next(reader)]
        numbered = ((above + reader.line_num, [cell.strip() for cell in row]) for row in reader)
        rows = {line: row for line, row in numbered if any(row)}
    except csv.Error as error:
        raise InputError(f"is not a sound CSV file ({error}); save it again") from None
    return _table(header, rows, separator)


def _table(header: list[str], rows: dict[int, list[str]], separator: str) -> Table:
    names = [name for name in header if name]
    if len(set(names)) < len(names):
        raise InputError("the header names a column twice; keep one")
    if not rows:
        raise InputError("has a header but no rows; add the data")
    for line, row in rows.items():
        if any(row[len(header) :]):
            raise InputError(
                f"line {line} has more cells than the header; write decimals with a point"
            )
    columns = {
        name: [row[j] if j < len(row) else "" for row in rows.values()]
        for j, name in enumerate(header)
        if name
    }
    return Table(columns, list(rows), separator)
