"""The slowest eigenvalues of any finite chain: those of its strongly connected blocks together."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.blocks import Blocks, by_size, totals
from sparsenet.solvers.graph.classes import components
from sparsenet.solvers.spectral.birth_death import check_cuts, path_modes, path_rates
from sparsenet.solvers.spectral.modes import Mode, by_decay
from sparsenet.solvers.spectral.scaling import ScaledBlock
from sparsenet.solvers.spectral.search import ModeSearch

_SPARE = 2  # eigenvalues that are computed beyond those wanted
_SCREENED = 24  # blocks up to this size are first ranked by one dense computation on all of them


def slowest_modes(
    rates: RowBlock, count: int, tol: float, *, with_subdominant: bool
) -> tuple[list[Mode], Mode | None]:
    """The `count` nonzero eigenvalues of Q that decay most slowly, each to about the relative
    `tol`.

    With `with_subdominant`, I + Q is a transition matrix, and the second result is the eigenvalue
    that gives it its greatest modulus after 1. Otherwise that is None. Collective.
    """
    if with_subdominant:
        return _slowest_modes(rates, count, tol, with_subdominant=True)
    # The eigensolvers have absolute thresholds, so the unit of time is the fastest rate's.
    unit = 2.0 ** math.frexp(rates.comm.max(float(rates.values.max(initial=0))))[1]
    scaled = replace(rates, values=rates.values / unit)
    modes, _ = _slowest_modes(scaled, count, tol, with_subdominant=False)
    return [replace(m, value=m.value * unit, error=m.error * unit) for m in modes], None


def _slowest_modes(
    rates: RowBlock, count: int, tol: float, *, with_subdominant: bool
) -> tuple[list[Mode], Mode | None]:
    comm = rates.comm
    label = components(rates)
    crossing = rates.with_ghosts(label)[rates.columns] != label[rates.entry_rows()]
    outflow = replace(rates, values=rates.values * crossing).row_sums()
    # A block of one state has the eigenvalue -outflow.
    is_alone = totals(comm, label, np.ones(len(label))) == 1
    alone = np.sort(outflow[is_alone & (outflow > 0)])[:count]
    found = [Mode(complex(-rate), EPSILON * rate, "exact") for rate in alone.tolist()]
    large, is_small = by_size(comm, label, np.ones(len(label), bool))
    subdominant = found[:1]
    failure = ""

    def search(rows: RowBlock, outflows: Floats) -> None:
        modes, greatest = _of_block(rows, outflows, count, tol, comm.engine, with_subdominant)
        found.extend(replace(mode, vectors=None) for mode in modes)
        subdominant.extend(replace(mode, vectors=None) for mode in greatest)

    # Each rank searches its own small blocks, and then all learn of any failure.
    blocks = Blocks.of(rates, label, is_small, outflow)
    try:
        for k in sorted(set(_candidates(blocks, count, with_subdominant))):
            search(*blocks.block(k))
    except ConvergenceError as error:
        failure = str(error)
    gathered = comm.allgather((by_decay(found)[:count], subdominant, failure))
    for _, _, failure in gathered:
        if failure:
            raise ConvergenceError(failure)
    found = [mode for modes, _, _ in gathered for mode in modes]
    subdominant = [mode for _, modes, _ in gathered for mode in modes]
    for root in large:
        search(rates.restrict(label == root), outflow[label == root])
    slowest = by_decay(found)[:count]
    if not with_subdominant:
        return slowest, None
    return slowest, min(subdominant, key=lambda mode: mode.modulus_gap, default=None)


def _of_block(
    rates: RowBlock, outflow: Floats, count: int, tol: float, library: str, with_subdominant: bool
) -> tuple[list[Mode], list[Mode]]:
    """The slowest modes of an irreducible block, and those that may be its subdominant one.

    If the later eigenvalues are too crowded to part, fewer are sought. The list then ends with a
    mode whose error is infinite.
    """
    path = None if outflow.any() else path_rates(rates)
    if path is not None:
        modes = path_modes(path, 0, count)
        check_cuts(path, modes[0])
        fastest = path_modes(path, rates.size - 2, rates.size - 1) if with_subdominant else []
        return modes, [modes[0], *fastest]
    block = ScaledBlock.of(rates, outflow)
    attempts = [(count, _SPARE), *((fewer, 0) for fewer in (2, 1) if fewer <= count)]
    while True:
        sought, spare = attempts.pop(0)
        finder = ModeSearch(block, sought, spare, tol, library)
        try:
            modes = finder.slowest()
            greatest = [finder.subdominant(modes)] if with_subdominant else []
            break
        except ConvergenceError:
            if finder.is_dense or not (finder.can_factorize and attempts):
                raise
    if not (finder.is_dense and block.underflows):
        block.check_gap(modes[0])
    modes = modes[:sought]
    if sought < count:
        modes.append(replace(modes[-1], error=math.inf))
    return modes, greatest


def _candidates(blocks: Blocks, count: int, with_subdominant: bool) -> Iterator[int]:
    """All blocks but those small ones that plainly decay faster than `count` others."""
    sizes = np.diff(blocks.cuts)
    yield from np.flatnonzero(sizes > _SCREENED).tolist()
    for size in np.unique(sizes[sizes <= _SCREENED]):
        chosen = np.flatnonzero(sizes == size)
        values, max_rate = _eigenvalues(blocks, chosen, size)
        decays = [-values.real]
        if with_subdominant:
            decays.append(1 - np.abs(1 + values))
        for decay in decays:
            least = np.nanmin(decay, axis=1)
            is_doubtful = least < 1e-7 * max_rate
            yield from chosen[is_doubtful]
            yield from chosen[~is_doubtful][np.argsort(least[~is_doubtful])[:count]]


def _eigenvalues(blocks: Blocks, chosen: Ints, size: int) -> tuple[Floats, Floats]:
    """The eigenvalues of the chosen blocks, which have one size, with NaN for a closed block's
    zero; and each block's greatest exit rate."""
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
