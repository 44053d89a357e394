"""A Numba type for bare arrays: an address and the steps of all axes but the last, contiguous one.

Numba's own arrays also carry a shape and a reference count, and wrap negative indices, which makes
short loops several times slower to run and to compile. For a grid g:

- ``g[i, j]`` is an entry or, with fewer indices than axes, a part, as in NumPy;
- ``g.lanes[i, v]`` is the `Lanes` ``g[i, 8 v : 8 v + 8]``;
- ``at(g, (i, j))`` is ``g[i:, j:]``;
- ``g.exists`` is false for an empty array, and ``g.step`` is the step of the first axis;
- an axis of size one repeats itself, as if broadcast.
"""

from __future__ import annotations

import operator
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from mltorch_kernels.cpu.lanes import LANES, as_lanes, lanes_type

Array = np.ndarray[Any, Any]
_INDEX = ir.IntType(64)

# NaN and infinity keep their meaning: they mark missing cells, and members that have gone wrong.
_OPTIONS = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
helper, inlined = register_jitable(**_OPTIONS), register_jitable(**_OPTIONS, forceinline=True)


class Grid(types.Type):
    def __init__(self, dtype: Any, ndim: int, in_lanes: bool = False) -> None:
        self.dtype, self.ndim, self.in_lanes = dtype, ndim, in_lanes
        super().__init__(f"grid({dtype}, {ndim}{', lanes' * in_lanes})")

    def indexed(self, count: int) -> Any:
        if count < self.ndim:
            return Grid(self.dtype, self.ndim - count, self.in_lanes)
        return lanes_type if self.in_lanes else self.dtype


F1 = Annotated[Any, Grid(types.float64, 1)]
F2 = Annotated[Any, Grid(types.float64, 2)]
F3 = Annotated[Any, Grid(types.float64, 3)]
F4 = Annotated[Any, Grid(types.float64, 4)]
I1 = Annotated[Any, Grid(types.int64, 1)]
B1 = Annotated[Any, Grid(types.boolean, 1)]
B2 = Annotated[Any, Grid(types.boolean, 2)]
B3 = Annotated[Any, Grid(types.boolean, 3)]


@register_model(Grid)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Grid) -> None:
        steps = [(f"step{k}", types.int64) for k in range(kind.ndim - 1)]
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), *steps])


def make(context: Any, builder: Any, kind: Grid, data: Any, steps: list[Any]) -> Any:
    """`data` is a pointer or an address."""
    layout = context.get_value_type(kind)
    convert = builder.inttoptr if data.type == _INDEX else builder.bitcast
    value = layout(ir.Undefined)
    for k, member in enumerate([convert(data, layout.elements[0]), *steps]):
        value = builder.insert_value(value, member, k)
    return value


def _located(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any], int]:
    """The pointer that an index leads to, all the steps, and the number of indices."""
    # These loops are short or vectorised by hand. Unrolled, they take twice as long to compile.
    builder.function.attributes.add("optsize")
    (kind, index_kind, *_), (grid, index, *_) = signature.args, values
    is_one = isinstance(index_kind, types.Integer)
    indices = [index] if is_one else cgutils.unpack_tuple(builder, index)
    data, *steps = (builder.extract_value(grid, k) for k in range(kind.ndim))
    every = [*steps, _INDEX(LANES if kind.in_lanes else 1)]
    for each, own, step in zip(
        indices, [index_kind] if is_one else index_kind, every, strict=False
    ):
        offset = builder.mul(context.cast(builder, each, own, types.int64), step, flags=["nsw"])
        data = builder.gep(data, [offset], inbounds=True)
    return data, steps, len(indices)


def _count(index: Any) -> int:
    return 1 if isinstance(index, types.Integer) else len(index)


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda grid, index: grid.indexed(_count(index)) if isinstance(grid, Grid) else None


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(grid: Any, index: Any, value: Any) -> Any:
        return types.none if isinstance(grid, Grid) and _count(index) == grid.ndim else None

    return typer


@lower_builtin(operator.getitem, Grid, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (data, steps, count), result = (
        _located(context, builder, signature, values),
        signature.return_type,
    )
    if isinstance(result, Grid):
        return make(context, builder, result, data, steps[count:])
    if result == lanes_type:
        pointer = builder.bitcast(data, context.get_value_type(result).as_pointer())
        return builder.load(pointer, align=8)
    return context.unpack_value(builder, result, data)


@lower_builtin(operator.setitem, Grid, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data, (kind, _, given) = _located(context, builder, signature, values)[0], signature.args
    if kind.in_lanes:
        value = as_lanes(context, builder, given, values[2])
        builder.store(value, builder.bitcast(data, value.type.as_pointer()), align=8)
    else:
        value = context.cast(builder, values[2], given, kind.dtype)
        context.pack_value(builder, kind.dtype, value, data)
    return context.get_dummy_value()


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Grid

    def generic_resolve(self, kind: Grid, name: str) -> Any:
        in_lanes = Grid(kind.dtype, kind.ndim, True)
        known = {"lanes": in_lanes, "exists": types.boolean, "step": types.int64}
        return known.get(name)


@lower_getattr_generic(Grid)
def _attribute(context: Any, builder: Any, kind: Grid, grid: Any, name: str) -> Any:
    if name == "exists":
        return cgutils.is_not_null(builder, builder.extract_value(grid, 0))
    return builder.extract_value(grid, 1) if name == "step" else grid


@intrinsic(prefer_literal=False)
def at(context: Any, grid: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return make(context, builder, grid, *_located(context, builder, signature, values)[:2])

    return grid(grid, index), emit


@intrinsic(prefer_literal=False)
def matrix(context: Any, flat: Any, step: Any) -> Any:
    """The matrix that starts where `flat` does, with its rows `step` apart."""
    result = Grid(flat.dtype, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return make(context, builder, result, builder.extract_value(values[0], 0), [values[1]])

    return result(flat, types.int64), emit


@intrinsic
def grid(context: Any, array: Any) -> Any:
    """A view of a contiguous Numba array, which must outlive it."""
    result = Grid(array.dtype, array.ndim)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        sizes, step, steps = cgutils.unpack_tuple(builder, given.shape), _INDEX(1), []
        for outer, inner in zip(sizes[-2::-1], sizes[:0:-1], strict=True):
            step = builder.mul(step, inner)
            steps.append(
                builder.select(builder.icmp_signed(">", outer, _INDEX(1)), step, _INDEX(0))
            )
        data = builder.select(
            cgutils.is_null(builder, given.nitems), given.data.type(None), given.data
        )
        return make(context, builder, result, data, steps[::-1])

    return result(array), emit
