"""Reading a chain from a table as people keep it, in text, in a workbook or in pandas.

The steps are: split it into `cells`; find the table's `extent` among titles and footnotes; decide
its `layout`; and read it as a list of transitions (`listed`) or as a matrix (`square`).

Whatever a table says is used, or named in a note. What can be read in two ways is refused, with the
option that chooses between them.
"""

from dataclasses import replace

from sparsenet.core.options import refuse_unused
from sparsenet.io.formats.tabular import cells, listed, square, words
from sparsenet.io.formats.tabular.cells import Cells
from sparsenet.io.formats.tabular.extent import extent_of
from sparsenet.io.formats.tabular.layout import layout_of
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text


def read_text(text: Text, triplets: Triplets) -> None:
    read(cells.of_text(text), triplets)


def read(table: Cells, triplets: Triplets, name: str = "") -> None:
    """Read a table of cells. `name` is that of its sheet, and counts as one more title."""
    extent = extent_of(table)
    layout = layout_of(extent.cells, triplets.reading)
    triplets.notes += extent.notes
    if layout.ends:
        listed.read(layout, triplets)
    else:
        refuse_unused("a square table", column=triplets.reading.column)
        square.read(layout, extent.titles, triplets)
    caption = triplets.caption
    for title in [*extent.titles, *extent.footnotes, name]:
        hint = words.hint(title)
        if caption and hint and not (caption.values or caption.doubt):
            triplets.caption = replace(caption, heading=title, doubt=hint)
            break
