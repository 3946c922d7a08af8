"""Sums and products with their rounding errors, which together double the precision."""

from typing import Any

from numba import float64
from numba.extending import intrinsic

from sparsenet.core.kernels.compiled import inline


@inline
def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """a + b as rounded, and what the rounding lost (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@intrinsic
def fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c with a single rounding; with c = -(a b), the error of that product."""
    return float64(float64, float64, float64), lambda _, builder, __, args: builder.fma(*args)
