"""Reachability in a graph that one rank holds whole, given by its edges.

A small one is closed by squaring its matrix. SciPy's searches would take longer to import than a
small model takes to solve.
"""

from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Array, Mask

_SMALL = 200  # nodes


def strong_components(source: Array, target: Array, size: int) -> Array:
    """For each node, the least one of its component."""
    if size <= _SMALL:
        leads = _closure(source, target, size)
        return (leads & leads.T).argmax(axis=1) if size else source[:0]
    from scipy.sparse.csgraph import connected_components

    number = connected_components(_graph(source, target, size), connection="strong")[1]
    return np.unique(number, return_index=True)[1][number]


def reached(source: Array, target: Array, size: int, start: int) -> Mask:
    if size <= _SMALL:
        return _closure(source, target, size)[start]
    from scipy.sparse.csgraph import breadth_first_order

    found = breadth_first_order(_graph(source, target, size), start, return_predecessors=False)
    return np.isin(np.arange(size), found)


def _closure(source: Array, target: Array, size: int) -> Mask:
    leads = np.eye(size, dtype=np.float32)
    leads[source, target] = 1
    for _ in range(size.bit_length()):
        leads = np.sign(leads @ leads)
    return leads > 0


def _graph(source: Array, target: Array, size: int) -> Any:
    """With no entry repeated, as SciPy's searches assume."""
    from scipy.sparse import csr_array

    edges = (source.astype(np.int32), target.astype(np.int32))
    return csr_array((np.ones(len(source)), edges), (size, size))
