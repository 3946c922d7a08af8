"""Harwell-Boeing and Rutherford-Boeing files.

SciPy's `hb_read` refuses symmetric matrices, right-hand sides, exponents written with D, and
fields that touch, all of which Fortran programs write. So the fields are cut out here.
"""

import re

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.io import files
from sparsenet.io.formats.matrices import arrays
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text

# The three lines below the title: the parts' lengths in lines; the type and sizes; the formats.
_HEADER = re.compile(
    r"(?im)^(?P<lengths>(?: +\d+){4,5}) *\n"
    r"(?P<type>[rcpi][suhzr][ae]) +(?P<rows>\d+) +(?P<columns>\d+) +(?P<entries>\d+)[ \d]*\n"
    r"(?P<formats>\(.*)\n"
)
_HEADER_LENGTH = 1000  # characters, within which the header must lie
# A Fortran format such as (1P4D20.12). The groups are the fields on a line, and their width.
_FORMAT = re.compile(r"(?i)\( *(?:[-+]?\d+P,?)? *(\d*)[IEDFG](\d+)[.\dE ]*\)")
# Fortran may write an exponent with D, or with its sign alone.
_EXPONENT = re.compile(r"(?<=[\d.])[dD]?(?=[-+]\d)|[dD]")
# Entry (j, i) is this multiple of a stored entry (i, j), by the second letter of the type.
_MIRRORS = {"u": 0, "r": 0, "s": 1, "h": 1, "z": -1}


def is_harwell(text: Text) -> bool:
    return bool(_HEADER.search(" " + text.sample()[:_HEADER_LENGTH]))


def read(text: Text, triplets: Triplets) -> None:
    """Read a real, assembled, square matrix, which the file holds in compressed columns."""
    from scipy.sparse import csc_array

    whole = " " + "".join(piece for piece, _ in text.pieces())
    header = _HEADER.search(whole[:_HEADER_LENGTH])
    if not header:
        raise InputError("does not begin as a Harwell-Boeing file does; write it again")
    field, symmetry, assembly = list(header["type"].lower())
    rows, columns, entries = map(int, header.group("rows", "columns", "entries"))
    if field not in "ri" or assembly != "a" or rows != columns:
        raise InputError(
            f"is of type {header['type']}, {rows} by {columns}; give a real square matrix"
        )
    lengths = [int(count) for count in header["lengths"].split()]
    lines = whole[header.end() :].split("\n")
    if any(lengths[4:]):
        triplets.notes.append("its right-hand sides were not used")
        lines = lines[1:]  # the line of the header that describes them
    with files.decoding("Harwell-Boeing"):
        formats = _FORMAT.findall(header["formats"])
        ends = np.cumsum([0, *lengths[1:4]])
        offsets, indices, values = (
            _fields(lines[ends[k] : ends[k + 1]], formats[k], count)
            for k, count in enumerate((rows + 1, entries, entries))
        )
        indptr = np.array(offsets, np.int64) - 1
        if indptr[-1] != entries:
            raise ValueError("its offsets do not end at its last entry")
        data = np.array(_EXPONENT.sub("E", " ".join(values)).split(), float)
        matrix = csc_array((data, np.array(indices, np.int64) - 1, indptr), (rows, rows))
    arrays.add_sparse(matrix, triplets, "Harwell-Boeing")
    if _MIRRORS[symmetry]:
        half = matrix.tocoo()
        off = half.row != half.col
        triplets.add(half.col[off], half.row[off], _MIRRORS[symmetry] * half.data[off])


def _fields(lines: list[str], fortran_format: tuple[str, str], count: int) -> list[str]:
    """The `count` numbers on these lines, as text.

    They are split at spaces if that gives the right count, since some writers, SciPy among them,
    do not keep to the width that they declare. Otherwise they are cut at that width.
    """
    fields = " ".join(lines).split()
    if len(fields) != count:
        width = int(fortran_format[1])
        length = int(fortran_format[0] or 1) * width
        if not 0 < length <= 1000:
            raise ValueError("its formats are not Fortran's")
        joined = "".join(line[:length].ljust(length) for line in lines)
        fields = list(filter(None, map(str.strip, re.findall("." * width, joined))))
    if len(fields) != count:
        raise ValueError(f"it has {len(fields):,} numbers where {count:,} are announced")
    return fields
