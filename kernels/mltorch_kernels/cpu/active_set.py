"""`bounded._active_set` for one row, for what block pivoting leaves over."""

from __future__ import annotations

import math
import sys

from mltorch_kernels.cpu.grids import F1, F2, I1, helper
from mltorch_kernels.cpu.products import packed
from mltorch_kernels.small import PIVOT_ROUNDINGS

PIVOT_FLOOR = PIVOT_ROUNDINGS * sys.float_info.epsilon


@helper
def minimise_row(
    gram: F1, rhs: F1, values: F1, movable: F1, keeps_sum: bool, q: int, single: F2, places: I1
) -> None:
    """`gram` is a packed lower triangle, and `single` scratch of (q + 4, q)."""
    free, noise, move, ones = single[q], single[q + 1], single[q + 2], single[q + 3]
    least = math.inf
    for a in range(q):
        total = abs(rhs[a])
        for b in range(q):
            total += abs(gram[packed(a, b)] * values[b])
        noise[a], free[a] = PIVOT_FLOOR * total, movable[a] if values[a] > 0 else 0.0
        if gram[packed(a, a)] > 0:
            least = min(least, gram[packed(a, a)])
    constant = (least if least < math.inf else 1.0) if keeps_sum else 0.0
    level = _level(rhs, free, q * keeps_sum)
    for a in range(q):
        if movable[a] and rhs[a] - level > noise[a]:
            free[a] = 1.0

    for _ in range(10 + 5 * q):
        size = 0
        for a in range(q):
            if free[a]:
                places[size], move[size], ones[size] = a, rhs[a], 1.0
                size += 1
        _solve_face(gram, places, size, constant, single, move, ones)
        length = 1.0
        for k in range(size):
            if move[k] < 0:
                length = min(length, values[places[k]] / -move[k])
        was_blocked = False
        for k in range(size):
            a = places[k]
            step = move[k] * length
            if move[k] < 0 and values[a] / -move[k] <= length:
                step, free[a], was_blocked = -values[a], 0.0, True
            values[a] = 0.0 if values[a] + step < 0 else values[a] + step
            for b in range(q):
                rhs[b] -= gram[packed(a, b)] * step
        if was_blocked:
            continue
        worst, chosen, level = 0.0, -1, _level(rhs, free, q * keeps_sum)
        for a in range(q):
            if movable[a] and not free[a] and rhs[a] - level > noise[a]:
                excess = (rhs[a] - level - noise[a]) / math.sqrt(gram[packed(a, a)])
                if excess > worst:
                    worst, chosen = excess, a
        if chosen < 0:
            return
        free[chosen] = 1.0


@helper
def _level(rhs: F1, free: F1, group: int) -> float:
    """The multiplier of the sum. NaN if no entry is free, so that none can be freed."""
    total, count = 0.0, 0.0
    for a in range(group):
        total, count = total + rhs[a] * free[a], count + free[a]
    return total / count if group else 0.0


@helper
def _solve_face(
    gram: F1, places: I1, size: int, constant: float, factor: F2, move: F1, ones: F1
) -> None:
    """By Cholesky, from the right-hand side in `move`. A `constant` means that the sum is kept."""
    for a in range(size):
        for b in range(a + 1):
            whole = total = gram[packed(places[a], places[b])] + constant
            for k in range(b):
                total -= factor[a, k] * factor[b, k]
            if b < a:
                factor[a, b] = total * factor[b, b]
            else:  # the reciprocal, or zero for an unknown that depends on the others
                factor[a, a] = 1.0 / math.sqrt(total) if total > PIVOT_FLOOR * whole else 0.0
        for k in range(a):
            move[a] -= factor[a, k] * move[k]
            ones[a] -= factor[a, k] * ones[k]
        move[a] *= factor[a, a]
        ones[a] *= factor[a, a]
    if constant:
        along, length = 0.0, 0.0
        for a in range(size):
            along, length = along + move[a] * ones[a], length + ones[a] * ones[a]
        for a in range(size if length > 0 else 0):
            move[a] -= along / length * ones[a]
    for a in range(size - 1, -1, -1):
        move[a] *= factor[a, a]
        for k in range(a):
            move[k] -= factor[a, k] * move[a]
