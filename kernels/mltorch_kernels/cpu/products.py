"""Products of small matrices and vectors.

Left to itself, LLVM does not hold a tile of sums in registers, so the matrix product is emitted.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from mltorch_kernels.cpu.grids import F1, F2, helper
from mltorch_kernels.cpu.lanes import LANES, lanes, splat, total


def _features() -> str:
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


_FEATURES = _features().split(",")
REGISTER = 8 if "+avx512f" in _FEATURES else 4 if "+avx" in _FEATURES else 2  # doubles in one
# For tiles one, two and three registers wide, their heights. The tallest hides the latency of a
# multiply-add and leaves registers for the operands, and the others take what rows remain.
_HEIGHTS = {1: (8, 2, 1), 2: (6, 4, 2, 1), 3: (4, 3, 2, 1)}

_INDEX = ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), REGISTER)


@intrinsic(prefer_literal=False)
def _multiply(context: Any, out: Any, left: Any, right: Any, numbers: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        (out, out_step), (left,), (right, right_step), numbers = (
            [builder.extract_value(each, k) for k in range(len(each.type))] for each in values
        )
        row_step, step, height, width, depth, add = numbers
        first_row, first_column = (cgutils.alloca_once(builder, _INDEX) for _ in range(2))

        def vector_at(start: Any, offset: Any, part: int) -> Any:
            place = builder.gep(start, [builder.add(offset, _INDEX(part * REGISTER))])
            return builder.bitcast(place, _VECTOR.as_pointer())

        def tile(row: Any, column: Any, n_rows: int, n_parts: int) -> None:
            rows = [builder.add(row, _INDEX(k)) for k in range(n_rows)]
            targets = {
                (k, part): vector_at(out, builder.add(builder.mul(each, out_step), column), part)
                for k, each in enumerate(rows)
                for part in range(n_parts)
            }
            sums = {key: cgutils.alloca_once_value(builder, _VECTOR(None)) for key in targets}
            with builder.if_then(builder.icmp_signed("!=", add, _INDEX(0))):
                for key, target in targets.items():
                    builder.store(builder.load(target, align=8), sums[key])
            starts = [builder.gep(left, [builder.mul(each, row_step)]) for each in rows]
            with cgutils.for_range(builder, depth) as loop:
                offset = builder.add(builder.mul(loop.index, right_step), column)
                parts = [builder.load(vector_at(right, offset, k), align=8) for k in range(n_parts)]
                for k, start in enumerate(starts):
                    entry = builder.load(builder.gep(start, [builder.mul(loop.index, step)]))
                    factor = splat(builder, entry, REGISTER)
                    for part, vector in enumerate(parts):
                        term = builder.fmul(factor, vector, flags=["contract"])
                        added = builder.fadd(builder.load(sums[k, part]), term, flags=["contract"])
                        builder.store(added, sums[k, part])
            for key, target in targets.items():
                builder.store(builder.load(sums[key]), target, align=8)

        def repeat(first: Any, count: Any, size: int, body: Any, *shape: int) -> None:
            """`body` at `count` places from `first` on, which is then moved past them."""
            start = builder.load(first)
            with cgutils.for_range(builder, count) as loop:
                body(builder.add(start, builder.mul(loop.index, _INDEX(size))), *shape)
            builder.store(builder.add(start, builder.mul(count, _INDEX(size))), first)

        def strip(column: Any, n_parts: int) -> None:
            builder.store(_INDEX(0), first_row)
            for n_rows in _HEIGHTS[n_parts]:
                count = builder.udiv(builder.sub(height, builder.load(first_row)), _INDEX(n_rows))
                repeat(first_row, count, n_rows, lambda a, b: tile(a, column, b, n_parts), n_rows)

        builder.store(_INDEX(0), first_column)
        for n_parts in 3, 2, 1:
            rest = builder.add(builder.sub(width, builder.load(first_column)), _INDEX(REGISTER - 1))
            n_left = builder.udiv(rest, _INDEX(REGISTER))
            count = builder.udiv(n_left, _INDEX(n_parts))
            if n_parts == 3:  # two tiles of two are quicker than one of three and one of one
                leaves_one = builder.icmp_signed("==", builder.urem(n_left, _INDEX(3)), _INDEX(1))
                spares = builder.and_(leaves_one, builder.icmp_signed(">", count, _INDEX(0)))
                count = builder.sub(count, builder.zext(spares, _INDEX))
            repeat(first_column, count, n_parts * REGISTER, strip, n_parts)
        return context.get_dummy_value()

    return types.void(out, left, right, types.UniTuple(types.int64, 6)), emit


@helper
def strided_product(
    out: F2, left: F1, row_step: int, step: int, right: F2, size: tuple[int, int, int], add: bool
) -> None:
    """`product`, with entry (i, k) of the left factor at ``left[i row_step + k step]``."""
    _multiply(out, left, right, (row_step, step, size[0], size[1], size[2], int(add)))


@helper
def product(out: F2, left: F2, right: F2, size: tuple[int, int, int], add: bool) -> None:
    """``out (+)= left @ right``. `size` is the height and the width of `out`, and the depth.

    The rows of `out` and `right` must be padded to whole registers.
    """
    strided_product(out, left[0], left.step, 1, right, size, add)


@helper
def transposed_product(out: F2, left: F2, right: F2, size: tuple[int, int, int], add: bool) -> None:
    """`product`, with the transpose of `left`."""
    strided_product(out, left[0], 1, left.step, right, size, add)


@helper
def dot(first: F1, second: F1, size: int) -> float:
    sums = lanes(0.0)
    for v in range(size // LANES):
        sums += first.lanes[v] * second.lanes[v]
    result: float = total(sums)
    for i in range(size - size % LANES, size):
        result += first[i] * second[i]
    return result


@helper
def congruence(root: F2, block: F2, size: int, half: F2) -> None:
    """``root @ block @ root.T`` in place of a symmetric `block`. `half` is scratch."""
    for a in range(size):
        for b in range(size):
            half[a, b] = dot(root[a], block[b], size)
    for a in range(size):
        for b in range(size):
            block[a, b] = dot(half[a], root[b], size)


@helper
def add_scaled(out: F1, factor: float, vector: F1, size: int) -> None:
    for v in range(size // LANES):
        out.lanes[v] += factor * vector.lanes[v]
    for i in range(size - size % LANES, size):
        out[i] += factor * vector[i]


@helper
def fill(out: F1, value: float, size: int) -> None:
    for v in range(size // LANES):
        out.lanes[v] = value
    for i in range(size - size % LANES, size):
        out[i] = value


@helper
def copy(out: F1, source: F1, size: int) -> None:
    for v in range(size // LANES):
        out.lanes[v] = source.lanes[v]
    for i in range(size - size % LANES, size):
        out[i] = source[i]


@helper
def transpose(out: F2, source: F2, height: int, width: int) -> None:
    """`height` and `width` are those of `source`."""
    for i in range(height):
        for j in range(width):
            out[j, i] = source[i, j]


def padded(size: int, unit: int = LANES) -> int:
    return -(-size // unit) * unit


@helper
def triangle(order: int) -> int:
    """The size of a packed lower triangle, and so where row `order` starts in a larger one."""
    return order * (order + 1) >> 1


@helper
def packed(a: int, b: int) -> int:
    """Where entry (a, b) of a symmetric matrix lies in its packed lower triangle."""
    return triangle(a) + b if a > b else triangle(b) + a


@helper
def pack_products(out: F1, vector: F1, order: int) -> None:
    k = 0
    for a in range(order):
        entry = vector[a]
        for b in range(a + 1):
            out[k + b] = entry * vector[b]
        k += a + 1


def wide(order: int) -> tuple[int, int]:
    """A *wide* row holds a packed triangle and then a vector: where that starts, and the width."""
    split = padded(triangle(order), REGISTER)
    return split, padded(split + order)
