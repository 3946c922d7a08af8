"""Matrix Market files.

SciPy's `mmread` will not do: it reads `1,5` as 1.0 in silence. This reader also gives the line of a
fault, and takes no memory on the header's word.
"""

from collections.abc import Iterator

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text, Tokens, tokens_of, with_plain_exponents

_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
# Entry (j, i) is this multiple of a stored entry (i, j).
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BY_COLUMNS = "it has several values on a line; they fill the matrix by columns, not by rows"


def read(text: Text, triplets: Triplets) -> None:
    layout, field, symmetry = _banner(text)
    sizes = _sizes(text, layout)
    triplets.size = sizes[0]
    mirror = _MIRRORS[symmetry]
    seen = 0
    width = 2 if field == "pattern" else 3
    dense = _dense_count(sizes[0], mirror)
    for block in _blocks(text):
        if layout == "array":
            every = np.arange(len(block.start))
            block.refuse(every, every + seen >= dense, "{} is a value too many; check the sizes")
            entries = _dense(triplets.size, mirror, seen, block.numbers(every))
            if not mirror and (block.count > 1).any():
                triplets.notes.append(_BY_COLUMNS)
        else:
            block.refuse(block.first, block.count != width, f"give {width} numbers on each line")
            rows, columns = (block.states(block.first + k, triplets.size, 1) for k in (0, 1))
            values = block.numbers(block.first + 2) if width == 3 else np.ones(len(rows))
            entries = rows, columns, values
        seen += len(entries[2])
        _add(triplets, *entries, mirror)
    # The header counts the entries as written: with their zeros, and without their mirror images.
    listed = triplets.entries
    triplets.entries = seen
    triplets.expect(dense if layout == "array" else sizes[2])
    triplets.entries = max(listed, seen)
    triplets.notes += text.ending_notes()


def _banner(text: Text) -> list[str]:
    """The layout, the field and the symmetry that the first line declares."""
    line = text.line()
    words = line.lower().split()
    if len(words) != 5 or words[1] != "matrix" or words[2] not in ("coordinate", "array"):
        raise text.error(
            f"it begins with {line[:60]!r}, so it is not a Matrix Market file; that begins with "
            "'%%MatrixMarket matrix coordinate real general' or the like"
        )
    if words[3] not in _FIELDS or words[4] not in _MIRRORS:
        raise text.error(f"a {words[3]!r}, {words[4]!r} matrix is no chain; give a real one")
    return words[2:]


def _sizes(text: Text, layout: str) -> list[int]:
    """The numbers of rows and of columns; and of entries, unless the layout is dense."""
    while text.peek().startswith("%"):
        text.line()
    sizes = text.counts(text.line().partition("%")[0].split(), "the sizes", "Matrix Market")
    if len(sizes) != (3 if layout == "coordinate" else 2):
        wanted = "rows, columns and entries" if layout == "coordinate" else "rows and columns"
        raise text.error(f"the layout {layout!r} needs the numbers of {wanted}; give just those")
    if not 0 < sizes[0] == sizes[1]:
        raise text.error(f"the sizes {sizes} are not those of a square matrix; a chain needs one")
    return sizes


def _blocks(text: Text) -> Iterator[Tokens]:
    """The entries' tokens. Fortran's exponents are slow to find, so only a block that has a word
    which is no number is searched for them."""
    for piece, line in text.pieces():
        block = tokens_of(piece, line, comment="%")
        if np.isnan(block.value).any():
            block = tokens_of(with_plain_exponents(piece), line, comment="%")
        yield block


def _dense_count(size: int, mirror: int) -> int:
    return size * (size + mirror) // 2 if mirror else size * size


def _dense(size: int, mirror: int, seen: int, values: Floats) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of a run of a dense matrix's entries, after `seen` others.

    They are listed column by column, and of a mirrored matrix only in the lower triangle.
    """
    at = seen + np.arange(len(values))
    if not mirror:
        return at % size, at // size, values
    column = np.arange(min(size, (seen + len(values)) * 2 // size + 2))
    first = column * (size + (mirror > 0)) - column * (column + 1) // 2
    columns = np.searchsorted(first, at, "right") - 1
    return at - first[columns] + columns + (mirror < 0), columns, values


def _add(triplets: Triplets, rows: Ints, columns: Ints, values: Floats, mirror: int) -> None:
    keep = values != 0
    triplets.add(rows[keep], columns[keep], values[keep])
    if mirror:
        triplets.add_mirror_images(rows[keep], columns[keep], values[keep], mirror)
