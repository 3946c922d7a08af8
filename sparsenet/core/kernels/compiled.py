"""The decorators that compile kernels, and the types of the arrays that kernels exchange."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from sparsenet.core.kernels.cache import Kernel

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Local indices are unsigned, which spares every access Numba's test for a negative index.
Index = NDArray[np.uint32]

# In a kernel, makes an index signed: Numba turns a mix of signed and unsigned into a float.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]

F = TypeVar("F", bound=Callable[..., Any])

_STREAM = 256  # entries by which `stream` fetches ahead
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    return _cached(function, {"contract"})


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, which vectorises long sums but slows short ones."""
    return _cached(function, {"contract", "reassoc"})


def exact_kernel(function: F) -> F:
    """A kernel that rounds exactly as it is written, with no fused multiply-add."""
    return _cached(function, set())


def leaf_kernel(function: F) -> F:
    """A kernel that allocates nothing, and so need not count references to its arrays.

    The counting costs more than the work where a loop hands many arrays to `inline` steps.
    """
    return _cached(function, {"contract"}, _nrt=False)


def inline(function: F) -> F:
    """A helper that is compiled into each kernel that calls it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "fastmath": False, "_nrt": False}
    return numba.njit(**options, **_OPTIONS)(function)


@intrinsic
def pick(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no` in a kernel, with no branch for the processor to guess at."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return yes(condition, yes, yes), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """In a kernel, start to load array[index] into the cache. The index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = context.cast(builder, arguments[1], signature.args[1], numba.intp)
        hints = [cgutils.int32_t(value) for value in (0, 3, 1)]  # to read, soon, as data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        call = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(call, [builder.bitcast(builder.gep(data, [place]), cgutils.voidptr_t), *hints])

    return numba.void(array, index), emit


@inline
def stream(columns: Index, values: Floats, at: int, forward: bool) -> None:
    """Prefetch the CSR entries some way past `at`, since the processor lags on short rows."""
    ahead = np.int64(at) + (_STREAM if forward else -_STREAM)
    prefetch(columns, ahead)
    prefetch(values, ahead)
    prefetch(values, ahead + 8)


def _cached(function: F, fastmath: set[str], **options: Any) -> F:
    return Kernel(function, {"fastmath": fastmath, **_OPTIONS, **options})
