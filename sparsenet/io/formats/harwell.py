"""Harwell-Boeing and Rutherford-Boeing files, read by SciPy.

SciPy takes only unsymmetric matrices with no right side, whose fields are set apart by spaces.
Fortran's fields may touch, so the file is first written out again with one field to a line.
"""

import io
import re
import warnings

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.io import files
from sparsenet.io.formats import arrays
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text

_START = re.compile(
    r"(?im)^(?: +\d+){4,5} *\n([rcpi][suhzr][ae]) +(\d+) +(\d+) +(\d+)[ \d]*\n(\(.*)\n"
)
_FORMAT = re.compile(r"(?i)\( *(?:[-+]?\d+P,?)? *(\d*)[IEDFG](\d+)[.\dE ]*\)")
_MIRRORS = {"u": 0, "r": 0, "s": 1, "h": 1, "z": -1}


def is_harwell(text: Text) -> bool:
    return bool(_START.search(" " + text.sample()[:1000]))


def read(text: Text, triplets: Triplets) -> None:
    import scipy.io

    whole = " " + "".join(piece for piece, _ in text.pieces())
    if not (head := _START.search(whole[:1000])):
        raise InputError("does not begin as a Harwell-Boeing file does; write it again")
    kind = head[1].lower()
    rows, columns, entries = map(int, head.group(2, 3, 4))
    if kind[0] not in "ri" or kind[2] != "a" or rows != columns:
        raise InputError(f"is of type {head[1]}, {rows} by {columns}; give a real square matrix")
    cards = [int(count) for count in head[0].split("\n")[0].split()]
    if has_sides := any(cards[4:]):
        triplets.notes.append("its right-hand sides were not used")
    lines = whole[head.end() :].split("\n")[has_sides:]
    counts = (rows + 1, entries, entries)
    with files.decoding("Harwell-Boeing"), warnings.catch_warnings(action="ignore"):
        formats = _FORMAT.findall(head[5])[:3]
        cuts = np.cumsum([0, *cards[1:4]])
        parts = zip(formats, cuts[:3], cuts[1:], counts, strict=True)
        body = [_fields(lines[a:b], int(n or 1), int(w), count) for (n, w), a, b, count in parts]
        matrix = scipy.io.hb_read(io.StringIO(_plain(rows, counts, body)))
    arrays.add_sparse(matrix, triplets)
    if mirror := _MIRRORS[kind[1]]:
        half = matrix.tocoo()
        off = half.row != half.col
        triplets.add(half.col[off], half.row[off], mirror * half.data[off])


def _fields(lines: list[str], across: int, width: int, count: int) -> list[str]:
    """Some writers, SciPy among them, do not keep to the width that they declare."""
    joined = " ".join(lines)
    if len(fields := joined.split()) != count:
        if not 0 < across * width <= 1000:
            raise ValueError("its formats are not Fortran's")
        joined = "".join(line[: across * width].ljust(across * width) for line in lines)
        fields = list(filter(None, map(str.strip, re.findall("." * width, joined))))
    if len(fields) != count:
        raise ValueError(f"it has {len(fields):,} numbers where {count:,} are announced")
    return fields


def _plain(size: int, counts: tuple[int, ...], body: list[list[str]]) -> str:
    exponents = re.sub(r"(?<=[\d.])[dD]?(?=[-+]\d)|[dD]", "E", " ".join(body[2]))
    if any(len(field) > 38 for part in body for field in part):
        raise ValueError("a number is too long")
    head = [
        "matrix".ljust(79) + "0",
        "".join(f"{count:14}" for count in (sum(counts), *counts)),
        "RUA".ljust(14) + "".join(f"{count:14}" for count in (size, size, counts[1], 0)),
        "(1I40)".ljust(16) * 2 + "(1E40.16)".ljust(20),
    ]
    fields = (field.rjust(40) for part in (*body[:2], exponents.split()) for field in part)
    return "\n".join([*head, *fields, ""])
