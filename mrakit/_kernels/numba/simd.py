"""Explicit SIMD vectors for Numba kernels.

LLVM vectorises only a loop nest's innermost loop, so it never keeps a tile of a matrix product in
registers. With these few operations a kernel says so itself. A vector is one register of float32
or float64; arithmetic works lane by lane. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """The Numba type of one register of floats."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.lanes = 8 * REGISTER_BYTES // dtype.bitwidth
        self.ir = ir.VectorType(_float_ir(dtype), self.lanes)
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.ir)


def _float_ir(dtype: types.Float) -> ir.Type:
    return ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()


def _constant(vector_ir: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(vector_ir, [value] * vector_ir.count)


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        value, value, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    )


def _broadcast(builder: Any, vector: Vector, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector.ir, ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, first, [0] * vector.lanes)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of ``array[row, column]``, given as the first three arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    indices = [context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2)]
    return cgutils.get_item_pointer(context, builder, signature.args[0], array, indices)


def _fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _minimum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _where_greater(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


def _exp(builder: Any, value: Any) -> Any:
    """Return exp of values at most 0, as 2**whole times a Taylor series in the remainder."""
    single = isinstance(value.type.element, ir.FloatType)
    bits, mantissa, bias, degree = (32, 23, 127, 7) if single else (64, 52, 1023, 12)
    integers = ir.VectorType(ir.IntType(bits), value.type.count)

    def number(constant: float) -> ir.Constant:
        return _constant(value.type, constant)

    # Weights below exp(-50) become exact zeros: subnormal products are a hundred times slower.
    floor = number(-50.0)
    clipped = _maximum(builder, value, floor)
    # Adding 1.5 * 2**mantissa rounds to a whole number, which lands in the lowest bits.
    rounder = number(1.5 * 2**mantissa + bias)
    rounded = _fma(builder, clipped, number(1 / math.log(2)), rounder)
    remainder = _fma(builder, builder.fsub(rounded, rounder), number(-math.log(2)), clipped)
    series = number(1 / math.factorial(degree))
    for order in reversed(range(degree)):
        series = _fma(builder, series, remainder, number(1 / math.factorial(order)))
    exponent = builder.shl(builder.bitcast(rounded, integers), _constant(integers, mantissa))
    result = builder.fmul(series, builder.bitcast(exponent, value.type))
    return _where_greater(builder, value, floor, result, number(0.0))


def _log(builder: Any, value: Any) -> Any:
    """Return the log of positive values, as that of 2**whole plus 2 atanh((m - 1) / (m + 1))."""
    single = isinstance(value.type.element, ir.FloatType)
    bits, mantissa, n_terms = (32, 23, 5) if single else (64, 52, 11)
    integers = ir.VectorType(ir.IntType(bits), value.type.count)

    def number(constant: float) -> ir.Constant:
        return _constant(value.type, constant)

    # Counted from the square root of a half, the exponent leaves a mantissa nearest to 1.
    word, places = builder.bitcast(value, integers), _constant(integers, mantissa)
    whole = builder.ashr(builder.sub(word, builder.bitcast(number(0.5**0.5), integers)), places)
    rest = builder.bitcast(builder.sub(word, builder.shl(whole, places)), value.type)
    ratio = builder.fdiv(builder.fsub(rest, number(1.0)), builder.fadd(rest, number(1.0)))
    square, series = builder.fmul(ratio, ratio), number(2 / (2 * n_terms - 1))
    for order in reversed(range(n_terms - 1)):
        series = _fma(builder, series, square, number(2 / (2 * order + 1)))
    whole = whole if single else builder.trunc(whole, ir.VectorType(_INDEX, value.type.count))
    exponent = builder.sitofp(whole, value.type)
    return _fma(builder, exponent, number(math.log(2)), builder.fmul(series, ratio))


def _lane_by_lane(emit: Callable[..., Any], *vectors: Any) -> Any:
    if not all(isinstance(vector, Vector) and vector == vectors[0] for vector in vectors):
        return None
    return vectors[0](*vectors), lambda context, builder, _, arguments: emit(builder, *arguments)


def _across_lanes(emit: Callable[..., Any], vector: Vector) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) > 0:
            low = _shuffle(builder, value, list(range(half)))
            value = emit(builder, low, _shuffle(builder, value, list(range(half, 2 * half))))
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), generate


@intrinsic
def lanes(typing_context: Any, array: Any) -> Any:
    """Return how many of the array's elements make a vector."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """Return the vector that starts at ``array[row, column]``."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, vector.ir.as_pointer()), align=1)

    return vector(array, row, column), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    """Write a vector from ``array[row, column]`` on, converted to the array's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, target = arguments[3], ir.VectorType(_float_ir(array.dtype), vector.lanes)
        if array.dtype != vector.dtype:
            narrower = array.dtype.bitwidth < vector.dtype.bitwidth
            value = (builder.fptrunc if narrower else builder.fpext)(value, target)
        address = _address(context, builder, signature, arguments)
        builder.store(value, builder.bitcast(address, target.as_pointer()), align=1)

    return types.void(array, row, column, vector), generate


@intrinsic
def load_double(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """Return the float64 vector that starts at ``array[row, column]``, widened if need be."""
    vector = Vector(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = ir.VectorType(_float_ir(array.dtype), vector.lanes)
        address = _address(context, builder, signature, arguments)
        value = builder.load(builder.bitcast(address, source.as_pointer()), align=1)
        return value if source == vector.ir else builder.fpext(value, vector.ir)

    return vector(array, row, column), generate


@intrinsic
def load_column(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """Return the float64 vector that runs down from ``array[row, column]``."""
    vector = Vector(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = ir.Constant(vector.ir, ir.Undefined)
        for lane in range(vector.lanes):
            below = builder.add(arguments[1], arguments[1].type(lane))
            address = _address(context, builder, signature, (arguments[0], below, arguments[2]))
            value = context.cast(builder, builder.load(address), array.dtype, vector.dtype)
            values = builder.insert_element(values, value, _INDEX(lane))
        return values

    return vector(array, row, column), generate


@intrinsic
def splat(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """Return ``array[row, column]`` in every lane."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return _broadcast(builder, vector, builder.load(address))

    return vector(array, row, column), generate


@intrinsic
def full(typing_context: Any, like: Any, value: Any) -> Any:
    """Return ``value`` in every lane, with the type of the array or scalar ``like``."""
    vector = Vector(getattr(like, "dtype", like))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, vector, context.cast(builder, arguments[1], value, vector.dtype))

    return vector(like, value), generate


@intrinsic
def fma(typing_context: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``."""
    return _lane_by_lane(_fma, left, right, addend)


@intrinsic
def maximum(typing_context: Any, left: Any, right: Any) -> Any:
    """Return the larger value in each lane."""
    return _lane_by_lane(_maximum, left, right)


@intrinsic
def minimum(typing_context: Any, left: Any, right: Any) -> Any:
    """Return the smaller value in each lane."""
    return _lane_by_lane(_minimum, left, right)


@intrinsic
def where_greater(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return ``np.where(left > right, then, otherwise)``."""
    return _lane_by_lane(_where_greater, left, right, then, otherwise)


@intrinsic
def exp(typing_context: Any, vector: Any) -> Any:
    """Return the exponential of values at most 0; those below -50 give 0."""
    return _lane_by_lane(_exp, vector)


@intrinsic
def log(typing_context: Any, vector: Any) -> Any:
    """Return the logarithm of positive, normal values."""
    return _lane_by_lane(_log, vector)


@intrinsic
def sqrt(typing_context: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def emit(builder: Any, value: Any) -> Any:
        name = f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        signature = ir.FunctionType(vector.ir, [vector.ir])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, name), [value]
        )

    return _lane_by_lane(emit, vector)


@intrinsic
def largest(typing_context: Any, vector: Any) -> Any:
    """Return the largest lane."""
    return _across_lanes(_maximum, vector)


@intrinsic
def smallest(typing_context: Any, vector: Any) -> Any:
    """Return the smallest lane."""
    return _across_lanes(_minimum, vector)


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""
    return _across_lanes(ir.IRBuilder.fadd, vector)


def _define_operator(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        return _lane_by_lane(emit, left, right)

    @overload(function)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)
