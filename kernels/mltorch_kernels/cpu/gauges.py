"""Normalising one member's factors. The references are `coordinates` and `small.weighted_qr`."""

from __future__ import annotations

import math

from mltorch_kernels.cpu.grids import B2, F1, F2, I1, at, helper
from mltorch_kernels.cpu.products import add_scaled, congruence, dot, fill


@helper
def unit_columns(parameters: F2, weight: F1, starts: I1, scalable: B2, count: int, r: int) -> None:
    """In place, for `count` factors."""
    for f in range(count):
        for a in range(r):
            squares = 0.0
            for j in range(starts[f], starts[f + 1]):
                squares += weight[j] * parameters[j, a] * parameters[j, a]
            if scalable[f, a] and squares > 0:
                length = math.sqrt(squares)
                for j in range(starts[f], starts[f + 1]):
                    parameters[j, a] /= length


@helper
def weighted_qr(vectors: F2, weight: F1, n: int, r: int, triangle: F2, spare: F2) -> bool:
    """By Householder reflections, with Q in place of the `vectors`. `spare` is (r + 4, n) or more.

    False, with nothing changed, if there are fewer weighted rows than vectors.
    """
    root, unit, scales, signs, size = spare[r], spare[r + 1], spare[r + 2], spare[r + 3], 0
    for j in range(n):
        if weight[j] > 0:
            root[size] = math.sqrt(weight[j])
            for a in range(r):
                spare[a, size] = vectors[j, a] * root[size]
            size += 1
    if size < r:
        return False
    for a in range(r):
        column, rest, largest = at(spare[a], a), size - a, 0.0
        for i in range(rest):
            largest = max(largest, abs(column[i]))
        for i in range(rest if largest > 0 else 0):
            column[i] /= largest  # so that the squares neither overflow nor vanish
        length = math.sqrt(dot(column, column, rest))
        scales[a], signs[a] = 0.0, 1.0
        if length > 0:
            signs[a] = -1.0 if column[0] > 0 else 1.0
            column[0] -= signs[a] * length
            scales[a] = 1.0 / (length * abs(column[0]))
        for b in range(r):
            if b > a:
                other = at(spare[b], a)
                add_scaled(other, -scales[a] * dot(column, other, rest), column, rest)
            triangle[a, b] = signs[a] * spare[b, a] if b > a else 0.0
        triangle[a, a] = length * largest
    for b in range(r):
        fill(unit, 0.0, size)
        unit[b] = signs[b]
        for a in range(b, -1, -1):
            column, other = at(spare[a], a), at(unit, a)
            add_scaled(other, -scales[a] * dot(column, other, size - a), column, size - a)
        i = 0
        for j in range(n):
            is_weighted = weight[j] > 0
            vectors[j, b] = unit[i] / root[i] if is_weighted else 0.0
            i += is_weighted
    return True


@helper
def orthonormalise(
    parameters: F2,
    weight: F1,
    moments: F2,
    shape: tuple[int, int, int, int],
    vectors: F2,
    small: F2,
    spare: F2,
) -> bool:
    """`Bilinear.normalise` of a matrix that may rotate, in place.

    `shape` is n, the rank, and the numbers of pinned columns and of shifts. `moments` is the
    columns' `mean_shape`, if any. The rest is scratch: (n, q), (3 q, q) and (q + 5, n).
    """
    n, rank, pinned, shifts = shape
    q = rank + pinned
    for j in range(n):
        vectors[j, 0] = 1.0
        for a in range(rank):
            vectors[j, pinned + a] = parameters[j, a]
    if not weighted_qr(vectors, weight, n, q, small, spare):
        return False
    triangle, turn, half = at(small, (pinned, pinned)), at(small, q), at(small, 2 * q)
    if moments.exists:
        for a in range(rank):
            mean = moments[a, rank] / moments[rank, rank] if shifts else 0.0
            mean = mean if math.isfinite(mean) else 0.0
            for b in range(rank):
                turn[b, a] = moments[b, a] - (moments[b, rank] * mean if shifts else 0.0)
            for j in range(n * shifts):
                parameters[j, rank] += parameters[j, a] * mean
        congruence(triangle, turn, rank, half)
        fill(spare[q + 4], 1.0, rank)
        weighted_qr(turn, spare[q + 4], rank, rank, half, spare)
    for j in range(n):
        for b in range(rank):
            entry = 0.0 if moments.exists else vectors[j, pinned + b]
            for a in range(rank * moments.exists):
                entry += vectors[j, pinned + a] * turn[a, b]
            parameters[j, b] = entry
    return True
