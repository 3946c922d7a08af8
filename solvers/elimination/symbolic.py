"""The order of an elimination, and its fronts (Liu, SIAM Review 34, 1992).

The pattern is made symmetric. The first `count` states are eliminated, and the rest are kept.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Array, Ints, kernel
from sparsenet.core.parallel.forking import in_child

_PADDING = 0.2  # the share of explicit zeros that a front may carry in order to have more pivots
_LEAST_PIVOTS = 4  # a front with fewer takes the next pivot however many zeros that adds


@dataclass(frozen=True, eq=False)
class Fronts:
    """The plan of a multifrontal elimination, in which state `order[k]` is the k-th to go.

    Front s has the pivots `starts[s]:starts[s + 1]`, and a border of `borders[s]` later states. It
    hands the rates among those to the front `parents[s]`, which is -1 if there is none.
    """

    order: Ints
    starts: Ints
    borders: Ints
    parents: Ints

    @property
    def fill(self) -> int:
        """The entries of one triangular factor, as it is stored."""
        pivots = np.diff(self.starts)
        return int(pivots @ (pivots + self.borders))

    @property
    def work(self) -> float:
        """About the number of multiplications."""
        sizes = np.diff(self.starts) + 1.0 * self.borders
        borders = 1.0 * self.borders
        return float((sizes**3 - borders**3).sum() / 3)

    @property
    def widest(self) -> int:
        """The states of the largest front."""
        return int((np.diff(self.starts) + self.borders).max(initial=0))


def analyse(rows: Ints, columns: Ints, size: int, count: int, most_fill: float) -> Fronts | None:
    """The fronts that eliminate the first `count` of `size` states, for a matrix with entries at
    (rows, columns). None if a factor would have more than `most_fill` entries."""
    from scipy.sparse import coo_array

    graph = coo_array((np.ones(len(rows), bool), (rows, columns)), (size, size)).tocsr()
    graph = graph + graph.T
    order = np.append(_fill_reducing(graph[:count, :count]), np.arange(count, size))
    graph = graph[order][:, order]
    parent, below = _tree(
        graph.indptr.astype(np.int64), graph.indices.astype(np.int64), count, most_fill
    )
    if below.sum() > most_fill:
        return None
    post = _postorder(parent)
    parent = np.append(np.argsort(post), -1)[parent[post]]
    starts = _supernodes(parent, below[post])
    above = parent[starts[1:] - 1]
    parents = np.where(above < 0, -1, np.searchsorted(starts, above, "right") - 1)
    order[:count] = order[post]
    return Fronts(order, starts, below[post][starts[1:] - 1], parents)


def _fill_reducing(graph: Any) -> Ints:
    """An order with little fill: METIS's nested dissection, or on a platform without METIS,
    SuperLU's minimum degree."""
    size = graph.shape[0]
    if not 0 < graph.nnz < size * size / 4:  # any order does for a graph that is empty or dense
        return np.arange(size)
    try:
        import pymetis
    except ImportError:
        return _minimum_degree(graph)
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    # While it runs, METIS takes any SIGTERM of its process for an error of its own, and crashes.
    return in_child(lambda: np.array(pymetis.nested_dissection(adjacency)[0], np.int64))


def _minimum_degree(graph: Any) -> Ints:
    """SciPy gives the order only with a factorization, so this asks for one that keeps nothing."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    dominant = (graph + 1e9 * eye_array(graph.shape[0])).tocsc()
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    factors = spilu(dominant, drop_tol=0.1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **options)
    return np.argsort(factors.perm_c)


@kernel
def _tree(indptr: Ints, neighbours: Ints, count: int, most: float) -> tuple[Ints, Ints]:
    """The elimination tree, as the parent of each pivot, and the number of entries below each pivot
    in the factor. It stops early once there are over `most` entries in all."""
    parent = np.full(count, -1)
    below = np.zeros(count, np.int64)
    mark = np.full(count, -1)
    fill = 0
    for i in range(len(indptr) - 1):
        for j in neighbours[indptr[i] : indptr[i + 1]]:
            while 0 <= j < min(i, count) and mark[j] != i:
                mark[j] = i
                below[j] += 1
                fill += 1
                if parent[j] < 0 and i < count:
                    parent[j] = i
                j = parent[j]
        if fill > most:
            break
    return parent, below


@kernel
def _postorder(parent: Ints) -> Ints:
    """The nodes in an order in which each subtree is a run that ends in its root."""
    count = len(parent)
    size = np.ones(count, np.int64)
    order = np.empty(count, np.int64)
    for j in range(count):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    # The end of the room that is left for each node's children. Entry -1 is for the roots.
    stop = np.full(count + 1, count)
    for j in range(count - 1, -1, -1):
        stop[j] = stop[parent[j]] - 1
        order[stop[j]] = j
        stop[parent[j]] -= size[j]
    return order


@kernel
def _supernodes(parent: Ints, below: Array) -> Ints:
    """Where each front's pivots start. A pivot joins the front of its last child if that adds few
    zeros."""
    starts = np.zeros(len(parent) + 1, np.int64)
    count = 0
    zeros = 0
    for j in range(1, len(parent) + 1):
        pivots = j - starts[count]
        if j < len(parent) and parent[j - 1] == j:
            zeros += pivots * (below[j] + 1 - below[j - 1])
            if pivots < _LEAST_PIVOTS or zeros <= _PADDING * pivots * (pivots + below[j]):
                continue
        count = count + 1
        zeros = 0
        starts[count] = j
    return starts[: count + 1]
