"""The kernels on small matrices, for Numba. `forms` lays their arguments out.

The first axis runs over the members. An input with fewer of them, or fewer rows, is repeated.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from mltorch_kernels.cpu import active_set, tiles
from mltorch_kernels.cpu.active_set import Scratch
from mltorch_kernels.cpu.signatures import b1, b2, b3, f1, f2, f3, f4, flag, i1, integer
from mltorch_kernels.cpu.tiles import Array, helper

_BAND = 32
allocating = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@allocating
def _band(count: int, q: int) -> tuple[Array, Array, Array, Scratch]:
    """Packed matrices, right-hand sides and values for some of `count` rows, and scratch."""
    t, packed = min(count, _BAND), q * (q + 1) // 2
    vectors, matrices = np.zeros((4, t, q)), np.zeros((2, t, packed))
    factors, single, places = (
        np.zeros((2, q + 1, q, t)),
        np.zeros((q + 5, q)),
        np.zeros(q, np.int64),
    )
    scratch = Scratch(
        vectors[2], matrices[1], vectors[3], factors[0], factors[1, :q], single, places
    )
    return matrices[0], vectors[0], vectors[1], scratch


def inverse_factor(gram: Array, free: Array, out: Array) -> None:
    """`gram` and `out` are (k, q, q), and `free` (k, q) or empty."""
    q = gram.shape[1]
    packed, _, _, scratch = _band(len(out), q)
    for first in range(0, len(out), _BAND):
        count = min(_BAND, len(out) - first)
        for i in range(count):
            k = 0
            for a in range(q):
                for b in range(a + 1):
                    is_free = len(free) == 0 or (free[first + i, a] and free[first + i, b])
                    packed[i, k] = gram[first + i, a, b] if is_free else 0.0
                    k += 1
        tiles.invert_factors(packed, scratch.factor, scratch.inverse)
        for i in range(count):
            for a in range(q):
                for b in range(q):
                    out[first + i, a, b] = scratch.inverse[a, b, i]


def minimise_bounded(
    values: Array,
    gram: Array,
    rhs: Array,
    movable: Array,
    nonnegative: bool,
    keeps_sum: bool,
    out: Array,
) -> None:
    """`values` is (b, k, q)."""
    n_members, k, q = values.shape
    total = n_members * k
    packed, sides, solved, scratch = _band(total, q)
    for first in range(0, total, _BAND):
        count = min(_BAND, total - first)
        for i in range(count):
            member, row = divmod(first + i, k)
            matrix, place = gram[member % len(gram), row % gram.shape[1]], 0
            for a in range(q):
                sides[i, a], solved[i, a] = rhs[member, row, a], values[member, row, a]
                scratch.movable[i, a] = (
                    len(movable) == 0 or movable[member % len(movable), row % movable.shape[1], a]
                )
                for b in range(a + 1):
                    packed[i, place] = matrix[a, b]
                    place += 1
        active_set.minimise_band(packed, sides, solved, count, nonnegative, keeps_sum, scratch)
        for i in range(count):
            member, row = divmod(first + i, k)
            for a in range(q):
                out[member, row, a] = solved[i, a]


@helper
def _khatri_rao(factors: Array, starts: Array, left_out: int, out: Array) -> None:
    """With ones for the factor that is left out."""
    r, height = factors.shape[1], 1
    for a in range(r):
        out[0, a] = 1.0
    for f in range(len(starts) - 1):
        size = starts[f + 1] - starts[f]
        for old in range(height - 1, -1, -1):
            for j in range(size - 1, -1, -1):
                for a in range(r):
                    entry = 1.0 if f == left_out else factors[starts[f] + j, a]
                    out[old * size + j, a] = out[old, a] * entry
        height *= size


def cp_als_step(
    parameters: Array,
    starts: Array,
    gram: Array,
    rhs: Array,
    movable: Array,
    kinds: Array,
    image: Array,
    diagonal: Array,
    predicted: Array,
) -> None:
    """Factor f is the rows from ``starts[f]`` on. ``kinds[f]`` is (nonnegative, keeps its sum)."""
    n_members, total, r = parameters.shape
    n, n_factors = rhs.shape[1], len(kinds)
    others, left, change = np.empty((n, r)), np.empty((n, r)), np.empty(r)
    blocks, sides = np.empty((total, r * (r + 1) // 2)), np.empty((total, r))
    packed, band_sides, solved, scratch = _band(total, r)
    zero = n - n
    for member in range(n_members):
        old, new, inner = parameters[member], image[member], n
        tiles.copy(old, new, total, zero, r)
        tiles.copy(rhs[member], left, n, zero, r)
        tiles.clear(blocks.ctypes.data, blocks.size)
        tiles.clear(sides.ctypes.data, sides.size)
        predicted[member] = 0.0
        for f in range(n_factors):
            size = starts[f + 1] - starts[f]
            inner //= size
            _khatri_rao(new, starts, f, others)
            _add_equations(gram[member], left, others, inner, size, starts[f], blocks, sides)
            for first in range(starts[f], starts[f + 1], _BAND):
                count = min(_BAND, starts[f + 1] - first)
                tiles.copy(blocks[first:], packed, count, zero, blocks.shape[1])
                tiles.copy(sides[first:], band_sides, count, zero, r)
                tiles.copy(old[first:], solved, count, zero, r)
                for i in range(count):
                    for a in range(r):
                        scratch.movable[i, a] = (
                            len(movable) == 0 or movable[member % len(movable), first + i, a]
                        )
                active_set.minimise_band(
                    packed, band_sides, solved, count, kinds[f, 0], kinds[f, 1], scratch
                )
                for i in range(first, first + count):
                    for a in range(r):
                        new[i, a] = solved[i - first, a]
                        diagonal[member, i, a] = blocks[i, a * (a + 3) // 2]
                        predicted[member] += (new[i, a] - old[i, a]) * sides[i, a]
            if f + 1 < n_factors:
                _follow(
                    gram[member],
                    left,
                    others,
                    inner,
                    size,
                    new[starts[f] :],
                    old[starts[f] :],
                    change,
                )


@helper
def _add_equations(
    gram: Array,
    rhs: Array,
    others: Array,
    inner: int,
    size: int,
    start: int,
    blocks: Array,
    sides: Array,
) -> None:
    """Of one factor's rows, each of which `inner` columns in a run belong to."""
    r, step = rhs.shape[1], int(len(gram) > 1)
    for run in range(len(rhs) // inner):
        block, side = blocks[start + run % size], sides[start + run % size]
        for j in range(run * inner, (run + 1) * inner):
            matrix, other, k = gram[j * step], others[j], 0
            for a in range(r):
                side[a] += rhs[j, a] * other[a]
                for b in range(a + 1):
                    block[k] += matrix[a, b] * other[a] * other[b]
                    k += 1


@helper
def _follow(
    gram: Array,
    rhs: Array,
    others: Array,
    inner: int,
    size: int,
    new: Array,
    old: Array,
    change: Array,
) -> None:
    """Update the columns' right-hand sides for one factor's move."""
    r, step = rhs.shape[1], int(len(gram) > 1)
    for run in range(len(rhs) // inner):
        row = run % size
        for j in range(run * inner, (run + 1) * inner):
            for a in range(r):
                change[a] = (new[row, a] - old[row, a]) * others[j, a]
            for a in range(r):
                total = 0.0
                for b in range(r):
                    total += gram[j * step, a, b] * change[b]
                rhs[j, a] -= total


@helper
def _dot(first: Array, second: Array, start: int) -> float:
    total = 0.0
    first, second = first[start:], second[start:]
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@helper
def _add(out: Array, factor: float, vector: Array, start: int) -> None:
    out, vector = out[start:], vector[start:]
    for i in range(len(out)):
        out[i] += factor * vector[i]


def weighted_qr(vectors: Array, weight: Array, orthonormal: Array, triangle: Array) -> bool:
    """By Householder reflections. False if a member has fewer weighted rows than vectors."""
    n_members, n, r = vectors.shape
    for member in range(n_members):
        places = np.nonzero(weight[member % len(weight)] > 0)[0]
        if len(places) < r:
            return False
        root, columns = np.empty(len(places)), np.empty((r, len(places)))
        for i, j in enumerate(places):
            root[i] = np.sqrt(weight[member % len(weight), j])
            for a in range(r):
                columns[a, i] = vectors[member, j, a] * root[i]
        scales, signs = np.zeros(r), np.ones(r)
        for a in range(r):
            column, largest = columns[a], 0.0
            for i in range(a, len(column)):
                largest = max(largest, abs(column[i]))
            for i in range(a, len(column) if largest > 0 else a):
                column[i] /= largest  # so that the squares neither overflow nor vanish
            length = np.sqrt(_dot(column, column, a))
            if length > 0:
                signs[a] = -1.0 if column[a] > 0 else 1.0
                column[a] -= signs[a] * length
                scales[a] = 1.0 / (length * abs(column[a]))
            for b in range(r):
                if b > a:
                    _add(columns[b], -scales[a] * _dot(column, columns[b], a), column, a)
                triangle[member, a, b] = signs[a] * columns[b, a] if b > a else 0.0
            triangle[member, a, a] = length * largest
        unit = np.empty(len(places))
        tiles.clear(orthonormal[member].ctypes.data, n * r)
        for b in range(r):
            tiles.clear(unit.ctypes.data, unit.size)
            unit[b] = signs[b]
            for a in range(b, -1, -1):
                _add(unit, -scales[a] * _dot(columns[a], unit, a), columns[a], a)
            for i, j in enumerate(places):
                orthonormal[member, j, b] = unit[i] / root[i]
    return True


def unit_columns(
    parameters: Array, weights: Array, starts: Array, scalable: Array, out: Array
) -> None:
    for member in range(len(parameters)):
        weight = weights[member % len(weights)]
        for f in range(len(scalable)):
            for a in range(parameters.shape[2]):
                total = 0.0
                for j in range(starts[f], starts[f + 1]):
                    total += weight[j] * parameters[member, j, a] ** 2
                length = np.sqrt(total) if scalable[f, a] and total > 0 else 1.0
                for j in range(starts[f], starts[f + 1]):
                    out[member, j, a] = parameters[member, j, a] / length


def extrapolate(
    memory: Array,
    count: int,
    image: Array,
    point: Array,
    metric: Array,
    momentum: bool,
    out: Array,
    is_mixed: Array,
) -> None:
    """The iterates are flat. `metric` may be empty."""
    depth, size = memory.shape[2] - 1, image.shape[1]
    slot, used, zero = (count - 1) % depth, min(count, depth), size - size
    packed, rhs, shares, scratch = _band(min(size, 1), max(used, 1))
    weighted = np.empty(size if len(metric) else 0)
    for member in range(len(image)):
        images, residuals, step = memory[member, 0], memory[member, 1], out[member]
        for i in range(size):
            latest, residual = image[member, i], image[member, i] - point[member, i]
            if count:
                images[slot, i] = latest - images[depth, i]
                residuals[slot, i] = residual - residuals[depth, i]
            images[depth, i], residuals[depth, i], step[i] = latest, residual, 0.0
        k = 0
        for a in range(used):
            change = residuals[(slot - a) % depth]
            if len(metric):
                for i in range(size):
                    weighted[i] = change[i] * metric[member, i]
                change = weighted
            rhs[0, a] = _dot(change, residuals[depth], zero)
            for b in range(a + 1):
                packed[0, k] = _dot(change, residuals[(slot - b) % depth], zero)
                k += 1
        tiles.invert_factors(packed, scratch.factor, scratch.inverse)
        tiles.solve(scratch.inverse, rhs, shares, scratch.factor)
        for a in range(used):
            _add(step, -shares[0, a], images[(slot - a) % depth], zero)
        agreement = 0.0
        for i in range(len(weighted) if count else 0):
            agreement += step[i] * images[slot, i] * metric[member, i]
        is_mixed[member] = count > 0 and (agreement > 0 or not momentum)
        for i in range(size):
            extra = images[slot, i] if count and not is_mixed[member] else step[i]
            step[i] = image[member, i] + extra


def change_coordinates(
    inverse: Array,
    along: Array,
    measure: Array,
    mask: Array,
    values: Array,
    adjoint: bool,
    out: Array,
) -> None:
    """`values` and `out` are (b, n, r, k)."""
    n_members, n, r, k = values.shape
    sums, rest, zero = np.empty((len(mask), r, k)), np.empty((r, k)), k - k
    for member in range(n_members):
        given, result = values[member], out[member]
        tiles.clear(result.ctypes.data, result.size)
        tiles.clear(sums.ctypes.data, sums.size)
        first, second = (
            (along[member], measure[member]) if adjoint else (measure[member], along[member])
        )
        if not adjoint:
            for j in range(n):
                _multiply(inverse[member, j], not adjoint, given[j], result[j])
            given = result
        for j in range(n):
            for g in range(len(mask)):
                for a in range(r if first[j, g] else 0):
                    if mask[g, a]:
                        _add(sums[g, a], first[j, g], given[j, a], zero)
        for j in range(n):
            target = rest if adjoint else result[j]
            if adjoint:
                tiles.copy(given[j], rest, r, zero, k)
            for g in range(len(mask)):
                for a in range(r if second[j, g] else 0):
                    if mask[g, a]:
                        _add(target[a], -second[j, g], sums[g, a], zero)
            if adjoint:
                _multiply(inverse[member, j], not adjoint, rest, result[j])


@helper
def _multiply(matrix: Array, transposed: bool, values: Array, out: Array) -> None:
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            if entry := matrix[b, a] if transposed else matrix[a, b]:
                for i in range(values.shape[1]):
                    out[a, i] += entry * values[b, i]


def multiply_rows(matrices: Array, vectors: Array, out: Array) -> None:
    for j in range(len(vectors)):
        for a in range(vectors.shape[1]):
            total = 0.0
            for b in range(vectors.shape[1]):
                total += matrices[j, a, b] * vectors[j, b]
            out[j, a] = total


@helper
def _trace(matrix: Array) -> float:
    total = 0.0
    for a in range(len(matrix)):
        total += matrix[a, a]
    return total


@helper
def _mean_shape(gram: Array, out: Array) -> None:
    r, count = len(out), 0.0
    tiles.clear(out.ctypes.data, out.size)
    for j in range(len(gram)):
        trace = _trace(gram[j])
        if trace > 0:
            count += 1
            for a in range(r):
                for b in range(r):
                    out[a, b] += gram[j, a, b] / trace
    for a in range(r):
        for b in range(r):
            out[a, b] /= max(count, 1.0)


def mean_shape(gram: Array, out: Array) -> None:
    for member in range(len(gram)):
        _mean_shape(gram[member], out[member])


@helper
def _lower_median(values: Array, count: int) -> float:
    """By Hoare's selection, which reorders the values."""
    low, high, wanted = count - count, count - 1, (count - 1) // 2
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


def even_blocks(blocks: Array, weights: Array, starts: Array, inverse: Array, out: Array) -> None:
    """`inverse` may be empty."""
    n_members, n, r, _ = blocks.shape
    shape, half, sizes = np.empty((r, r)), np.empty((r, r)), np.empty(n)
    for member in range(n_members):
        weight = weights[member % len(weights)]
        for f in range(len(starts) - 1):
            _mean_shape(blocks[member, starts[f] : starts[f + 1]], shape)
            count = n - n
            for j in range(starts[f], starts[f + 1]):
                sizes[count] = _trace(blocks[member, j]) / weight[j]
                count += sizes[count] == sizes[count]
            size = _lower_median(sizes, count)
            for j in range(starts[f], starts[f + 1]):
                result = out[member, j]
                for a in range(r):
                    for b in range(r):
                        result[a, b] = size * weight[j] * shape[a, b]
                if len(inverse):
                    _congruence(inverse[member, j], result, half)


@helper
def _congruence(root: Array, matrix: Array, half: Array) -> None:
    r = len(root)
    for a in range(r):
        for b in range(r):
            half[a, b] = _dot(root[a], matrix[b], r - r)
    for a in range(r):
        for b in range(r):
            matrix[a, b] = _dot(half[a], root[b], r - r)
        if matrix[a, a] == 0:
            matrix[a, a] = 1.0


SIGNATURES = {
    inverse_factor: (f3, b2, f3),
    minimise_bounded: (f3, f4, f3, b3, flag, flag, f3),
    cp_als_step: (f3, i1, f4, f3, b3, b2, f3, f3, f1),
    weighted_qr: (f3, f2, f3, f3),
    unit_columns: (f3, f2, i1, b2, f3),
    extrapolate: (f4, integer, f2, f2, f2, flag, f2, b1),
    multiply_rows: (f3, f2, f2),
    mean_shape: (f4, f3),
    even_blocks: (f4, f2, i1, f4, f4),
    change_coordinates: (f4, f3, f3, b2, f4, flag, f4),
}
