"""Sums of steps along a spanning forest, which show a chain's period and if it is reversible."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, Ints, Mask, kernel
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.graph.contraction import owners


def potential(rows: RowBlock, steps: Floats, roots: Mask) -> Floats:
    """For each state, the sum of the entries' steps along a path from a root; NaN if there is
    none. The ghosts come last. Collective."""
    height = np.full(rows.width, np.nan)
    queue = np.empty(rows.width, np.int64)
    seeds = np.flatnonzero(roots)
    height[: rows.owned][roots] = 0.0
    while True:
        found = _descend(rows.indptr, rows.columns, steps, height, seeds, queue)
        ghosts = found[found >= rows.owned]
        if not rows.comm.sum(len(ghosts)):
            return rows.with_ghosts(height[: rows.owned])
        states = rows.ghosts[ghosts - rows.owned]
        owner = owners(rows.offsets, states)
        states, offered = rows.comm.send(owner, states, height[ghosts])
        is_new = np.isnan(height[states - rows.first])
        seeds, first = np.unique(states[is_new] - rows.first, return_index=True)
        height[seeds] = offered[is_new][first]


def periods(rates: RowBlock, label: Ints, roots: Mask, loops: Floats) -> list[int]:
    """The distinct periods above 1 of the closed classes with these roots. Collective.

    A class with a positive chance in `loops`, of staying in a state, has period 1. Otherwise its
    period is the greatest common divisor of depth(i) + 1 - depth(j) over its transitions from i to
    j, where the depth is the length of some path from the root.
    """
    comm = rates.comm
    roots = roots & (totals(comm, label, loops) == 0)
    if not comm.max(int(roots.any())):
        return []
    depth = potential(rates, np.ones(len(rates.values)), roots)
    divisor = _divisors(rates.indptr, rates.columns, depth)
    keep = divisor > 0
    labels, divisor = comm.send(label[keep] % comm.size, label[keep], divisor[keep])
    order = np.argsort(labels)
    found = np.gcd.reduceat(divisor[order], np.unique(labels[order], return_index=True)[1])
    return np.unique(comm.concatenate(np.unique(found[found > 1]))).tolist()


def reversible_logs(rates: RowBlock) -> Floats | None:
    """log p for a measure with p_i q_ij = p_j q_ji, or None if this irreducible chain has none.

    log p is summed along a spanning tree, and every other transition must agree with it to
    rounding. Collective.
    """
    comm = rates.comm
    there = rates.to_scipy()
    back = rates.transpose().to_scipy()
    there.sum_duplicates()
    back.sum_duplicates()
    is_paired = np.array_equal(there.indptr, back.indptr) and np.array_equal(
        there.indices, back.indices
    )
    if not comm.min(int(is_paired)):
        return None
    paired = RowBlock.from_scipy(there, comm)
    steps = np.log(there.data) - np.log(back.data)
    logs = potential(paired, steps, paired.numbers == 0)
    misfit = np.abs(logs[paired.columns] - logs[paired.entry_rows()] - steps).max(initial=0)
    rounding = 1e-13 * (10 + comm.max(float(np.abs(logs).max(initial=0))))
    return logs[: rates.owned] if comm.max(float(misfit)) <= rounding else None


@kernel
def _descend(
    indptr: Index, columns: Index, steps: Floats, height: Floats, seeds: Ints, queue: Ints
) -> Ints:
    """A breadth-first search from the seeds, which gives each new state the height of its
    predecessor plus the step. Returns the states that it visited."""
    queue[: len(seeds)] = seeds
    done = 0
    count = len(seeds)
    while done < count:
        i = queue[done]
        done = done + 1
        if i < len(indptr) - 1:
            for e in range(indptr[i], indptr[i + 1]):
                if np.isnan(height[columns[e]]):
                    height[columns[e]] = height[i] + steps[e]
                    queue[count] = columns[e]
                    count += 1
    return queue[:count]


@kernel
def _divisors(indptr: Index, columns: Index, depth: Floats) -> Ints:
    """For each state i with a depth, the gcd of depth(i) + 1 - depth(j) over its transitions."""
    divisor = np.zeros(len(indptr) - 1, np.int64)
    for i in np.flatnonzero(~np.isnan(depth[: len(divisor)])):
        for e in range(indptr[i], indptr[i + 1]):
            divisor[i] = np.gcd(divisor[i], np.int64(abs(depth[i] + 1 - depth[columns[e]])))
    return divisor
