"""Error-free sums and products, from which results of twice the precision are built."""

from typing import Any

from numba import float64
from numba.extending import intrinsic

from sparsenet.core.kernels.compiled import inline


@inline
def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum s of a and b, and the error e such that a + b = s + e exactly (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@intrinsic
def fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c with a single rounding. With c the rounded -(a b), it is that product's error."""
    return float64(float64, float64, float64), lambda _, builder, __, args: builder.fma(*args)
