"""Naming what a file holds in place of one table: prose, or several tables."""

from collections import Counter

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.names import listing
from sparsenet.io.formats.tabular import words
from sparsenet.io.formats.tabular.cells import Cells
from sparsenet.io.formats.tabular.extent import Extent
from sparsenet.io.formats.tabular.numerals import ABSENT

NOT_A_CHAIN = "is not a chain; give a square table of numbers, or columns headed from, to and rate"
ANOTHER_TABLE = "this is one of two tables; keep one table in each file or sheet"


def refuse_prose(extent: Extent) -> None:
    """Refuse prose, and a matrix that MATLAB printed with a common factor.

    Prose has over three words to each number, which a list does not, and rows of unequal lengths.
    Such rows are allowed below a header that names from and to, unless spaces separate the cells.
    """
    cells = extent.cells.sample()
    is_headed = words.names_ends(cells.row(0))
    if extent.notes and not (is_headed or cells.is_number.any()):
        raise InputError(NOT_A_CHAIN)
    if cells.is_number[0, 0] and cells.row(0)[1:2] == ["*"]:
        raise InputError(
            f"line {cells.lines[0]} has a factor by which MATLAB scaled the matrix for printing; "
            "save the matrix with writematrix"
        )
    is_wordy = cells.is_text.sum() > 3 * cells.is_number.sum()
    lengths = (~cells.has(ABSENT)).sum(axis=1)
    if is_wordy and np.ptp(lengths) and (cells.separator == " " or not is_headed):
        i = np.argmax(lengths != lengths[0])
        raise InputError(
            f"{NOT_A_CHAIN}, with as many cells in each row (line {cells.lines[0]} has "
            f"{lengths[0]}, and line {cells.lines[i]} has {lengths[i]})"
        )


def refuse_table_above(titles: Cells) -> None:
    """Refuse titles among which two rows in turn are mostly numbers."""
    numbers = titles.is_number.sum(axis=1)
    is_data = (numbers > 1) & (numbers > titles.is_text.sum(axis=1))
    rows = np.flatnonzero(is_data[1:] & is_data[:-1])
    if len(rows):
        raise InputError(f"{titles.place} {titles.lines[rows[0]]}: {ANOTHER_TABLE}")


def second_table(table: Cells) -> InputError | None:
    """An error that names a second table below or beside this one, if there seems to be one.

    It explains why a table could not be read, and is no reason to refuse one that could.
    """
    cells = table.sample()
    has_number = cells.is_number.sum(axis=1) > 0
    follows_gap = np.diff(cells.lines, prepend=0) > 1
    is_pairs = cells.width < 3 and cells.is_text[1:].sum() > 2
    is_move = cells.is_text[0, :2].all() and has_number[0]
    if cells.is_number[0, 0] or is_pairs or is_move:  # the first row is then no header
        is_first = follows_gap & (np.arange(cells.height) == cells.width)
    else:
        twice = [word for word, count in Counter(filter(None, cells.row(0))).items() if count > 1]
        if len(twice) > 1 and has_number.any():
            return InputError(f"its header has {listing(twice)} twice: {ANOTHER_TABLE}")
        codes = cells.distinct()[0]
        follows_title = np.roll(cells.is_filled.sum(axis=1) == 1, 1)
        is_heading = (follows_gap | follows_title) & (cells.is_text.sum(axis=1) > 1)
        starts_again = np.roll(codes[:, 0], -1) == codes[min(1, cells.height - 1), 0]
        is_first = (~has_number & (is_heading | starts_again)) | (codes == codes[0]).all(axis=1)
    rows = np.flatnonzero(is_first[2:-1] & has_number[3:]) + 2
    if len(rows) and has_number[1]:
        return InputError(f"{cells.place} {cells.lines[rows[0]]}: {ANOTHER_TABLE}")
    return None
