"""A Numba type for eight doubles that are computed on together, as a rule one from each of 8 rows.

The LLVM vector types are generic, so the same code builds for any processor.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
Lanes = Any  # in annotations

_INDEX, _WORD = ir.IntType(64), ir.IntType(32)
_DOUBLES, _BITS = (ir.VectorType(each, LANES) for each in (ir.DoubleType(), ir.IntType(1)))


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


lanes_type, mask_type = _LanesType("lanes"), _MaskType("mask")


@register_model(_LanesType)
@register_model(_MaskType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == lanes_type else _BITS)


def splat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    vector = ir.VectorType(scalar.type, count)(ir.Undefined)
    first = builder.insert_element(vector, scalar, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, count)(None))


def as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A number stands for itself in every lane."""
    if kind in (lanes_type, mask_type):
        return value
    return splat(builder, context.cast(builder, value, kind, types.float64))


def _define(function: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda first, second: result if operand in (first, second) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(as_lanes(context, builder, *pair) for pair in pairs))

    own = type(operand)
    for kinds in (own, own), (own, types.Number), (types.Number, own):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, instruction)(*operands, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, *operands: builder.fcmp_ordered(sign, *operands)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in "", "i":
        _define(
            getattr(operator, _prefix + _name), lanes_type, lanes_type, _arithmetic(_instruction)
        )
for _name, _sign in {"lt": "<", "gt": ">", "eq": "=="}.items():
    _define(getattr(operator, _name), lanes_type, mask_type, _comparison(_sign))
for _function, _emit in {operator.and_: ir.IRBuilder.and_, operator.or_: ir.IRBuilder.or_}.items():
    _define(_function, mask_type, mask_type, _emit)


def _intrinsic(typing: Callable[..., Any]) -> Any:
    return intrinsic(prefer_literal=False)(typing)


@_intrinsic
def lanes(context: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_lanes(context, builder, number, values[0])

    return lanes_type(number), emit


@_intrinsic
def where(context: Any, mask: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return builder.select(*(as_lanes(context, builder, *pair) for pair in pairs))

    return lanes_type(mask, first, second), emit


@_intrinsic
def bits(context: Any, mask: Any) -> Any:
    """An integer with bit k set if lane k is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), _INDEX)

    return types.int64(mask), emit


@_intrinsic
def sqrt(context: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(_DOUBLES, [_DOUBLES]), f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return lanes_type(vector), emit


@_intrinsic
def total(context: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], _WORD(k)) for k in range(LANES)]
        while (half := len(terms) // 2) > 0:
            terms = list(map(builder.fadd, terms[:half], terms[half:]))
        return terms[0]

    return types.float64(vector), emit


@_intrinsic
def gather(context: Any, address: Any, step: Any, count: Any, item_size: Any) -> Any:
    """`count` floats of this size, `step` bytes apart. The last one fills the other lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, step, count, item_size = values
        result, last = cgutils.alloca_once(builder, _DOUBLES), builder.sub(count, _INDEX(1))
        is_run = builder.and_(
            builder.icmp_signed("==", step, item_size),
            builder.icmp_signed(">=", count, _INDEX(LANES)),
        )

        def load(element: Any) -> None:
            kind = ir.VectorType(element, LANES)

            def keep(vector: Any) -> None:
                builder.store(
                    vector if kind == _DOUBLES else builder.fpext(vector, _DOUBLES), result
                )

            with builder.if_else(is_run) as (together, apart):
                with together:
                    keep(builder.load(builder.inttoptr(address, kind.as_pointer()), align=4))
                with apart:
                    vector = kind(ir.Undefined)
                    for k in map(_INDEX, range(LANES)):
                        place = builder.select(builder.icmp_signed("<", k, last), k, last)
                        at = builder.add(address, builder.mul(place, step))
                        item = builder.load(builder.inttoptr(at, element.as_pointer()), align=4)
                        vector = builder.insert_element(vector, item, k)
                    keep(vector)

        with builder.if_else(builder.icmp_signed("==", item_size, _INDEX(8))) as (wide, narrow):
            with wide:
                load(ir.DoubleType())
            with narrow:
                load(ir.FloatType())
        return builder.load(result)

    return lanes_type(*[types.int64] * 4), emit


@_intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Ask for a cache line. The address need not be valid."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        read, second_level, data = _WORD(0), _WORD(2), _WORD(1)
        builder.call(function, [builder.inttoptr(values[0], byte), read, second_level, data])

    return types.void(types.int64), emit
