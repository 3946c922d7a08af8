"""Where one paper's figures and values go."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import sparsenet as sn

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def example(name: str, **parameters: float) -> sn.Model:
    return sn.load(EXAMPLES / f"{name}.toml", **parameters)


@dataclass(frozen=True)
class Sheet:
    paper: str
    folder: Path

    @contextmanager
    def figure(self, number: int, panels: int = 2) -> Iterator[Any]:
        figure = Figure(figsize=(4.6 * panels, 3.3), layout="constrained")
        yield figure.subplots(1, panels)
        for axes in figure.axes:
            axes.grid(alpha=0.25)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(frameon=False, fontsize="small")
        figure.savefig(self.folder / f"{self.paper}-{number}.png", dpi=90)

    def value(self, quantity: str, printed: str, *ours: float) -> None:
        """`printed` is the paper's number, or its formula's value; else "plot"."""
        shown = ", ".join(f"{value:.10g}" for value in ours)
        print(f"| {self.paper.title()} | {quantity} | {printed} | {shown} |", flush=True)
