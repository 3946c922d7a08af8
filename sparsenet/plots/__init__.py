"""Results as Matplotlib figures, with no display. Each module registers its views with `draw`."""

from sparsenet.plots import chains, courses, distributions  # noqa: F401
from sparsenet.plots.canvas import figure_of, write

__all__ = ["figure_of", "write"]
