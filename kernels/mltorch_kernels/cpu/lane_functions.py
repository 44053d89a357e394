"""Functions of `Lanes` that LLVM would compute lane by lane. All are good to a few roundings."""

from __future__ import annotations

import math
import struct
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mltorch_kernels.cpu.lanes import LANES, Lanes, as_lanes, lanes_type

_WORDS = ir.VectorType(ir.IntType(64), LANES)
_ROUNDER = 1.5 * 2**52  # adding it leaves a number's nearest integer in the last bits
_LOG_TWO = math.log(2)
_LOG_TWO_HEAD = math.floor(_LOG_TWO * 2**32) / 2**32  # exact when multiplied by an exponent
_LOG_TWO_REST = 1.9082149292705877e-10


class _Emitter:
    def __init__(self, builder: Any, like: Any) -> None:
        self.builder, self.kind = builder, like.type

    def constant(self, value: float) -> Any:
        return self.kind([value] * LANES)

    def words(self, value: int) -> Any:
        return _WORDS([value] * LANES)

    def fma(self, first: Any, second: Any, third: Any) -> Any:
        product = self.builder.fmul(first, second, flags=["contract"])
        return self.builder.fadd(product, third, flags=["contract"])

    def polynomial(self, coefficients: list[float], argument: Any) -> Any:
        """By Estrin's scheme, whose chain of dependent operations is short."""
        terms = list(map(self.constant, coefficients))
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [self.fma(b, argument, a) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
            argument = self.builder.fmul(argument, argument)
        return terms[0]


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])


@intrinsic
def exp(context: Any, vector: Any) -> Lanes:
    """For arguments within ±700."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = _Emitter(builder, x := values[0])
        rounded = own.fma(x, own.constant(1 / _LOG_TWO), own.constant(_ROUNDER))
        power = builder.fsub(rounded, own.constant(_ROUNDER))
        for part in _LOG_TWO_HEAD, _LOG_TWO_REST:
            x = own.fma(power, own.constant(-part), x)
        biased = builder.add(builder.bitcast(rounded, _WORDS), own.words(1023))
        scale = builder.bitcast(builder.shl(biased, own.words(52)), own.kind)
        return builder.fmul(own.polynomial([1 / math.factorial(k) for k in range(14)], x), scale)

    return lanes_type(vector), emit


@intrinsic
def log1p(context: Any, vector: Any) -> Lanes:
    """For finite arguments above -1: ``k log 2 + 2 artanh((m - 1) / (m + 1))``, with m near 1."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = _Emitter(builder, x := as_lanes(context, builder, vector, values[0]))
        one = own.constant(1.0)
        whole = builder.bitcast(builder.fadd(x, one), _WORDS)
        shifted = builder.add(whole, own.words(_bits(1.0) - _bits(0.5**0.5)))
        biased = builder.lshr(shifted, own.words(52))
        as_double = builder.bitcast(builder.or_(biased, own.words(_bits(2.0**52))), own.kind)
        power = builder.fsub(as_double, own.constant(2.0**52 + 1023))
        inverse = builder.shl(builder.sub(own.words(2046), biased), own.words(52))
        scale = builder.bitcast(inverse, own.kind)
        excess = own.fma(x, scale, builder.fsub(scale, one))  # m - 1, with no rounding of 1 + x
        ratio = builder.fdiv(excess, builder.fadd(excess, own.constant(2.0)))
        series = own.polynomial([2 / (2 * k + 1) for k in range(10)], builder.fmul(ratio, ratio))
        return own.fma(power, own.constant(_LOG_TWO), builder.fmul(series, ratio))

    return lanes_type(vector), emit


@intrinsic
def look_up(context: Any, table: Any, place: Any, is_odd: Any) -> Any:
    """The seven numbers in row ``2 floor(place) + is_odd`` of a flat table, for each lane."""
    result = types.UniTuple(lanes_type, 7)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, start = ir.IntType(32), builder.extract_value(values[0], 0)
        whole = builder.fptosi(values[1], kind := ir.VectorType(word, LANES))
        row = builder.add(builder.add(whole, whole), builder.zext(values[2], kind))
        first, columns = builder.mul(row, kind([7] * LANES)), [values[1].type(ir.Undefined)] * 7
        for lane in map(word, range(LANES)):
            own = builder.gep(start, [builder.extract_element(first, lane)])
            entries = (builder.load(builder.gep(own, [word(k)])) for k in range(7))
            columns = [
                builder.insert_element(*pair, lane) for pair in zip(columns, entries, strict=True)
            ]
        return context.make_tuple(builder, result, columns)

    return result(table, place, is_odd), emit
