"""The compiled forms of the kernels in `coordinates`, for a batch. `forms` lays them out."""

from __future__ import annotations

from mltorch_kernels.cpu.grids import B1, F1, F2, F3, Array, at, grid, helper, matrix
from mltorch_kernels.cpu.products import add_scaled, congruence, copy, dot, fill
from mltorch_kernels.cpu.signatures import b2, f1, f2, f3, f4, flag, i1


def change_coordinates(
    inverse: Array,
    along: Array,
    measure: Array,
    mask: Array,
    values: Array,
    adjoint: bool,
    spare: Array,
    out: Array,
) -> None:
    """`values` and `out` are (b, n, r, k), and `spare` is (gauges + 1, r, k)."""
    (n_members, n, r, k), n_gauges, is_gauge = values.shape, len(mask), grid(mask)
    sums, rest = grid(spare), grid(spare)[n_gauges]
    for member in range(n_members):
        given, result, blocks = grid(values)[member], grid(out)[member], grid(inverse)[member]
        first, second = grid(along if adjoint else measure), grid(measure if adjoint else along)
        fill(sums[0, 0], 0.0, n_gauges * r * k)
        for j in range(n):
            if not adjoint:
                _multiply(blocks[j], True, given[j], r, k, result[j])
            for g in range(n_gauges):
                row = given[j] if adjoint else result[j]
                _add_masked(sums[g], first[member, j, g], row, is_gauge[g], r, k)
        for j in range(n):
            if adjoint:
                copy(rest[0], given[j, 0], r * k)
            for g in range(n_gauges):
                row = rest if adjoint else result[j]
                _add_masked(row, -second[member, j, g], sums[g], is_gauge[g], r, k)
            if adjoint:
                _multiply(blocks[j], False, rest, r, k, result[j])


@helper
def _add_masked(out: F2, factor: float, values: F2, mask: B1, r: int, k: int) -> None:
    for a in range(r if factor else 0):
        if mask[a] and k == 1:
            out[a, 0] += factor * values[a, 0]
        elif mask[a]:
            add_scaled(out[a], factor, values[a], k)


@helper
def _multiply(block: F2, transposed: bool, values: F2, r: int, k: int, out: F2) -> None:
    fill(out[0], 0.0, r * k)
    for a in range(r):
        for b in range(r):
            entry = block[b, a] if transposed else block[a, b]
            if entry and k == 1:
                out[a, 0] += entry * values[b, 0]
            elif entry:
                add_scaled(out[a], entry, values[b], k)


def multiply_rows(matrices: Array, vectors: Array, out: Array) -> None:
    n, r = vectors.shape
    for j in range(n):
        for a in range(r):
            grid(out)[j, a] = dot(grid(matrices)[j, a], grid(vectors)[j], r)


@helper
def _trace(block: F2, r: int) -> float:
    total = 0.0
    for a in range(r):
        total += block[a, a]
    return total


@helper
def _mean_shape(gram: F3, first: int, last: int, r: int, out: F1) -> None:
    count = 0.0
    fill(out, 0.0, r * r)
    for j in range(first, last):
        trace = _trace(gram[j], r)
        if trace > 0:
            count += 1
            for k in range(r * r):
                out[k] += gram[j, 0, k] / trace
    for k in range(r * r):
        out[k] /= max(count, 1.0)


def mean_shape(gram: Array, out: Array) -> None:
    n_members, n, r, _ = gram.shape
    for member in range(n_members):
        _mean_shape(grid(gram)[member], 0, n, r, grid(out)[member, 0])


@helper
def _lower_median(values: F1, count: int) -> float:
    """By Hoare's selection, which reorders the values."""
    low, high, wanted = 0, count - 1, (count - 1) // 2
    while low < high:
        pivot, i, j = values[wanted], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < wanted else low, j if wanted < i else high
    return values[wanted] if count else 0.0


def even_blocks(
    blocks: Array, weights: Array, starts: Array, inverse: Array, spare: Array, out: Array
) -> None:
    """`inverse` may be empty. `spare` has 2 r² + n numbers."""
    n_members, _, r, _ = blocks.shape
    shape, half, sizes = grid(spare), matrix(at(grid(spare), r * r), r), at(grid(spare), 2 * r * r)
    for member in range(n_members):
        own, weight, roots = grid(blocks)[member], grid(weights)[member], grid(inverse)[member]
        for f in range(len(starts) - 1):
            first, last, count = grid(starts)[f], grid(starts)[f + 1], 0
            _mean_shape(own, first, last, r, shape)
            for j in range(first, last):
                sizes[count] = _trace(own[j], r) / weight[j]
                count += sizes[count] == sizes[count]
            size = _lower_median(sizes, count)
            for j in range(first, last):
                result = grid(out)[member, j]
                for k in range(r * r):
                    result[0, k] = size * weight[j] * shape[k]
                if roots.exists:
                    congruence(roots[j], result, r, half)
                    for a in range(r):
                        result[a, a] = 1.0 if result[a, a] == 0 else result[a, a]


SIGNATURES = {
    change_coordinates: (f4, f3, f3, b2, f4, flag, f3, f4),
    multiply_rows: (f3, f2, f2),
    mean_shape: (f4, f3),
    even_blocks: (f4, f2, i1, f4, f1, f4),
}
OPTIONS = {"_nrt": False}
