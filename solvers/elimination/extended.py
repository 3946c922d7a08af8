"""Numbers with a double's digits and no limit to their range: mantissa * 2^(128 exponent).

A nonzero mantissa lies from 2^-64 to 2^64 in size. Scaling by a power of two is exact, so each
operation rounds once, as a double's does. The steps have no branch, so that loops run on vectors.
"""

from typing import Any

import numpy as np

from sparsenet.core.kernels.compensated import two_sum
from sparsenet.core.kernels.compiled import (
    Array,
    Floats,
    Ints,
    Mask,
    exact_kernel,
    inline,
    kernel,
    summing_kernel,
)

# Mantissas and exponents, in two arrays of one shape.
Extended = tuple[Floats, Array]

ZERO = -(2**28)  # the exponent of 0
_LOG_UNIT = 128 * np.log(2)  # the natural logarithm of one unit of the exponent
# In a matrix product, entries over so many units below the greatest of their row are dropped.
_KEPT = 6


@inline
def _unit(exponent: Any) -> Any:
    """2^(128 exponent), from its bits."""
    return np.int64((1023 + 128 * exponent) << 52).view(np.float64)


@inline
def normal(m: Any, e: Any) -> tuple[Any, Any]:
    """The same number with its mantissa in range. m must be 0, or a double that is not
    subnormal."""
    bits = np.float64(m).view(np.int64)
    # The biased binary exponent, less that of 2^-64, in whole units of 128.
    shift = (((bits >> 52) & 2047) - 959) >> 7
    return np.int64(bits - (shift << 59) if m else 0).view(np.float64), e + shift if m else ZERO


@inline
def plus(m: Any, e: Any, other: Any, power: Any) -> tuple[Any, Any]:
    """The sum of (m, e) and (other, power), which may be a product that is not yet normal.

    A term that is four units below the other is negligible, so it is scaled down no further.
    """
    top = max(e, power)
    return normal(m * _unit(max(e - top, -4)) + other * _unit(max(power - top, -4)), top)


@exact_kernel
def total(m: Floats, e: Array) -> tuple[float, int]:
    """The sum of numbers of one sign, with two roundings at most however many they are."""
    top = e.max()
    high = 0.0
    low = 0.0
    for k in range(len(m)):
        high, lost = two_sum(high, m[k] * _unit(max(e[k] - top, -4)))
        low += lost
    return normal(high + low, top)


def zeros(*shape: int) -> Extended:
    return np.zeros(shape), np.full(shape, ZERO, np.int32)


def of(values: Floats, logs: Floats | None = None) -> Extended:
    """values * exp(logs), as extended numbers."""
    m, bits = np.frexp(values)
    if logs is not None:
        units = np.rint(logs / _LOG_UNIT).astype(np.int64)
        m, more = np.frexp(m * np.exp(logs - units * _LOG_UNIT))
        bits = bits + more + 128 * units
    e = (bits + 63) >> 7
    return np.ldexp(m, (bits - 128 * e).astype(np.int32)), np.where(m, e, ZERO).astype(np.int32)


def doubles(x: Extended, logs: Floats | None = None, top: int = 0) -> Floats:
    """x * exp(logs) / 2^(128 top), as doubles. What is out of their range becomes 0 or inf."""
    units = 0 if logs is None else np.rint(logs / _LOG_UNIT).astype(np.int64)
    m = x[0] if logs is None else x[0] * np.exp(logs - units * _LOG_UNIT)
    with np.errstate(over="ignore"):
        return np.ldexp(m, 128 * np.clip(x[1] + units - top, -20, 20).astype(np.int32))


def logarithms(x: Extended) -> Floats:
    return np.log(x[0]) + _LOG_UNIT * x[1]


@kernel
def add_at(m: Floats, e: Array, places: Ints, terms: Floats, powers: Array) -> None:
    """Add the numbers (terms, powers) to the entries of (m, e) at these places."""
    for k in range(len(places)):
        i = np.uint64(places[k])
        m[i], e[i] = plus(m[i], e[i], terms[k], powers[k])


@kernel
def add_multiple(
    m: Floats, e: Array, factor: float, power: int, terms: Floats, powers: Array
) -> None:
    """Add the number (factor, power) times the vector (terms, powers) to the vector (m, e)."""
    for j in range(len(m)):
        m[j], e[j] = plus(m[j], e[j], factor * terms[j], power + powers[j])


@kernel
def _scaled_rows(m: Floats, e: Array) -> tuple[Floats, Ints, Mask]:
    """The matrix as doubles, with each row in a unit that centres its range. Also returns the
    exponents of those units, and whether each row had an entry too small to keep."""
    scaled = np.empty(m.shape)
    units = np.empty(len(m), np.int64)
    is_cut = np.zeros(len(m), np.bool_)
    for i in range(len(m)):
        top = e[i].max()
        units[i] = top - _KEPT // 2
        for k in range(m.shape[1]):
            is_kept = top - e[i, k] <= _KEPT
            scaled[i, k] = m[i, k] * _unit(e[i, k] - units[i]) if is_kept else 0.0
            is_cut[i] |= (m[i, k] > 0) & ~is_kept
    return scaled, units, is_cut


@kernel
def update(m: Floats, e: Array, pivots: Ints, rows: Ints, columns: Ints) -> None:
    """Add A[rows, pivots] A[pivots, columns] to A[rows, columns], where A = (m, e) >= 0.

    `pivots`, `rows` and `columns` are each the start and the stop of a range. BLAS multiplies the
    scaled factors, and the few entries that may have lost a term to the scaling are summed again.
    """
    k0, k1 = pivots
    j0, j1 = columns
    right_m = m[k0:k1, j0:j1].T.copy()
    right_e = e[k0:k1, j0:j1].T.copy()
    right, right_units, right_cut = _scaled_rows(right_m, right_e)
    powers = np.empty(j1 - j0, np.int32)
    is_any_cut = right_cut.any()
    for i0 in range(rows[0], rows[1] if j1 > j0 else 0, 128):
        block = slice(i0, min(i0 + 128, rows[1]))
        left, left_units, left_cut = _scaled_rows(m[block, k0:k1].copy(), e[block, k0:k1].copy())
        product = np.dot(left, right.T)
        for r in range(len(left)):
            terms = product[r]
            i = i0 + r
            for j in range(j1 - j0):
                terms[j], powers[j] = normal(terms[j], left_units[r] + right_units[j])
            for j in range(j1 - j0 if is_any_cut or left_cut[r] else 0):
                # What was cut is under 2^8 of these units, which two units up is far below a digit.
                is_small = max(powers[j], e[i, j0 + j]) < left_units[r] + right_units[j] + 2
                if is_small and (left_cut[r] or right_cut[j]):
                    terms[j], powers[j] = dot(m[i, k0:k1], e[i, k0:k1], right_m[j], right_e[j])
            add_multiple(m[i, j0:j1], e[i, j0:j1], 1.0, 0, terms, powers)


@summing_kernel
def dot(m: Floats, e: Array, other_m: Floats, other_e: Array) -> tuple[float, int]:
    """The inner product of two vectors of extended numbers."""
    top = 2 * ZERO
    found = 0.0
    for k in range(len(m)):
        top = max(top, e[k] + other_e[k])
    for k in range(len(m)):
        found += m[k] * other_m[k] * _unit(max(e[k] + other_e[k] - top, -4))
    return normal(found, top)
