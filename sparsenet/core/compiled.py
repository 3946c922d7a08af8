"""One way to compile a kernel, and the array types that kernels exchange."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Local indices are unsigned, which spares every access Numba's test for a negative index.
Index = NDArray[np.uint32]

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "nogil": True}


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    return _cached(function, {"contract"})


def summing_kernel(function: F) -> F:
    """A kernel whose long sums may be reordered, to run on vectors. It slows short ones."""
    return _cached(function, {"contract", "reassoc"})


def exact_kernel(function: F) -> F:
    """A kernel that rounds exactly as it is written."""
    return _cached(function, set())


def leaf_kernel(function: F) -> F:
    """A kernel that allocates nothing, and so need not count references to its arrays.

    The counting costs more than the work where a loop hands many arrays to `inline` steps.
    """
    return _cached(function, {"contract"}, _nrt=False)


def inline(function: F) -> F:
    """A step that is compiled into each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _cached(function: F, fastmath: set[str], **options: Any) -> F:
    try:
        return numba.njit(cache=True, fastmath=fastmath, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(fastmath=fastmath, **_OPTIONS, **options)(function)
