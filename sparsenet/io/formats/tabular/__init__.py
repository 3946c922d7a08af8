"""Tables as people keep them, in text, in a workbook or in pandas.

Whatever a table says is used, or named in a note. What has two readings is refused, with the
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
    """The `name` is a sheet's, and counts as a title."""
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
        if caption and not (caption.values or caption.doubt) and (hint := words.hint(title)):
            triplets.caption = caption = replace(caption, heading=title, doubt=hint)
