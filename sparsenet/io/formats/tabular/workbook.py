"""Excel's .xlsx, read by openpyxl. A formula is never run, but counts as its saved value."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.names import listing, position
from sparsenet.core.options import option
from sparsenet.io import files
from sparsenet.io.formats.tabular import cells
from sparsenet.io.formats.tabular.cells import Cells
from sparsenet.io.formats.tabular.numerals import PERCENT

MAX_CELLS = 2 * 10**7  # that a sheet may span
_MOST_ROWS = 2**20  # Excel's own limit
_INDEX = "xl/workbook.xml"
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"  # a namespace that openpyxl does not read


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is an .xlsx workbook. Other kinds of workbook are refused."""
    names = archive.namelist()
    if "xl/workbook.bin" in names or {"content.xml", "mimetype"} <= set(names):
        raise InputError("is an .xlsb or OpenDocument file; save it as .xlsx or .csv")
    if _INDEX not in names:
        return False
    with files.decoding(".xlsx"), archive.open(_INDEX) as index:
        if _STRICT in index.read(2**12):
            raise InputError("is a Strict OOXML workbook; save it as an ordinary Excel Workbook")
    return True


def sheet_names(archive: zipfile.ZipFile) -> list[str]:
    with _opened(archive, values=True) as book:
        return [sheet.title for sheet in book.worksheets]


def read(
    archive: zipfile.ZipFile, sheet: str | None, notes: list[str], choice: str = ""
) -> tuple[Cells, str]:
    """The cells and the name of the `sheet`, or else of the only sheet with numbers.

    `choice` tells the user how to name a sheet, if that is not by the usual option.
    """
    with _opened(archive, values=True) as book:
        names = [each.title for each in book.worksheets]
        if sheet is not None:
            names = [names[position("sheet", sheet, names, option("sheet"))]]
        found = {name: _cells(book[name]) for name in names}
        tables = {name: table for name, table in found.items() if table}
        numeric = [name for name, table in tables.items() if table.is_number.sum() > 1]
        filled = numeric or list(tables)
        if not filled:
            raise InputError("has no sheet with a value; add the data, and save it")
        if filled[1:]:
            choice = choice or f"choose one with {option('sheet', metavar='NAME')}"
            raise InputError(f"it has the sheets {listing(filled)}; {choice}")
        _check_formulas(archive, book[filled[0]])
    others = [name for name in tables if name != filled[0]]
    if others:
        notes.append(f"the sheet {listing(others)} has no table, and was not used")
    return tables[filled[0]], filled[0]


@contextmanager
def _opened(archive: zipfile.ZipFile, *, values: bool) -> Iterator[Any]:
    """Open a workbook for its saved `values`, or else for its formulas.

    openpyxl expands no XML entities, because defusedxml is installed.
    """
    import openpyxl

    files.check_length(sum(member.file_size for member in archive.infolist()), cells.MAX_BYTES)
    with files.decoding(".xlsx"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(
            archive.fp, read_only=True, data_only=values, keep_links=False
        )
        with closing(book):
            yield book


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # the size that a sheet claims is often wrong
    count = 0
    for number, row in enumerate(sheet.iter_rows()):
        count += len(row)
        _check_size(count, number)
        yield row


def _check_size(count: int, rows: int = 0) -> None:
    if count > MAX_CELLS or rows > _MOST_ROWS:
        raise InputError(f"a sheet spans over {MAX_CELLS:,} cells; save the table as .csv")


def _cells(sheet: Any) -> Cells | None:
    from openpyxl.utils.escape import unescape

    found = [
        (cell.row, cell.column, cell.value, cell.data_type == "n" and "%" in cell.number_format)
        for row in _rows(sheet)
        for cell in row
        if cell.value is not None
    ]
    if not found:
        return None
    rows, columns, values, is_percent = zip(*found, strict=True)
    lines, i = np.unique(rows, return_inverse=True)
    j = np.array(columns) - min(columns)
    width = int(j.max()) + 1
    _check_size(len(lines) * width)
    grid = np.full((len(lines), width), None, object)
    # Excel escapes some characters of a text, such as a carriage return as _x000D_.
    contents = [unescape(str(x)) if isinstance(x, str | bool) else x for x in values]
    grid[i, j] = np.array(contents, object)
    table = cells.of_columns(list(grid.T), lines)
    table.marks[i, j] |= np.uint8(PERCENT) * np.array(is_percent)
    return table


def _check_formulas(archive: zipfile.ZipFile, sheet: Any) -> None:
    """Refuse a formula that was never computed.

    A program that writes a formula saves no value with it, or saves 0 and a request to recompute.
    """
    sheets = (name for name in archive.namelist() if "worksheets/" in name)
    if not any(re.search(rb"[<:]f[ >/]", archive.read(name)) for name in sheets):
        return
    is_pending = re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read(_INDEX))
    with _opened(archive, values=False) as book:
        for saved, written in zip(_rows(sheet), _rows(book[sheet.title]), strict=True):
            for value, cell in zip(saved, written, strict=True):
                is_lacking = value.value is None or (is_pending and value.value == 0)
                if cell.data_type == "f" and value.data_type == "n" and is_lacking:
                    raise InputError(
                        f"cell {cell.coordinate} has a formula that was never computed, and none "
                        "is run here; open the workbook in a spreadsheet, and save it"
                    )
