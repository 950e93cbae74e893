"""A Numba type for one number of each of four chains, which the processor handles as one.

Numba vectorises only long loops over arrays that it can tell apart, so these vectors are written in LLVM's own terms.
Memory is passed as an address and an offset from it in bytes, its place.
"""

import operator
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4
WIDTH = 8 * LANES  # bytes

_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchcr_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_VECTOR = _VectorType()


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """A number among the arguments is repeated in every lane."""
    vectors = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != _VECTOR:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        vectors.append(value)
    return vectors


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *call: emit(builder, *_as_vectors(context, builder, *call))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    lowering = _on_vectors(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(function, *pair)(lowering)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _llvm_call(name: str, builder: Any, *x: Any) -> Any:
    declared = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(x))
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.v{LANES}f64"), x)


def _llvm_function(name: str) -> Callable[..., Any]:
    return _on_vectors(partial(_llvm_call, name))


def _selection(comparison: str) -> Callable[..., Any]:
    return _on_vectors(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(comparison, a, b), yes, no))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place, byte = context.cast(builder, arguments[1], signature.args[1], types.intp), ir.IntType(8)
    pointer = builder.gep(builder.inttoptr(arguments[0], byte.as_pointer()), [place], source_etype=byte)
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


def _bits(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def _integers(value: int) -> Any:
    return _INTEGERS([value] * LANES)


@intrinsic
def load(typing: Any, address: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8, typ=_DOUBLES)

    return _VECTOR(address, place), emit


@intrinsic
def store(typing: Any, address: Any, place: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)

    return types.void(address, place, value), emit


@intrinsic
def add_to(typing: Any, address: Any, place: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments)
        total = builder.fadd(builder.load(pointer, align=8, typ=_DOUBLES), arguments[2])
        builder.store(total, pointer, align=8)

    return types.void(address, place, value), emit


@intrinsic
def add_product(typing: Any, address: Any, place: Any, a: Any, b: Any) -> Any:
    """Add a · b to what is there, by `fma`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments)
        total = _llvm_call("fmuladd", builder, *arguments[2:], builder.load(pointer, align=8, typ=_DOUBLES))
        builder.store(total, pointer, align=8)

    return types.void(address, place, a, b), emit


@intrinsic
def prefetch(typing: Any, address: Any, place: Any) -> Any:
    """Ask for the memory there, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, pointer = ir.IntType(32), _pointer(context, builder, signature, arguments)
        declared = ir.FunctionType(ir.VoidType(), [pointer.type, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(function, [pointer, whole(0), whole(2), whole(1)])

    return types.void(address, place), emit


@intrinsic
def repeated(typing: Any, number: Any) -> Any:
    return _VECTOR(number), _on_vectors(lambda builder, x: x)


@intrinsic
def lane(typing: Any, x: Any, index: Any) -> Any:
    return types.float64(x, types.intp), lambda context, builder, signature, pair: builder.extract_element(*pair)


@intrinsic
def with_lane(typing: Any, x: Any, number: Any, index: Any) -> Any:
    return _VECTOR(x, types.float64, types.intp), lambda context, builder, _, three: builder.insert_element(*three)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return _VECTOR(a, b, yes, no), _selection("<")


@intrinsic
def if_equal(typing: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return _VECTOR(a, b, yes, no), _selection("==")


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c, rounded once where the processor can.

    The operators never fuse. Left to choose, LLVM fuses otherwise in the code that it caches than in the code that it
    runs at once, and a first run's draws would differ from the next one's.
    """
    return _VECTOR(a, b, c), _llvm_function("fmuladd")


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _VECTOR(x), _llvm_function("sqrt")


@intrinsic
def floor(typing: Any, x: Any) -> Any:
    return _VECTOR(x), _llvm_function("floor")


@intrinsic
def power_of_two(typing: Any, n: Any) -> Any:
    """2ⁿ for whole n from −1022 to 1023. Adding 2⁵² leaves the biased exponent in the lowest bits."""

    def emit(builder: Any, n: Any) -> Any:
        biased = builder.fadd(n, _DOUBLES([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * LANES))
        return builder.bitcast(builder.shl(builder.bitcast(biased, _INTEGERS), _integers(_MANTISSA_BITS)), _DOUBLES)

    return _VECTOR(n), _on_vectors(emit)


@intrinsic
def binary_exponent(typing: Any, x: Any) -> Any:
    """⌊log₂ x⌋ of a positive normal number."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _integers(_MANTISSA_BITS))
        shifted = builder.bitcast(builder.or_(biased, _integers(_bits(2.0**_MANTISSA_BITS))), _DOUBLES)
        return builder.fsub(shifted, _DOUBLES([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * LANES))

    return _VECTOR(x), _on_vectors(emit)


def _entries(kind: Any) -> Any:
    """A pointer to the numbers at an address, from the `start`th on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.cast(builder, arguments[1], signature.args[1], types.intp)
        return builder.gep(builder.inttoptr(arguments[0], context.get_value_type(signature.return_type)), [start])

    return intrinsic(lambda typing, address, start: (types.CPointer(kind)(address, start), emit))


integers, doubles = _entries(types.int32), _entries(types.float64)


@intrinsic
def next_ticket(typing: Any, pointer: Any) -> Any:
    """The whole number there, to which one is added before any other thread can read it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        return builder.atomic_rmw("add", builder.bitcast(arguments[0], whole.as_pointer()), whole(1), "monotonic")

    return types.int64(pointer), emit
