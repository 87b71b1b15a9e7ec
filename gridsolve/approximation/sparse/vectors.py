"""Short vectors for Numba kernels, which LLVM keeps in the widest registers that the CPU has.

Numba vectorises a loop over a dozen outputs badly or not at all, and never keeps an array's sums in registers.
"""

import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

from gridsolve.arrays import Floats

Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]
"""What Numba asks of an intrinsic, given its arguments' types: its signature, and a function that writes its code."""

_CACHE_LINE = 64  # bytes


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, since a vector that straddles two takes two loads."""
    size = math.prod(shape)
    room = np.zeros(size + _CACHE_LINE // 8)
    skip = -room.ctypes.data % _CACHE_LINE // 8
    return room[skip : skip + size].reshape(shape)


class Vector(types.Type):
    def __init__(self, element: types.Type, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"Vector({element}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.element).get_value_type(), vector.lanes))


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list, lanes: int
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(lanes))])
    return builder.bitcast(start, ir.VectorType(data.type.pointee, lanes).as_pointer())


def _load(typing: object, array: types.Array, row: types.Integer, lanes: types.Integer) -> Intrinsic | None:
    """Row `row` of a contiguous array, seen as rows of `lanes` numbers. `lanes` is a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments, lanes.literal_value), align=4)

    return Vector(array.dtype, lanes.literal_value)(array, row, lanes), generate


def _store(typing: object, array: types.Array, row: types.Integer, vector: Vector) -> Intrinsic:
    """The reverse of `load`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, vector.lanes), align=4)

    return types.void(array, row, vector), generate


def _in_every_lane(builder: ir.IRBuilder, number: ir.Value, lanes: int) -> ir.Value:
    lane = ir.IntType(32)
    first = builder.insert_element(ir.VectorType(number.type, lanes)(ir.Undefined), number, lane(0))
    return builder.shuffle_vector(first, first, ir.VectorType(lane, lanes)(None))


def _fused(builder: ir.IRBuilder, total: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
    kind = total.type
    name = f"llvm.fmuladd.v{kind.count}f64"
    fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
    return builder.call(fused, [left, right, total])


def _add_scaled(typing: object, total: Vector, scale: types.Float, vector: Vector) -> Intrinsic:
    """total + scale * vector, fused where the CPU can."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list) -> ir.Value:
        return _fused(builder, arguments[0], _in_every_lane(builder, arguments[1], total.lanes), arguments[2])

    return total(total, types.float64, vector), generate


def _add_product(typing: object, total: Vector, left: Vector, right: Vector) -> Intrinsic:
    """total + left * right, likewise."""
    return total(total, left, right), lambda context, builder, signature, arguments: _fused(builder, *arguments)


def _broadcast(typing: object, number: types.Float, lanes: types.Integer) -> Intrinsic | None:
    if not isinstance(lanes, types.IntegerLiteral):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list) -> ir.Value:
        return _in_every_lane(builder, arguments[0], lanes.literal_value)

    return Vector(types.float64, lanes.literal_value)(types.float64, lanes), generate


def _add(typing: object, left: Vector, right: Vector) -> Intrinsic:
    return left(left, right), lambda context, builder, signature, arguments: builder.fadd(*arguments)


def _pointer(typing: object, address: types.Integer) -> Intrinsic:
    """For `carray`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


def _multiply(typing: object, left: Vector, right: Vector) -> Intrinsic:
    return left(left, right), lambda context, builder, signature, arguments: builder.fmul(*arguments)


def _lowest_bit(typing: object, mask: types.Integer) -> Intrinsic:
    """The place of the lowest bit that is set, in a mask that is not 0."""
    return mask(mask), lambda context, builder, signature, arguments: builder.cttz(arguments[0], cgutils.true_bit)


# Numba passes the first argument itself, so each of these is called without `typing`.
load: Callable = intrinsic(prefer_literal=True)(_load)
store: Callable = intrinsic(_store)
add_scaled: Callable = intrinsic(_add_scaled)
multiply: Callable = intrinsic(_multiply)
lowest_bit: Callable = intrinsic(_lowest_bit)
add: Callable = intrinsic(_add)
add_product: Callable = intrinsic(_add_product)
broadcast: Callable = intrinsic(prefer_literal=True)(_broadcast)
pointer: Callable = intrinsic(_pointer)
