"""Named arrays and numbers that compiled code takes by one address.

A tuple of arrays is copied field by field at each call, which is slow to run and slower to compile.
"""

from __future__ import annotations

import ctypes
import math
import struct
from functools import lru_cache
from typing import Any, ClassVar, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox

from mltorch_kernels.cpu.grids import Array, Grid, make

_INDEX = ir.IntType(64)
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}
_LINE = 64  # bytes


class Record:
    """A subclass annotates its fields: numbers, grids or other records. All start as zero or empty.

    Compiled code reads them, and may write to the arrays.
    """

    fields: ClassVar[dict[str, tuple[Any, int, Any]]]  # each one's type, first slot and dtype
    n_slots: ClassVar[int]
    kind: ClassVar[RecordType]  # for signatures

    def __init_subclass__(cls) -> None:
        cls.fields, cls.n_slots, cls.kind = {}, 0, RecordType(cls)
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name in cls.__annotations__:
                kind = _NUMBERS.get(hint) or getattr(hint, "__metadata__", [None])[0] or hint.kind
                dtype = np.dtype(str(kind.dtype)) if isinstance(kind, Grid) else None
                cls.fields[name] = kind, cls.n_slots, dtype
                cls.n_slots += getattr(kind, "ndim", 1)

    def __init__(self, **fields: Any) -> None:
        table = (ctypes.c_int64 * self.n_slots)()
        vars(self).update(_table=table, address=ctypes.addressof(table))
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        own = vars(self)
        own.update(fields)  # which keeps the arrays alive
        table = own["_table"]
        for name, value in fields.items():
            kind, slot, dtype = self.fields[name]
            if dtype is None and kind is types.float64:
                struct.pack_into("d", table, 8 * slot, value)
            elif dtype is None:
                table[slot] = vars(value)["address"] if isinstance(value, Record) else int(value)
            elif value is None or not value.size:
                table[slot] = 0
            elif value.ndim != kind.ndim or value.dtype != dtype:
                raise TypeError(f"A kernel needs {kind.ndim} axes of {dtype} for {name}.")
            else:
                steps = _steps(value.shape, value.strides, dtype.itemsize)
                table[slot : slot + kind.ndim] = _address(value), *steps


@lru_cache(1024)
def _steps(shape: tuple[int, ...], strides: tuple[int, ...], item_size: int) -> tuple[int, ...]:
    *steps, last = (a // item_size if n > 1 else 0 for a, n in zip(strides, shape, strict=True))
    if last != (shape[-1] > 1):
        raise TypeError("A kernel needs an array whose last axis is contiguous.")
    return tuple(steps)


def _address(array: Array) -> int:
    """As NumPy's C macro ``PyArray_DATA`` reads it; ``array.ctypes`` takes ten times as long."""
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


def zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + _LINE // 8)
    skip = -_address(memory) % _LINE // 8
    return memory[skip : skip + size].reshape(shape)


class RecordType(types.Type):
    def __init__(self, owner: type[Record]) -> None:
        self.owner = owner
        super().__init__(f"record({owner.__name__})")


@register_model(RecordType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, _INDEX)


@unbox(RecordType)
def _unbox(kind: RecordType, record: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr_string(record, "address")
    value = unboxing.pyapi.long_as_longlong(address)
    unboxing.pyapi.decref(address)
    return NativeValue(value, is_error=unboxing.pyapi.c_api_error())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return kind.owner.fields.get(name, [None])[0]


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, owner: RecordType, address: Any, name: str) -> Any:
    (kind, first, _), table = (
        owner.owner.fields[name],
        builder.inttoptr(address, _INDEX.as_pointer()),
    )

    def slot(k: int) -> Any:
        value = builder.load(builder.gep(table, [_INDEX(first + k)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, Grid):
        return make(context, builder, kind, slot(0), list(map(slot, range(1, kind.ndim))))
    if kind is types.boolean:
        return builder.icmp_signed("!=", slot(0), _INDEX(0))
    return builder.bitcast(slot(0), context.get_value_type(kind))
