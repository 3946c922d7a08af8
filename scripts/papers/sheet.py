"""Where one paper's figures and values go."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from PIL import Image

import sparsenet as sn

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
DPI = 300
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "figure.constrained_layout.wspace": 0.06,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


def example(name: str, **parameters: float) -> sn.Model:
    return sn.load(EXAMPLES / f"{name}.toml", **parameters)


def save(figure: Figure, stem: Path) -> None:
    """A PDF with no date, so that it changes only with the figure; and a PNG with a palette, which
    keeps it small."""
    for _ in range(2):  # the layout moves the ticks, whose labels move the layout
        figure.draw_without_rendering()
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    figure.savefig(pixels := io.BytesIO(), format="png", dpi=DPI)
    image = Image.open(pixels).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(stem.with_suffix(".png"), optimize=True, dpi=(DPI, DPI))


@dataclass(frozen=True)
class Sheet:
    paper: str
    folder: Path

    @contextmanager
    def figure(self, number: int, panels: int = 2) -> Iterator[Any]:
        """As wide as a page, or a column. The one legend goes above, clear of every curve."""
        with mpl.rc_context(STYLE):
            figure = Figure(figsize=(3.5 * panels, 2.8), layout="constrained")
            yield figure.subplots(1, panels)
            entries = {
                name: handle
                for axes in figure.axes
                for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
            }
            if entries:
                figure.legend(entries.values(), entries, loc="outside upper center", ncols=4)
            save(figure, self.folder / f"{self.paper}-{number}")

    def value(self, quantity: str, printed: str, *ours: float) -> None:
        """`printed` is the paper's number, or its formula's value; else "plot"."""
        shown = ", ".join(f"{value:.10g}" for value in ours)
        print(f"| {self.paper.title()} | {quantity} | {printed} | {shown} |", flush=True)
