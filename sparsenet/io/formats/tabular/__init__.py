"""Reading a chain from a table as people keep it, in text, in a workbook or in pandas.

The steps are: split it into `cells`; find the table's `extent` among titles and footnotes; choose
one of its `readings`; and read it as a list of transitions (`listed`) or as a matrix (`square`).

Whatever a table says is used, or named in a note. What can be read in two ways is refused, with the
option for each.
"""

from dataclasses import replace

from sparsenet.core.errors import InputError
from sparsenet.io.formats.tabular import cells, listed, misfits, square, words
from sparsenet.io.formats.tabular.cells import Cells
from sparsenet.io.formats.tabular.extent import extent_of
from sparsenet.io.formats.tabular.readings.shapes import layout_of
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text


def read_text(text: Text, triplets: Triplets) -> None:
    read(cells.of_text(text), triplets)


def read(table: Cells, triplets: Triplets, name: str = "") -> None:
    """Read a table of cells. `name` is that of its sheet, and counts as one more title."""
    extent = extent_of(table)
    misfits.refuse_prose(extent)
    misfits.refuse_table_above(extent.above)
    triplets.notes += extent.notes
    try:
        layout = layout_of(extent.cells, triplets.reading)
        if layout.shape == "list":
            listed.read(layout, triplets)
        else:
            square.read(layout, extent.titles, triplets)
    except InputError as error:
        raise misfits.second_table(extent.cells) or error from None
    if triplets.size < 2 and extent.notes:  # a number that stands alone in a text
        raise InputError(misfits.NOT_A_CHAIN)
    caption = triplets.caption
    for title in [*extent.titles, *extent.footnotes, name]:
        hint = words.hint(title)
        if caption and hint and not (caption.values or caption.doubt):
            triplets.caption = replace(caption, heading=title, doubt=hint)
            break
