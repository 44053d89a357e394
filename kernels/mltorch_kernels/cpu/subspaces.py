"""The kernels of `spectral`, for Numba. `setup_forms` lays their arguments out.

Vectors are rows here, so that every loop runs along memory. A kernel returns False where vectors
prove dependent, and leaves that case to its reference.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit

from mltorch_kernels.cpu.signatures import f1, f2, f3, flag, i1, integer, real

Array = np.ndarray[Any, Any]
_helper = njit(
    error_model="numpy",
    fastmath={"contract", "reassoc"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)
_MOST_SWEEPS = 30  # Jacobi's method converges quadratically, and usually in under ten
_TINY, _HUGE = 1e-140, 1e140  # squared lengths whose products stay in range


@_helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@_helper
def _add(target: Array, scale: float, vector: Array) -> None:
    for j in range(len(target)):
        target[j] += scale * vector[j]


@_helper
def _scaled(vector: Array, scale: float, out: Array) -> None:
    for j in range(len(out)):
        out[j] = scale * vector[j]


@_helper
def _combine(weights: Array, rows: Array, out: Array) -> None:
    """``out = weights @ rows``, four rows at a time. `weights` may have spare entries."""
    count = len(rows)
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(0, count - 3, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        first, second, third, fourth = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for j in range(len(out)):
            out[j] += a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
    for k in range(count - count % 4, count):
        _add(out, weights[k], rows[k])


@_helper
def _dots(rows: Array, vector: Array, out: Array) -> None:
    """``out = rows @ vector``, four rows at a time."""
    count = len(rows)
    for k in range(0, count - 3, 4):
        a = b = c = d = 0.0
        first, second, third, fourth = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for j in range(len(vector)):
            a += first[j] * vector[j]
            b += second[j] * vector[j]
            c += third[j] * vector[j]
            d += fourth[j] * vector[j]
        out[k], out[k + 1], out[k + 2], out[k + 3] = a, b, c, d
    for k in range(count - count % 4, count):
        out[k] = _dot(rows[k], vector)


@_helper
def _gram_schmidt(rows: Array, triangle: Array) -> bool:
    """Make the rows orthonormal. The old ones are `triangle`, which is lower, times the new."""
    for a in range(len(rows)):
        row, taken = rows[a], triangle[a]
        for b in range(len(rows)):
            taken[b] = 0.0
        after = _dot(row, row)
        for attempt in range(3):  # twice is enough, unless the row is dependent (Parlett 1980)
            if attempt == 2:
                return False
            for b in range(a):
                share = _dot(rows[b], row)
                taken[b] += share
                _add(row, -share, rows[b])
            before, after = after, _dot(row, row)
            if after > before / 2:
                break
        if not _TINY < after < _HUGE:
            return False
        taken[a] = math.sqrt(after)
        _scaled(row, 1 / taken[a], row)
    return True


@_helper
def _jacobi(rows: Array, values: Array, vectors: Array, tolerance: float) -> bool:
    """Singular values and right vectors, by rotating the rows until orthogonal (Hestenes 1958)."""
    k = len(rows)
    for _ in range(_MOST_SWEEPS):
        is_done = True
        for a in range(k):
            values[a] = _dot(rows[a], rows[a])
            if not _TINY < values[a] < _HUGE:
                return False
        for a in range(k):
            for b in range(a + 1, k):
                first, second = rows[a], rows[b]
                product, gap = _dot(first, second), (values[b] - values[a]) / 2
                if product * product <= tolerance * tolerance * values[a] * values[b]:
                    continue
                tangent = product / (gap + math.copysign(math.sqrt(gap**2 + product**2), gap))
                cosine, is_done = 1 / math.sqrt(1 + tangent * tangent), False
                sine = cosine * tangent
                values[a] -= tangent * product
                values[b] += tangent * product
                for j in range(len(first)):
                    u, v = first[j], second[j]
                    first[j], second[j] = cosine * u - sine * v, sine * u + cosine * v
        if is_done:
            break
    else:
        return False
    for a in range(k):  # largest first
        best = a
        for b in range(a + 1, k):
            best = b if values[b] > values[best] else best
        values[best], values[a] = values[a], math.sqrt(values[best])
        _scaled(rows[best], 1 / values[a], vectors[a])
        _scaled(rows[a], 1.0, rows[best])
    return True


def graded_qr(rows: Array, triangle: Array) -> bool:
    for member in range(len(rows)):  # noqa: SIM110
        if not _gram_schmidt(rows[member], triangle[member]):
            return False
    return True


def principal_axes(rows: Array, scratch: Array, values: Array, axes: Array) -> bool:
    lower, upper = scratch[0], scratch[1]
    for member in range(len(rows)):
        if not _gram_schmidt(rows[member], lower):
            return False
        for a in range(len(lower)):
            for b in range(len(lower)):
                upper[a, b] = lower[b, a]
        if not _jacobi(upper, values[member], axes[member], 1e-15):
            return False
    return True


def refilled_svd(
    w: Array,
    x: Array,
    rows: Array,
    columns: Array,
    pinned: Array,
    ranks: Array,
    most: int,
    still: float,
    column_offset: bool,
    vectors: Array,
    means: Array,
    cells: Array,
    by_row: Array,
    by_column: Array,
    small: Array,
) -> bool:
    """For one member. `rows` and `columns` are the roots of the typical weights.

    The last four are scratch. `cells` and `by_row` must be zero, and with `rows` may be padded.
    """
    (m, n), k = w.shape, len(vectors)
    data, trust, model, rest = cells[0], cells[1], cells[2], cells[3]
    left, scores, new, levels = by_row[:k], by_row[k : 2 * k], by_row[2 * k], by_row[2 * k + 1 :]
    right, projected, values, weights = by_column[:k], by_column[k : 2 * k], small[k], small[k + 1]
    for i in range(m):
        for j in range(n):
            root = rows[i] * columns[j]
            data[j, i] = root * x[i, j]
            trust[j, i] = min(w[i, j] / (root * root), 1.0) if root * root > 0 else 0.0
    for j in range(n):
        for i in range(m):
            new[i] = trust[j, i] * rows[i]
        mean = _dot(new, data[j]) / _dot(new, rows)
        means[j] = mean if abs(mean) < math.inf else 0.0
        _scaled(rows, means[j], model[j])
    for rank in ranks:
        for _ in range(most):
            for j in range(n):
                for i in range(len(rows)):
                    rest[j, i] = data[j, i] + (1 - trust[j, i]) * (model[j, i] - data[j, i])
                if column_offset:
                    means[j] = _dot(rest[j], rows) / _dot(rows, rows)
                    _add(rest[j], -means[j], rows)
            for a in range(len(pinned)):
                _combine(pinned[a], rest, levels[a])
                for j in range(n):
                    _add(rest[j], -pinned[a, j], levels[a])
            for a in range(k):
                _combine(vectors[a], rest, left[a])
            if not _gram_schmidt(left, small):
                return False
            for a in range(k):
                _dots(rest, left[a], projected[a])
                _scaled(projected[a], 1.0, right[a])
            if not _jacobi(right, values, vectors, 1e-10):
                return False
            for a in range(rank):
                _dots(projected, vectors[a], weights)
                _combine(weights, left, scores[a])
            change = 0.0
            for j in range(n):
                for a in range(rank):
                    weights[a] = vectors[a, j]
                _combine(weights, scores[:rank], new)
                if column_offset:
                    _add(new, means[j], rows)
                for a in range(len(pinned)):
                    _add(new, pinned[a, j], levels[a])
                change += _replace(model[j], new)
            if rank < k and math.sqrt(change) < still * values[rank]:
                break
    return True


@_helper
def _replace(old: Array, new: Array) -> float:
    """Returns the squared change."""
    total = 0.0
    for j in range(len(old)):
        total += (new[j] - old[j]) ** 2
        old[j] = new[j]
    return total


def lanczos(matrix: Array, trace: float, span: Array, images: Array, spare: Array) -> bool:
    """`span` holds the noise at first. `spare` is as long as its rows."""
    size = 1.0
    for k in range(len(span)):
        vector = span[k]
        if k:
            _dots(matrix, images[k - 1], spare)
            _scaled(vector, trace, vector)
            _add(vector, 1 / size, spare)
        for j in range(2 * k):
            _add(vector, -_dot(span[j % k], vector), span[j % k])
        _scaled(vector, 1 / math.sqrt(_dot(vector, vector)), vector)
        _combine(vector, matrix, images[k])
        size = size if k else _dot(images[0], images[0])
        if not _TINY < size < _HUGE:
            return False
    return True


def purest_columns(rest: Array, least: float, taken: Array, spare: Array) -> bool:
    """It uses `rest` up, and gives the columns' indices. `spare` is two rows of the same length."""
    (k, n), squares, shares = rest.shape, spare[0], spare[1]
    for step in range(k):
        for j in range(n):
            squares[j] = shares[j] = 0.0
        for a in range(k):
            for j in range(n):
                squares[j] += rest[a, j] * rest[a, j]
        best = 0
        for j in range(n):
            best = j if squares[j] > squares[best] else best
        if not math.sqrt(squares[best]) > least:
            return False
        taken[step] = best
        for a in range(k):
            _add(shares, rest[a, best] / squares[best], rest[a])
        for a in range(k):
            _add(rest[a], -rest[a, best], shares)
    return True


def measure_columns(matrix: Array, margin: float, lengths: Array, signs: Array) -> bool:
    """Their lengths, and the signs of their first entries within `margin` of the largest."""
    m, n = matrix.shape
    for j in range(n):
        largest = total = 0.0
        for i in range(m):
            largest, total = max(largest, abs(matrix[i, j])), total + matrix[i, j] * matrix[i, j]
        if not _TINY < total < _HUGE:
            return False
        first = 0
        while abs(matrix[first, j]) < margin * largest:
            first += 1
        lengths[j], signs[j] = math.sqrt(total), math.copysign(1.0, matrix[first, j])
    return True


SIGNATURES = {
    lanczos: (f2, real, f2, f2, f1),
    purest_columns: (f2, real, i1, f2),
    measure_columns: (f2, real, f1, f1),
    graded_qr: (f3, f3),
    principal_axes: (f3, f3, f2, f3),
    refilled_svd: (f2, f2, f1, f1, f2, i1, integer, real, flag, f2, f1, f3, f2, f2, f2),
}
