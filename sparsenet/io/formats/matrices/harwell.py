"""Harwell-Boeing and Rutherford-Boeing files.

SciPy's `hb_read` refuses symmetric matrices, right-hand sides, exponents written with D, and
fields that touch, all of which Fortran programs write. So the fields are cut out here.
"""

import re
from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.io import files
from sparsenet.io.formats.matrices import arrays
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text, tokens_of, with_plain_exponents

# The three lines below the title: the parts' lengths in lines; the type and sizes; the formats.
_HEADER = re.compile(
    r"(?im)^(?P<lengths>(?: +\d+){4,5}) *\n"
    r"(?P<type>[rcpi][suhzr][ae]) +(?P<rows>\d+) +(?P<columns>\d+) +(?P<entries>\d+)[ \d]*\n"
    r"(?P<formats>\(.*)\n"
)
_HEADER_LENGTH = 1000  # characters, within which the header must lie
# A Fortran format, without its spaces, such as (1P,4D20.12) or (3(1X,ES23.16)).
_FORMAT = re.compile(
    r"(?i)\((?:(?P<scale>[-+]?\d+)P,?)?(?P<repeats>\d*)(?:\((?P<gap>\d+)X,)?"
    r"(?P<letter>E[SN]|[IEDFG])(?P<width>\d+)(?:\.(?P<decimals>\d+))?(?:E\d+)?\)"
)
# Entry (j, i) is this multiple of a stored entry (i, j), by the second letter of the type.
_MIRRORS = {"u": 0, "r": 0, "s": 1, "h": 1, "z": -1}


class _Format(NamedTuple):
    """A line has `repeats` fields of this `width`. Fortran takes the last `decimals` digits of a
    number with no point as its fraction, and divides one with no exponent by 10 ** `scale`."""

    repeats: int
    width: int
    decimals: int
    scale: int


def is_harwell(text: Text) -> bool:
    return bool(_HEADER.search(" " + text.sample()[:_HEADER_LENGTH]))


def read(text: Text, triplets: Triplets) -> None:
    """Read a real, assembled, square matrix, which the file holds in compressed columns."""
    from scipy.sparse import csc_array

    whole = " " + "".join(piece for piece, _ in text.pieces())
    header = _HEADER.search(whole[:_HEADER_LENGTH])
    if not header:
        raise InputError("is not a Harwell-Boeing file, as it lacks the header; write it again")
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
        formats = _formats(header["formats"])
        ends = np.cumsum([0, *lengths[1:4]])
        offsets, indices, values = (
            _fields(lines[ends[k] : ends[k + 1]], formats[k], count)
            for k, count in enumerate((rows + 1, entries, entries))
        )
        indptr = np.array(offsets, np.int64) - 1
        if indptr[-1] != entries:
            raise ValueError("its offsets do not end at its last entry")
        data = _values(values, formats[2])
        matrix = csc_array((data, np.array(indices, np.int64) - 1, indptr), (rows, rows))
    arrays.add_sparse(matrix, triplets, "Harwell-Boeing")
    if _MIRRORS[symmetry]:
        half = matrix.tocoo()
        triplets.add_mirror_images(half.row, half.col, half.data, _MIRRORS[symmetry])
    triplets.notes += text.ending_notes()


def _formats(line: str) -> list[_Format]:
    """The formats of the offsets, the indices and the values, from the header's fourth line."""
    formats = []
    for found in _FORMAT.finditer(line.replace(" ", "")):
        width = int(found["gap"] or 0) + int(found["width"])
        decimals = 0 if found["letter"] in "Ii" else int(found["decimals"] or 0)
        repeats = int(found["repeats"] or 1)
        formats.append(_Format(repeats, width, decimals, int(found["scale"] or 0)))
    if len(formats) < 3:
        raise ValueError("it needs three formats such as (10I8) and (4E20.12)")
    return formats


def _values(fields: list[str], fortran_format: _Format) -> Floats:
    """The numbers in these fields.

    One that Fortran would read as another number than it shows is refused, since programs in other
    languages write these files too, and mean what it shows.
    """
    written = with_plain_exponents("\n".join(fields)).upper()
    block = tokens_of(written, comment="")
    if len(block.start) != len(fields):
        raise ValueError("its values do not fit their format")
    faults = {"is not a number that a double holds": np.isnan(block.value)}
    if fortran_format.decimals:
        has_point = np.array(["." in field for field in fields], bool)
        faults["has no point, so its format would shift it"] = ~has_point
    if fortran_format.scale:
        has_exponent = np.array(["E" in field for field in written.split()], bool)
        faults["has no exponent, so its format would scale it"] = ~has_exponent
    for cause, is_wrong in faults.items():
        wrong = np.flatnonzero(is_wrong & (block.value != 0))
        if len(wrong):
            raise InputError(f"the value {fields[wrong[0]][:40]!r} {cause}; write it like 3.0E+00")
    return block.value


def _fields(lines: list[str], fortran_format: _Format, count: int) -> list[str]:
    """The `count` numbers on these lines, as text.

    They are split at spaces if that gives the right count, since some writers, SciPy among them,
    do not keep to the width that they declare. Otherwise they are cut at that width.
    """
    fields = " ".join(lines).split()
    if len(fields) != count:
        width = fortran_format.width
        length = fortran_format.repeats * width
        if not 0 < length <= 1000:
            raise ValueError("its formats are not Fortran's")
        joined = "".join(line[:length].ljust(length) for line in lines)
        fields = list(filter(None, map(str.strip, re.findall("." * width, joined))))
    if len(fields) != count:
        raise ValueError(f"it has {len(fields):,} numbers where {count:,} are announced")
    return fields
