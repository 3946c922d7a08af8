"""The slowest eigenvalues of any finite chain: those of its strongly connected blocks together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.blocks import Blocks, by_size, totals
from sparsenet.solvers.graph.classes import components
from sparsenet.solvers.spectral.modes import Mode, Search, by_decay
from sparsenet.solvers.spectral.scaling import ScaledBlock

_SCREENED = 24  # blocks up to this size are first ranked all at once


def slowest_modes(
    rates: RowBlock, count: int, tol: float, *, with_subdominant: bool
) -> tuple[list[Mode], Mode | None]:
    """The `count` nonzero eigenvalues of least decay; and if `with_subdominant`, for the rates of a
    transition matrix, the one of greatest modulus. Collective."""
    comm = rates.comm
    label = components(rates)
    crossing = rates.with_ghosts(label)[rates.columns] != label[rates.entry_rows()]
    outflow = replace(rates, values=rates.values * crossing).row_sums()
    alone = np.sort(outflow[(totals(comm, label, np.ones(len(label))) == 1) & (outflow > 0)])[
        :count
    ]
    found = [Mode(complex(-rate), EPSILON * rate, "exact") for rate in alone.tolist()]
    large, is_small = by_size(comm, label, np.ones(len(label), bool))
    longest = found[:1]
    failure = ""

    def search(rows: RowBlock, outflows: Floats) -> None:
        finder = Search(ScaledBlock.of(rows, outflows), count, tol, comm.engine)
        modes = finder.slowest()
        longest.extend(
            [replace(finder.subdominant(modes), vectors=None)] if with_subdominant else []
        )
        found.extend(replace(mode, vectors=None) for mode in modes[:count])

    blocks = Blocks.of(rates, label, is_small, outflow)
    try:
        for k in sorted(set(_candidates(blocks, count, with_subdominant))):
            search(*blocks.block(k))
    except ConvergenceError as error:
        failure = str(error)
    gathered = comm.allgather((by_decay(found)[:count], longest, failure))
    for failure in filter(None, (part[2] for part in gathered)):
        raise ConvergenceError(failure)
    found, longest = ([mode for part in gathered for mode in part[i]] for i in (0, 1))
    for root in large:
        search(rates.restrict(label == root), outflow[label == root])
    most = (
        min(longest, key=lambda mode: mode.modulus_gap, default=None) if with_subdominant else None
    )
    return by_decay(found)[:count], most


def _candidates(blocks: Blocks, count: int, with_subdominant: bool) -> Iterator[int]:
    """All blocks but those small ones that plainly decay faster than `count` others."""
    sizes = np.diff(blocks.cuts)
    yield from np.flatnonzero(sizes > _SCREENED).tolist()
    for size in np.unique(sizes[sizes <= _SCREENED]):
        chosen = np.flatnonzero(sizes == size)
        values, max_rate = _eigenvalues(blocks, chosen, size)
        for decay in [-values.real, 1 - np.abs(1 + values)][: 1 + with_subdominant]:
            least = np.nanmin(decay, axis=1)
            is_doubtful = least < 1e-7 * max_rate
            yield from chosen[is_doubtful]
            yield from chosen[~is_doubtful][np.argsort(least[~is_doubtful])[:count]]


def _eigenvalues(blocks: Blocks, chosen: Ints, size: int) -> tuple[Floats, Floats]:
    """Of blocks of one size, with NaN for a closed one's zero; and each one's greatest rate."""
    states = blocks.cuts[chosen][:, None] + np.arange(size)
    entries = blocks.rows.to_scipy()[states.ravel()].tocoo()
    dense = np.zeros((len(chosen), size, size))
    which = entries.row // size
    dense[which, entries.row % size, entries.col - states[which, 0]] = entries.data
    exit = dense.sum(axis=2) + blocks.values[states]
    dense[:, np.arange(size), np.arange(size)] = -exit
    values = np.linalg.eigvals(dense).astype(complex)
    closed = np.flatnonzero(~blocks.values[states].any(axis=1))
    values[closed, np.abs(values[closed]).argmin(axis=1)] = np.nan
    return values, exit.max(axis=1)
