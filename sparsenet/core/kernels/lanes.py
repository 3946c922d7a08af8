"""A SIMD vector of eight doubles, called lanes, as a type of value in kernels.

LLVM fits it to the processor at hand: one register with AVX-512, two with AVX, and four with SSE2
or NEON. The operators +, -, * and / work lane by lane. No access is checked against the bounds of
its array.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sparsenet.core.kernels.compiled import inline, prefetch

LANES = 8
AHEAD = 512  # entries by which `streamed` fetches ahead
Lanes = Any

_INDEX = ir.IntType(32)
_BYTE = ir.IntType(LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(_INDEX, LANES)
_ZERO = ir.Constant(_DOUBLES, None)


def aligned(blocks: int, kind: Any = np.float64) -> Any:
    """An array of 8 * `blocks` zeros that starts at a cache line."""
    room = np.zeros(LANES * blocks + 64, kind)
    skip = -room.ctypes.data % 64 // room.itemsize
    return room[skip : skip + LANES * blocks]


class _Type(types.Type):
    pass


_lanes = _Type("lanes")


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * LANES)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 8] as doubles.

    The array may hold doubles, singles, or as uint16 the upper halves of singles (bfloat16).
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments), align=1)
        if array.dtype == types.uint16:
            value = builder.bitcast(builder.shl(builder.zext(value, _WORDS), _words(16)), _SINGLES)
        return value if array.dtype == types.float64 else builder.fpext(value, _DOUBLES)

    return _lanes(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store lanes in array[index : index + 8], rounded to the nearest value of the array's type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        value = arguments[2]
        if array.dtype != types.float64:
            value = builder.fptrunc(value, _SINGLES)
        if array.dtype == types.uint16:
            bits = builder.add(builder.bitcast(value, _WORDS), _words(1 << 15))
            value = builder.trunc(builder.lshr(bits, _words(16)), ir.VectorType(ir.IntType(16), 8))
        builder.store(value, address, align=1)

    return types.void(array, index, value), emit


@inline
def streamed(array: Any, index: int) -> Lanes:
    """`load` with a prefetch, for a pass over more long arrays than the processor can follow."""
    prefetch(array, index + AHEAD)
    return load(array, index)


def _operation(signature: Any, build: Callable[..., Any]) -> Any:
    """A function for kernels, of one or two arguments, whose LLVM instructions `build` emits."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return build(builder, *arguments)

    if len(signature.args) == 1:
        return intrinsic(lambda _, first: (signature, emit))
    return intrinsic(lambda _, first, second: (signature, emit))


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_WORDS, list(order)))


def shuffle(*order: int) -> Any:
    """A function of two vectors that returns those of their sixteen lanes listed in `order`."""
    return _operation(_lanes(_lanes, _lanes), lambda b, *pair: _shuffle(b, *pair, order))  # type: ignore[call-arg]


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_ZERO, value, _INDEX(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _total(builder: Any, value: Any) -> Any:
    for step in (4, 2, 1):
        value = builder.fadd(value, _shuffle(builder, value, value, [k ^ step for k in range(8)]))
    return builder.extract_element(value, _INDEX(0))


def _bits(builder: Any, first: Any, second: Any) -> Any:
    flags = builder.fcmp_ordered(">", first, second)
    return builder.zext(builder.bitcast(flags, _BYTE), ir.IntType(64))


def _is_equal(builder: Any, first: Any, second: Any) -> Any:
    flags = builder.bitcast(builder.fcmp_ordered("==", first, second), _BYTE)
    return builder.icmp_unsigned("==", flags, _BYTE(255))


def _masked(builder: Any, value: Any, bits: Any) -> Any:
    return builder.select(builder.bitcast(builder.trunc(bits, _BYTE), _FLAGS), value, _ZERO)


def _builtin(name: str) -> Any:
    def build(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        call = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64")
        return builder.call(call, [value])

    return _operation(_lanes(_lanes), build)


def _choice(order: str) -> Any:
    return _operation(_lanes(_lanes, _lanes), lambda b, *x: b.select(b.fcmp_ordered(order, *x), *x))


splat = _operation(_lanes(types.float64), _splat)  # one number in every lane
total = _operation(types.float64(_lanes), _total)  # the sum of the lanes
# Bit k is set where lane k of the first is above that of the second.
above = _operation(types.int64(_lanes, _lanes), _bits)
is_equal = _operation(types.boolean(_lanes, _lanes), _is_equal)  # in every lane
# The lanes whose bits are set, and 0 in the others.
masked = _operation(_lanes(_lanes, types.int64), _masked)
# The maximum and the minimum in each lane. Where either value is NaN, they give the second.
greater = _choice(">")
lesser = _choice("<")
# Shift the sixteen lanes of two vectors. `up` returns the upper eight, and `down` the lower eight.
up1, up2, up4 = (shuffle(*range(LANES - step, 2 * LANES - step)) for step in (1, 2, 4))
down1, down2, down4 = (shuffle(*range(step, LANES + step)) for step in (1, 2, 4))
magnitude = _builtin("fabs")
root = _builtin("sqrt")


def _define(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(symbol, _Type, _Type)(
        lambda _, builder, __, pair: getattr(builder, instruction)(*pair, flags=["contract"])
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
