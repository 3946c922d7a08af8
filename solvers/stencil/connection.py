"""Showing by a few sweeps that a stencil's chain is irreducible, with one bit for each state."""

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Index, leaf_kernel, signed
from sparsenet.core.kernels.lanes import LANES, above, load, splat
from sparsenet.core.sparse.stencils.rows import StencilRows
from sparsenet.core.sparse.stencils.stencil import Stencil
from sparsenet.solvers.graph.contraction import owners

_ROUNDS = 32  # the most pairs of sweeps, for each rank


def is_connected(rows: StencilRows) -> bool:
    """True if the sweeps show that every state leads to the first, and is reached from it. False
    proves nothing. Collective."""
    at = int(rows.position[0])
    return all(_reaches_all(rows.stencil, at, is_upstream) for is_upstream in (False, True))


def _reaches_all(stencil: Stencil, at: int, is_upstream: bool) -> bool:
    """Whether a search from position `at` marks every state. If `is_upstream`, it follows the
    transitions backwards. `known` has a byte for each block, and a bit for each lane."""
    comm = stencil.comm
    blocks = len(stencil.present)
    known = np.zeros(len(stencil.exit.row) + 1, np.uint8)
    left = -1
    if comm.rank == 0:
        known[at // LANES] = 1 << at % LANES
    offsets = comm.offsets(blocks)
    halo = comm.halo(blocks, stencil.ghosts)
    for sweep in range(2 * _ROUNDS * comm.size):
        _spread(*stencil.entries, known, is_upstream, sweep % 2 == 1)
        if comm.size > 1 and is_upstream:
            ghosts = stencil.ghosts
            numbers, bits = comm.send(owners(offsets, ghosts), ghosts, known[blocks:-2])
            np.bitwise_or.at(known, numbers - offsets[comm.rank], bits)
        elif comm.size > 1:
            flags = known[:-2].astype(float)
            halo.update(flags)
            known[blocks:-2] = flags[blocks:]
        before = left
        left = comm.sum(int((stencil.present - known[:blocks]).sum(dtype=np.int64)))
        if left in (0, before):
            break
    return not left


@leaf_kernel
def _spread(
    start: Index,
    source: Index,
    row: Index,
    table: Floats,
    known: Array,
    is_upstream: bool,
    is_backward: bool,
) -> None:
    """One sweep that marks the targets of marked states, or if `is_upstream` their sources. Each
    block is repeated until it stops changing."""
    blocks = len(start) - 1
    for k in range(blocks):
        b = np.uint64(blocks - 1 - k if is_backward else k)
        before = -1
        while known[b] != before and (known[b] if is_upstream else known[b] != 255):
            before = known[b]
            for e in range(start[b], start[b + np.uint64(1)]):
                used = above(load(table, LANES * signed(row[e])), splat(0.0))
                near = source[e] >> np.uint32(3)
                skew = signed(source[e] & 7)
                after = near + np.uint32(1)
                if is_upstream:
                    bits = (used & known[b]) << skew
                    known[near] = known[near] | bits
                    known[after] = known[after] | bits >> LANES
                else:
                    known[b] |= used & (signed(known[near]) | known[after] << LANES) >> skew
