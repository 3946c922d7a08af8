"""Elimination with no subtraction, in a band (Grassmann, Taksar and Heyman, 1985).

States are removed from the last to the first, and each pivot is the sum of the rates that are
left. Every probability then has a small relative error, however rare its state.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compensated import two_sum
from sparsenet.core.kernels.compiled import Floats, Index, Ints, inline, kernel
from sparsenet.core.parallel.memory import available_bytes
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.solvers.balance import EPSILON, FLOOR, Balance, Iterate, Proof

# A rate or a chance this small may have lost digits to underflow.
LEAST_TERM = 1e-280
# Multiplications up to which elimination is the first choice: about what iterations would cost.
CHEAP_WORK = 2 * 10**8
_CHEAP_WIDTH = 50  # a band this narrow is eliminated however many states it has
_WIDEST_SMALL_CLASS = 4 * _CHEAP_WIDTH  # the widest band that `solve_each` takes on
_NO_OUTFLOW = np.empty(0)  # marks a chain that is never left


@dataclass(frozen=True, eq=False)
class Band:
    """An order of the states in which the generator is banded.

    State i is at `place[i]`. No transition goes more than `down` places down, or `up` places up.
    """

    place: Ints
    down: int
    up: int

    @property
    def work(self) -> int:
        """About the number of multiplications; storing an entry counts as twenty."""
        return len(self.place) * ((self.down + 1) * (self.up + 1) + 20 * (self.down + self.up))

    @property
    def bytes(self) -> int:
        return 8 * len(self.place) * (self.down + self.up + 1)

    def proof(self, entries: int) -> Proof:
        """The bounds for an elimination in this band, of a matrix with so many entries. They hold
        if nothing underflowed."""
        return Proof.of_elimination(len(self.place) * (max(self.down, self.up) + 3) + entries)


def band_of(inflow: RowBlock, *, reorder: bool) -> Band:
    """The chain's band as it is, or in reverse Cuthill-McKee order if that is narrower."""
    place = np.arange(inflow.owned)
    band = Band(place, *_reach(inflow.indptr, inflow.columns, place))
    # A small square lattice gains less from reordering than the import of SciPy would cost.
    is_square = max(band.down, band.up) ** 2 <= 4 * inflow.owned and band.work <= CHEAP_WORK / 3
    if not reorder or is_square or band.work <= max(10**7, 200 * inflow.owned):
        return band
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    place = np.argsort(reverse_cuthill_mckee(inflow.to_scipy()))
    reordered = Band(place, *_reach(inflow.indptr, inflow.columns, place))
    return reordered if reordered.work < band.work else band


def affordable_band(inflow: RowBlock, work: float) -> Band | None:
    """A band that fits in memory, and is narrow or takes about `work` multiplications at most.

    None if there is none, or if the chain is too large to gather from several ranks. Collective.
    """
    if inflow.comm.size > 1 and inflow.size >= GATHER_BELOW:
        return None
    whole = inflow.gather()
    width = max(_CHEAP_WIDTH, int((work / inflow.size) ** 0.5))
    if not _grows_slowly(whole.indptr, whole.columns, 2 * width, min(4000 * width, whole.size)):
        return None
    band = band_of(whole, reorder=True)
    is_cheap = band.work <= inflow.size * (width + 20) ** 2
    return band if is_cheap and band.bytes <= available_bytes(inflow.comm) // 2 else None


def solve(balance: Balance, band: Band) -> Iterate:
    """The stationary distribution of a chain that one rank holds whole, with an estimate and a
    proved bound of its error. Raises ConvergenceError if a rate may have underflowed."""
    x, least = eliminate(balance.inflow, band)
    if not (least > LEAST_TERM and np.isfinite(x).all()):
        raise ConvergenceError("a rate underflowed")
    # Each state adds roundings to the ratios of those after it, and they can all go one way.
    spread = x @ np.abs(band.place - x @ band.place)
    return Iterate(x, float(EPSILON * (4 + spread)), 1, band.proof(len(balance.inflow.values)))


def eliminate(inflow: RowBlock, band: Band) -> tuple[Floats, float]:
    """The stationary distribution, and the least term of the elimination. The result has its digits
    only if that is above `LEAST_TERM`."""
    table, least = factor(inflow, band, _NO_OUTFLOW)
    return _normalised(*_substitute(table, band.down))[band.place], least


def logarithms(inflow: RowBlock, band: Band) -> Floats | None:
    """The logarithms of a stationary measure, which may span more than the range of a double. None
    if a rate underflows."""
    table, least = factor(inflow, band, _NO_OUTFLOW)
    if not least > LEAST_TERM:
        return None
    x, power = _substitute(table, band.down)
    return (np.log(np.maximum(x, 1e-300)) + (power - power.max()) * np.log(2))[band.place]


def factor(inflow: RowBlock, band: Band, outflow: Floats) -> tuple[Floats, float]:
    """Eliminate the states. Returns the table that `_factor` describes, and the least term.

    `outflow` has the rates of leaving the chain, in the band's order, and is overwritten. It is
    empty for a chain that is never left.
    """
    table = np.zeros((inflow.owned, band.down + band.up + 1))
    rows = (inflow.indptr, inflow.columns, inflow.values)
    return table, _factor(*rows, band.place, band.down, table, outflow)


def solve_each(inflow: RowBlock, cuts: Ints) -> Floats:
    """The stationary distributions of many irreducible chains, side by side.

    Chain k has the rows `cuts[k]:cuts[k + 1]`. It gets NaN if its band is wide or a rate
    underflows.
    """
    first = np.repeat(cuts[:-1], inflow.indptr[cuts[1:]] - inflow.indptr[cuts[:-1]])
    return _each(inflow.indptr, (inflow.columns - first).astype(np.uint32), inflow.values, cuts)


def proof_of_each(inflow: RowBlock, cuts: Ints) -> Proof:
    """Bounds that hold for each distribution that `solve_each` finds."""
    size = int(np.diff(cuts).max(initial=0))
    entries = int(np.diff(inflow.indptr[cuts]).max(initial=0))
    return Proof.of_elimination(size * (min(size, _WIDEST_SMALL_CLASS) + 3) + entries)


@kernel
def _each(indptr: Index, sources: Index, rates: Floats, cuts: Ints) -> Floats:
    x = np.full(cuts[-1], np.nan)
    for k in range(len(cuts) - 1):
        ends = indptr[cuts[k] : cuts[k + 1] + 1]
        place = np.arange(cuts[k + 1] - cuts[k])
        down, up = _reach(ends, sources, place)
        if max(down, up) <= _WIDEST_SMALL_CLASS:
            table = np.zeros((len(place), down + up + 1))
            if _factor(ends, sources, rates, place, down, table, np.empty(0)) > LEAST_TERM:
                mantissa, power = _substitute(table, down)
                x[cuts[k] : cuts[k + 1]] = _normalised(mantissa, power)
    return x


@kernel
def _reach(indptr: Index, sources: Index, place: Ints) -> tuple[int, int]:
    """The most places that a transition goes down, and up."""
    down = 0
    up = 0
    for i in range(len(place)):
        for e in range(indptr[i], indptr[i + 1]):
            step = place[i] - place[sources[e]]
            down = max(down, -step)
            up = max(up, step)
    return down, up


@kernel
def _grows_slowly(indptr: Index, sources: Index, width: int, most: int) -> bool:
    """Whether a breadth-first search of `most` states allows a band of this width.

    In such a band, r steps reach at most 2 r width + 1 states. Nor would the Cuthill-McKee order
    find one if a single layer of the search has several times the width.
    """
    seen = np.zeros(len(indptr) - 1, np.bool_)
    found = np.zeros(len(indptr) - 1, np.uint32)
    seen[0] = True
    done = 0
    count = 1
    radius = 0
    while done < count < most:
        layer = found[done:count]
        done = count
        radius = radius + 1
        for i in layer:
            for j in sources[indptr[i] : indptr[i + 1]]:
                if not seen[j]:
                    seen[j] = True
                    found[count] = j
                    count = count + 1
        if count > 2 * radius * width + 1 or count - done > 4 * width:
            return False
    return True


@kernel
def _factor(
    indptr: Index, sources: Index, rates: Floats, place: Ints, down: int, a: Floats, outflow: Floats
) -> float:
    """Fill the table a with the rates, and eliminate the states from the last to the first.

    The rate from i to j is kept in a[i, down + j - i], and the pivots in column `down`. Removing k
    adds q_ik q_kj / p_k to q_ij, where the pivot p_k is the sum of k's outflow and its rates to
    earlier states. State 0 stays unless there is an outflow.

    Returns the least pivot, chance or product, to show whether any may have underflowed.
    """
    n = len(place)
    up = a.shape[1] - down - 1
    for i in range(n):
        for e in range(indptr[i], indptr[i + 1]):
            a[place[sources[e]], down + place[i] - place[sources[e]]] += rates[e]
    least = np.inf
    onward = np.empty(down)
    for k in range(n - 1, -1 if len(outflow) else 0, -1):
        count = min(down, k)
        pivot = outflow[k] if len(outflow) else 0.0
        lost = 0.0
        for j in range(count):
            pivot, error = two_sum(pivot, a[k, down - count + j])
            lost += error
        a[k, down] = pivot + lost if pivot > 0 else FLOOR
        rarest = outflow[k] / a[k, down] if len(outflow) and outflow[k] else 1.0
        for j in range(count):
            onward[j] = a[k, down - count + j] / a[k, down]
            rarest = min(rarest, onward[j] if a[k, down - count + j] else 1.0)
        least = min(least, pivot, rarest)
        for i in range(max(k - up, 0), k):
            rate = a[i, down + k - i]
            at = np.uint64(down + k - count - i)
            if rate > 0:
                least = min(least, rate * rarest)
                for j in range(np.uint64(count)):
                    a[i, at + j] += rate * onward[j]
                if len(outflow):
                    outflow[i] += rate * (outflow[k] / a[k, down])
    return least


@kernel
def _substitute(a: Floats, down: int) -> tuple[Floats, Ints]:
    """The stationary measure with x_0 = 1, from x_k = sum over i < k of x_i q_ik / p_k.

    Entry k is returned as `x[k] * 2^power[k]`, so that the range of a double is no limit.
    """
    n = len(a)
    up = a.shape[1] - down - 1
    x = np.ones(n)
    power = np.zeros(n, np.int64)
    for k in range(1, n):
        total = 0.0
        top = power[k - 1]
        for i in range(max(k - up, 0), k):
            term = x[i] * a[i, down + k - i]
            if term > 0 and power[i] == top:
                total += term
            elif term > 0:
                if power[i] > top or total == 0:
                    total = _scaled(total, top - power[i])
                    top = power[i]
                total += _scaled(term, power[i] - top)
        pivot = a[k, down]
        while total > 0 and total > pivot * 2.0**64:
            pivot = pivot * 2.0**64
            top = top + 64
        while total > 0 and total * 2.0**64 < pivot:
            total = total * 2.0**64
            top = top - 64
        x[k] = total / pivot
        power[k] = top
    return x, power


@kernel
def _normalised(x: Floats, power: Ints) -> Floats:
    """The distribution in proportion to x 2^power. Overwrites x."""
    top = power[0]  # the first entry is 1
    for k in range(len(x)):
        top = power[k] if x[k] > 0 and power[k] > top else top
    for k in range(len(x)):
        x[k] = _scaled(x[k], power[k] - top)
    total = _blocked_sum(x)
    for k in range(len(x)):
        x[k] /= total
    return x


@inline
def _scaled(value: float, power: int) -> float:
    return np.ldexp(value, np.int32(min(max(power, -4000), 4000)))


@inline
def _blocked_sum(x: Floats) -> float:
    """The sum of x, taken in blocks so that rounding errors build up more slowly."""
    total = 0.0
    for start in range(0, len(x), 1024):
        part = 0.0
        for k in range(start, min(start + 1024, len(x))):
            part += x[k]
        total += part
    return total
