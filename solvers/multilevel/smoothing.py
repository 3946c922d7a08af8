"""Smoothers, which work within each rank and keep every probability positive."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, kernel, stream
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import FLOOR

# The share of elimination's update that is subtracted from a pivot. With all of it, rounding errors
# would grow along a drift.
_TAKEN = 0.999
_ONE = np.uint32(1)


def gauss_seidel(
    inflow: RowBlock, exit: Floats, x: Floats, directions: tuple[bool, ...], damping: float = 0.0
) -> None:
    """Sweep x_i <- sum_j inflow_ij x_j / exit_i once in each direction, where True is forward.

    `damping` is the share of each old value that is kept. Without it, a one-way cycle that is out
    of order may pass its error round for ever. Collective.
    """
    if directions:
        inflow.halo.update(x)
    for forward in directions:
        _sweep(inflow.indptr, inflow.columns, inflow.values, exit, x, forward, damping)


class IncompleteLU:
    """Steps of the splitting with M = (D - L) D^-1 (D - U), where only the diagonal D is factored.

    L and U are the inflows from earlier and later states. Each step leaves the next one its U x,
    and so reads the matrix once (Eisenstat, 1981). Rows must list local states in order.
    """

    def __init__(self, inflow: RowBlock, exit: Floats) -> None:
        self.inflow = inflow
        self.exit = exit
        self.middle = np.empty(inflow.owned, np.uint32)
        self.time = np.empty(inflow.owned)
        _factor(inflow.indptr, inflow.columns, inflow.values, exit, self.middle, self.time)

    def smooth(self, x: Floats, steps: int, spare: Floats) -> None:
        """Apply so many steps to x. `spare` is a local vector to work in. Collective."""
        inflow = self.inflow
        rows = (inflow.indptr, self.middle, inflow.columns, inflow.values, self.time)
        for step in range(steps):
            inflow.halo.update(x)
            spare[inflow.owned :] = x[inflow.owned :]
            _forward(*rows, self.exit, x, spare, step == 0)
            _backward(*rows, x, spare)


@kernel
def _sweep(
    indptr: Index,
    sources: Index,
    rates: Floats,
    exit: Floats,
    x: Floats,
    forward: bool,
    damping: float,
) -> None:
    n = len(indptr) - 1
    for k in range(n):
        i = np.uint32(k if forward else n - 1 - k)
        # The division is kept off the path from one state's value to the next one's.
        time = (1 - damping) / exit[i]
        inflow = 0.0
        for e in range(indptr[i], indptr[i + _ONE]):
            inflow += rates[e] * x[sources[e]]
        x[i] = max(inflow * time + damping * x[i], FLOOR)


@kernel
def _factor(
    indptr: Index, sources: Index, rates: Floats, exit: Floats, middle: Index, time: Floats
) -> None:
    """Find where each row's later states begin (`middle`), and `time` = 1 / D, where
    D_i = exit_i - _TAKEN sum over k < i of L_ik U_ki / D_k."""
    owned = len(time)
    cursor = np.empty(owned, np.uint32)  # in each earlier row, at the first state not yet passed
    for i in range(owned):
        pivot = exit[i]
        middle[i] = indptr[i]
        for e in range(indptr[i], indptr[i + 1]):
            k = sources[e]
            if k >= i:
                if k < owned:
                    break
                continue
            f = cursor[k]
            last = indptr[k + _ONE]
            while f < last and sources[f] < i:
                f += _ONE
            if f < last and sources[f] == i:
                pivot -= _TAKEN * rates[e] * (rates[f] * time[k])
            cursor[k] = f
            middle[i] = e + _ONE
        cursor[i] = middle[i]
        time[i] = 1 / pivot


@kernel
def _forward(
    indptr: Index,
    middle: Index,
    sources: Index,
    rates: Floats,
    time: Floats,
    exit: Floats,
    x: Floats,
    t: Floats,
    is_first: bool,
) -> None:
    """The forward half of a step. With t = U x / D, which is computed here if `is_first`: x becomes
    y = (L (t + y) - (exit - D) x) / D, and t becomes t + y."""
    for i in range(np.uint32(len(time))):
        stream(sources, rates, indptr[i], True)
        later = t[i]
        if is_first:
            later = 0.0
            for e in range(middle[i], indptr[i + _ONE]):
                later += rates[e] * x[sources[e]]
            later *= time[i]
        kept = (exit[i] * time[i] - 1) * x[i]
        earlier = 0.0
        for e in range(indptr[i], middle[i]):
            earlier += rates[e] * t[sources[e]]
        y = max(earlier * time[i] - kept, 0.0)
        x[i] = y
        t[i] = later + y


@kernel
def _backward(
    indptr: Index, middle: Index, sources: Index, rates: Floats, time: Floats, x: Floats, t: Floats
) -> None:
    """The backward half of a step: from the last state to the first, t = U x / D is added to x."""
    for k in range(len(time)):
        i = np.uint64(len(time) - 1 - k)
        later = 0.0
        last = np.uint64(indptr[i + _ONE])
        stream(sources, rates, indptr[i + _ONE], False)
        for back in range(np.uint64(1), last - np.uint64(middle[i]) + np.uint64(1)):
            later += rates[last - back] * x[sources[last - back]]  # the nearest state comes last
        t[i] = later * time[i]
        x[i] = max(x[i] + later * time[i], FLOOR)
