"""Eight floats, and tiles of four times eight, with NumPy's operators. numba kernels hold them in SIMD registers.

LLVM vectorises only long loops well. Pairs come in runs of a few, so their loops are written in vectors. It splits a
tile into as few registers as the processor allows.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from .lanes import Lanes, element_pointer, vector_of

WIDTH, ROWS = 8, 4
_TILE = ROWS * WIDTH
_INDEX = ir.IntType(32)


def _is_wide(kind: Any) -> bool:
    return isinstance(kind, Lanes) and kind.width >= WIDTH


def _spread(context: Any, builder: Any, value: Any, kind: Any, wide: Lanes) -> Any:
    return value if kind == wide else vector_of(builder, [context.cast(builder, value, kind, wide.dtype)] * wide.width)


def _call(builder: Any, name: str, result: Any, arguments: list) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _indices(lanes: Iterable[int]) -> Any:
    listed = list(lanes)
    return ir.Constant(ir.VectorType(_INDEX, len(listed)), listed)


def _pick(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _indices(lanes))


def _among_first(builder: Any, count: Any, width: int = WIDTH) -> Any:
    return builder.icmp_signed("<", _indices(range(width)), vector_of(builder, [builder.trunc(count, _INDEX)] * width))


def _binary(generate: Callable) -> Any:
    """An operation on two vectors of one width, or on a vector and a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        wide = left if _is_wide(left) else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = (
                _spread(context, builder, *given, wide) for given in zip(arguments, signature.args, strict=True)
            )
            return generate(builder, *operands)

        return wide(left, right), build

    return apply


def _define(symbol: Callable, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(symbol)
    def implementation(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if _is_wide(left) or _is_wide(right) else None


for _symbol, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul")):
    _define(getattr(operator, _symbol), _instruction)

smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def rough_inverse_root(_: Any, tile: Any) -> Any:
    """1/√x: to 4e-4 in float32 where the processor has an instruction for that, and otherwise to rounding."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, bits, features = arguments[0], tile.dtype.bitwidth, context.codegen().magic_tuple()[2].split(",")
        if bits != 32 or "+avx" not in features:
            return builder.fdiv(
                ir.Constant(x.type, [1.0] * _TILE), _call(builder, f"llvm.sqrt.v{_TILE}f{bits}", x.type, [x])
            )

        def of_register(part: Any) -> Any:
            if part.type.count == 8:
                return _call(builder, "llvm.x86.avx.rsqrt.ps.256", part.type, [part])
            if part.type.count == 16 and "+avx512f" in features:
                return _call(builder, "llvm.x86.avx512.rsqrt14.ps.512", part.type, [part, part, ir.IntType(16)(-1)])
            half = part.type.count // 2
            halves = (of_register(_pick(builder, part, range(start, start + half))) for start in (0, half))
            return builder.shuffle_vector(*halves, _indices(range(2 * half)))

        return of_register(x)

    return tile(tile), generate


@intrinsic
def where_below(_: Any, values: Any, limit: Any, tile: Any) -> Any:
    """`tile` where `values` are below the number `limit`, and 0 elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], _spread(context, builder, arguments[1], limit, tile))
        return builder.select(below, arguments[2], ir.Constant(arguments[2].type, None))

    return tile(values, limit, tile), generate


@intrinsic
def leading_below(_: Any, octet: Any, limit: Any) -> Any:
    """How many lanes come before the first that is not below the number `limit`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], _spread(context, builder, arguments[1], limit, octet))
        bits = builder.zext(builder.bitcast(below, ir.IntType(WIDTH)), context.get_value_type(types.intp))
        return builder.cttz(builder.not_(bits), cgutils.true_bit)

    return types.intp(octet, limit), generate


@intrinsic
def first_of(_: Any, count: Any, octet: Any, rest: Any) -> Any:
    """The first `count` lanes of `octet`, and the others of `rest`. Either may be a number."""
    result = octet if _is_wide(octet) else rest

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choices = (_spread(context, builder, arguments[n], signature.args[n], result) for n in (1, 2))
        return builder.select(_among_first(builder, arguments[0]), *choices)

    return result(types.intp, octet, rest), generate


def _tiling(lane_of: Callable[[int], int]) -> Any:
    @intrinsic
    def tile(_: Any, octet: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _pick(builder, arguments[0], map(lane_of, range(_TILE)))

        return Lanes(octet.dtype, _TILE)(octet), generate

    return tile


in_each_row = _tiling(lambda lane: lane % WIDTH)  # the whole octet, four times
one_to_a_row = _tiling(lambda lane: lane // WIDTH)  # each of its first four lanes, eight times


@intrinsic
def zero_tile(_: Any, array: Any) -> Any:
    """In the precision of `array`."""
    tile = Lanes(array.dtype, _TILE)
    return tile(array), lambda context, builder, signature, arguments: ir.Constant(context.get_value_type(tile), None)


def _summing(width: int, stride_of: Callable[[int], int]) -> Any:
    """Halves a tile to `width` lanes, each time adding those that are `stride_of(present width)` apart."""

    @intrinsic
    def sums(_: Any, tile: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = arguments[0]
            while (count := vector.type.count) > width:
                halves = ([n for n in range(count) if n // stride_of(count) % 2 == half] for half in (0, 1))
                vector = builder.fadd(*(_pick(builder, vector, lanes) for lanes in halves))
            return vector

        return Lanes(tile.dtype, width)(tile), generate

    return sums


column_sums, row_sums = _summing(WIDTH, lambda count: count // 2), _summing(ROWS, lambda count: 1)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight numbers from the flat `index` on, unchecked."""
    octet = Lanes(array.dtype, WIDTH)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(element_pointer(context, builder, array, arguments, octet), align=array.dtype.bitwidth // 8)

    return octet(array, types.intp), generate


def _updating(instruction: str) -> Any:
    @intrinsic
    def update(_: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
        """Of `array` from the flat `index` on, unchecked. Slots after the first `count` are not written."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer, size = element_pointer(context, builder, array, arguments, vector), array.dtype.bitwidth // 8
            result, limit = getattr(builder, instruction)(builder.load(pointer, align=size), arguments[2]), arguments[3]
            # A masked store is slow on some processors.
            with builder.if_else(builder.icmp_signed(">=", limit, limit.type(vector.width))) as (whole, part):
                with whole:
                    builder.store(result, pointer, align=size)
                with part:
                    operands = [result, pointer, _INDEX(size), _among_first(builder, limit, vector.width)]
                    _call(builder, f"llvm.masked.store.v{vector.width}f{8 * size}.p0", ir.VoidType(), operands)

        return types.void(array, types.intp, vector, types.intp), generate

    return update


add_to, take_from = _updating("fadd"), _updating("fsub")
