"""A matrix's long-run distribution, and the slowest eigenvalues."""

import numpy as np
from matplotlib.figure import Figure

from sparsenet.analysis.gap import Gap
from sparsenet.chains.stationary import ChainStationary
from sparsenet.plots.canvas import draw, label, panels, text

_MOST_BARS, _MOST_NAMES = 500, 20


@draw.register
def _(result: ChainStationary) -> Figure:
    figure, both = panels(2)
    comm, width = result.comm, -(-result.states // _MOST_BARS)
    own = comm.offsets(len(result.probability))[comm.rank] + np.arange(len(result.probability))
    bars = -(-result.states // width)
    mass = comm.sum(np.bincount(own // width, result.probability, bars).astype(float))
    for axes in both:
        axes.stairs(mass, width * np.arange(bars + 1) - 0.5, fill=True)
        label(axes, "state", "probability" + f" of {width:,} states" * (width > 1))
        if result.states <= _MOST_NAMES:
            names = [text(result.source.name(i)) for i in range(result.states)]
            axes.set_xticks(range(len(names)), names, rotation=45 * bool(result.source.names))
    both[1].set(yscale="log", ylim=(max(mass[mass > 0].min() / 3, 1e-13), 2 * mass.max()))
    return figure


@draw.register
def _(result: Gap) -> Figure:
    figure, (axes,) = panels(1)
    values = np.append(result.eigenvalues, 0)
    axes.plot(values.real, values.imag, "o")
    axes.axvspan(values[0].real, 0, alpha=0.15, linewidth=0)
    label(axes, "real part", "imaginary part", f"gap {result.gap:.6g}")
    return figure
