"""Results as short tables. Each module registers its views with `render`."""

from sparsenet.display import chains, choices, courses, distributions, installation, moments  # noqa: F401
from sparsenet.display.layout import printable, render

__all__ = ["printable", "render"]
