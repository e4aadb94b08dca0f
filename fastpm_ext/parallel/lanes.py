"""Four floats in one SIMD register, for numba kernels.

A window's cells along the last axis are adjacent in memory, so one instruction can load or weigh
them all. LLVM does not find that by itself.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 4
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def vector_of(builder: Any, values: list) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, len(values)), None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def element_pointer(context: Any, builder: Any, array: Any, arguments: Any, lanes: Lanes) -> Any:
    """For the arguments (array, flat index, ...), the address of the lanes that start there."""
    first = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index : index + 4]` of a flat array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = element_pointer(context, builder, array, arguments, signature.return_type)
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array[index : index + 4] = lanes`, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = element_pointer(context, builder, array, arguments, lanes)
        builder.store(arguments[2], pointer, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line of `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_everywhere, as_data = _INDEX(0), _INDEX(3), _INDEX(1)
        builder.call(function, [builder.bitcast(item, cgutils.voidptr_t), for_reading, keep_everywhere, as_data])

    return types.void(array, types.intp), generate


@intrinsic
def pack(_: Any, values: Any) -> Any:
    """The lanes that hold a tuple of four floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return vector_of(builder, cgutils.unpack_tuple(builder, arguments[0]))

    return Lanes(values.dtype)(values), generate


@intrinsic
def add_scaled(_: Any, base: Any, factor: Any, lanes: Any) -> Any:
    """base + factor * lanes, for a scalar factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(vector_of(builder, [arguments[1]] * WIDTH), arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return base(base, base.dtype, lanes), generate


@intrinsic
def inner_windows(_: Any, low: Any, high: Any) -> Any:
    """Of the eight lanes of `low` and `high`, the four from the second on and the four from the fourth on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        masks = [ir.Constant(ir.VectorType(_INDEX, WIDTH), list(range(n, n + WIDTH))) for n in (1, 3)]
        return context.make_tuple(
            builder, signature.return_type, [builder.shuffle_vector(*arguments, m) for m in masks]
        )

    return types.UniTuple(low, 2)(low, high), generate


@intrinsic
def dot(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments)
        a, b, c, d = (builder.extract_element(product, _INDEX(lane)) for lane in range(WIDTH))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return left.dtype(left, right), generate


@intrinsic
def _subtract(_: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda context, builder, signature, arguments: builder.fsub(*arguments)


@overload(operator.sub)
def _minus(left: Any, right: Any) -> Any:
    def difference(left: Any, right: Any) -> Any:
        return _subtract(left, right)

    return difference if isinstance(left, Lanes) and left == right and left.width == WIDTH else None
