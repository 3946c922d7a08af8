"""The mean cost until a chain is left, by Gauss-Seidel sweeps that enclose it from both sides.

Each state has the cost x of the paths that were followed so far, the chance z that they have left
and the chance y that they have not. What is still to come is then between y min(x / z) and
y max(x / z) (Quatmann and Katoen, 2018). Successors are swept first, so a chain with no cycles
takes one sweep. Nothing is subtracted.
"""

import math

import numpy as np

from sparsenet.core import progress
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Index, Mask, kernel
from sparsenet.solvers.balance import EPSILON

_SWEPT_FROM = 3000  # states; fewer are eliminated at no cost
_MOST_SWEEPS = 500
_TRIAL = 8  # sweeps for each rank, before their pace is judged
_COST, _INSIDE, _GONE, _ROUNDINGS = range(4)  # the columns of x, y, z, and the rounding of x
_UNDERFLOW = 1e-290  # a smaller number may have lost digits


def is_worth_sweeping(chain: FiniteChain, method: str) -> bool:
    """Whether to try sweeps before a linear solver."""
    return chain.size >= _SWEPT_FROM and method == "auto"


def by_sweeps(
    chain: FiniteChain, b: Floats, needed: Mask, tol: float, top: float = math.inf
) -> tuple[Floats, Floats] | None:
    """The `needed` entries of x with -Q x = b, to the relative error `tol`, and their errors.

    No entry of x is over `top`. Returns None once the sweeps are seen to take long. Collective.
    """
    rates = chain.rates
    outflow = chain.escape
    comm = rates.comm
    order = _successors_first(rates.indptr, rates.columns)
    table = np.zeros((rates.width, 4))
    table[:, _INSIDE] = 1.0
    places = np.flatnonzero(needed)
    gaps: list[float] = []
    while len(gaps) < _MOST_SWEEPS:
        least, most = _sweep(rates.indptr, rates.columns, rates.values, outflow, b, order, table)
        value, error = _enclosed(table[places], comm.min(least), min(comm.max(most), top))
        gaps.append(comm.max(float((error / np.maximum(value, _UNDERFLOW)).max(initial=0))))
        if gaps[-1] <= tol:
            return value, error
        if _is_slow(gaps, tol, _TRIAL * comm.size):
            break
        if comm.size > 1:
            for column in table.T:
                column[:] = rates.with_ghosts(column[: rates.owned])
        progress.report(f"sweeping {rates.size:,} states")
    return None


def _enclosed(table: Floats, least: float, most: float) -> tuple[Floats, Floats]:
    """The middle of each enclosure and its error, given the least and the greatest x / z."""
    cost, inside, _, roundings = table.T
    with np.errstate(invalid="ignore", over="ignore"):
        low, high = (np.where(inside > 0, inside * end, 0.0) for end in (least, most))
        middle = np.where(high < np.inf, (low + high) / 2, 0.0)
        share = np.where(cost > 0, roundings / np.maximum(cost, _UNDERFLOW), 0.0)
    value = cost + middle
    return value, high - middle + EPSILON * (4 + share) * value + _UNDERFLOW


def _is_slow(gaps: list[float], tol: float, trial: int) -> bool:
    """Whether the pace of the later half of the sweeps would not reach `tol` in time."""
    if len(gaps) < trial:
        return False
    half = len(gaps) // 2
    pace = math.log(gaps[half - 1] / gaps[-1]) / (len(gaps) - half) if gaps[-1] < math.inf else 0.0
    return not math.log(gaps[-1] / tol) < pace * (_MOST_SWEEPS - len(gaps))


@kernel
def _sweep(
    indptr: Index,
    columns: Index,
    rates: Floats,
    outflow: Floats,
    b: Floats,
    order: Index,
    table: Floats,
) -> tuple[float, float]:
    """Update the table in this order. Returns the least and the greatest x / z."""
    least = np.inf
    most = 0.0
    for i in order:
        cost = b[i]
        inside = 0.0
        gone = outflow[i]
        roundings = 0.0
        leaving = outflow[i]
        for e in range(indptr[i], indptr[i + 1]):
            j = columns[e]
            rate = rates[e]
            cost = cost + rate * table[j, _COST]
            inside = inside + rate * table[j, _INSIDE]
            gone = gone + rate * table[j, _GONE]
            roundings = roundings + rate * table[j, _ROUNDINGS]
            leaving += rate
        roundings += cost * (indptr[i + 1] - indptr[i] + 2)
        table[i, _COST] = cost / leaving
        table[i, _INSIDE] = inside / leaving
        table[i, _GONE] = gone / leaving
        table[i, _ROUNDINGS] = roundings / leaving
        least = min(least, cost / gone if gone > _UNDERFLOW else 0.0)
        most = max(most, cost / gone if gone > _UNDERFLOW else np.inf)
    return least, most


@kernel
def _successors_first(indptr: Index, columns: Index) -> Index:
    """The local states, in the order in which a depth-first search finishes them."""
    owned = len(indptr) - 1
    done = 0
    order = np.empty(owned, np.uint32)
    path = np.empty(owned, np.uint32)
    following = indptr[:-1].copy()
    is_met = np.zeros(owned, np.bool_)
    for root in range(owned):
        if is_met[root]:
            continue
        is_met[root] = True
        path[0] = root
        depth = 1
        while depth:
            i = path[depth - 1]
            if following[i] == indptr[i + 1]:
                order[done] = i
                done = done + 1
                depth = depth - 1
                continue
            j = columns[following[i]]
            following[i] += 1
            if j < owned and not is_met[j]:
                is_met[j] = True
                path[depth] = j
                depth = depth + 1
    return order
