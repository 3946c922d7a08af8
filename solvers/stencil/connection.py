"""Showing by a few sweeps that a stencil's chain is irreducible, with one bit for each state."""

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Index, leaf_kernel, signed
from sparsenet.core.kernels.lanes import LANES, above, load, splat
from sparsenet.core.sparse.stencils.rows import StencilRows
from sparsenet.core.sparse.stencils.stencil import Stencil
from sparsenet.solvers.graph.contraction import owners

_ROUNDS = 32  # for each rank


def is_connected(rows: StencilRows) -> bool:
    """True if every state is found to lead to the first, and to be reached from it. Collective."""
    at = int(rows.position[0])
    return all(_reaches_all(rows.stencil, at, is_upstream) for is_upstream in (False, True))


def _reaches_all(stencil: Stencil, at: int, is_upstream: bool) -> bool:
    comm = stencil.comm
    blocks = len(stencil.present)
    known = np.zeros(len(stencil.exit.row) + 1, np.uint8)
    left = -1
    known[at // LANES] = (comm.rank == 0) << at % LANES
    offsets = comm.offsets(blocks)
    halo = comm.halo(blocks, stencil.ghosts)
    for sweep in range(2 * _ROUNDS * comm.size):
        _spread(*stencil.entries, known, is_upstream, sweep % 2 == 1)
        if comm.size > 1 and is_upstream:
            ghosts = stencil.ghosts
            numbers, bits = comm.send(owners(offsets, ghosts), ghosts, known[blocks:-2])
            np.bitwise_or.at(known, numbers - offsets[comm.rank], bits)
        elif comm.size > 1:
            halo.update(flags := known[:-2].astype(float))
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
    """Mark the targets of marked states, or their sources. Each block goes on until it settles."""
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
                    known[near], known[after] = known[near] | bits, known[after] | bits >> LANES
                else:
                    known[b] |= used & (signed(known[near]) | known[after] << LANES) >> skew
