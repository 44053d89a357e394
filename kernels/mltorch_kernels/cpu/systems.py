"""Many small normal equations, free or bounded, solved eight at a time with one in each lane."""

from __future__ import annotations

import numpy as np

from mltorch_kernels.cpu.active_set import PIVOT_FLOOR, minimise_row
from mltorch_kernels.cpu.grids import F1, F2, F3, I1, helper
from mltorch_kernels.cpu.lanes import LANES, bits, lanes, sqrt, where
from mltorch_kernels.cpu.products import triangle
from mltorch_kernels.cpu.records import Record, zeros
from mltorch_kernels.small import REFINE_ABOVE

# Exchanges of block pivoting. It may cycle, but a warm start seldom needs more than three.
_MOST_EXCHANGES = 6


class Systems(Record):
    """For t systems of q unknowns. The systems are the last axis, and a group is eight of them."""

    order: int
    gram: F2  # (q(q+1)/2, t)
    factor: F2  # likewise: the Cholesky factor, with the reciprocals on its diagonal
    rhs: F2  # (q, t), and so are the next five
    values: F2
    movable: F2  # ones and zeros
    free: F2
    move: F2
    drop: F2
    one_gram: F1  # the rest is for one system by itself
    one: F2
    places: I1

    @staticmethod
    def of(q: int, t: int) -> Systems:
        (gram, factor), vectors = zeros(2, triangle(q), t), zeros(6, q, t)
        named = dict(
            zip(("rhs", "values", "movable", "free", "move", "drop"), vectors, strict=True)
        )
        single = {"one_gram": np.empty(triangle(q)), "one": np.empty((q + 7, q))}
        return Systems(
            order=q, gram=gram, factor=factor, places=np.empty(q, np.int64), **named, **single
        )


@helper
def factorise(systems: Systems, v: int, only_free: bool) -> bool:
    """Factor group v, and say whether any of its solutions calls for refinement.

    An unknown that depends on those before it, or is not free, gets a zero on the diagonal.
    """
    gram, factor, free = systems.gram.lanes, systems.factor.lanes, systems.free.lanes
    doubtful, row = 0, 0
    for a in range(systems.order):
        pivot, other = gram[row + a, v], 0
        for b in range(a):
            entry = gram[row + b, v]
            for k in range(b):
                entry -= factor[row + k, v] * factor[other + k, v]
            entry *= factor[other + b, v]
            factor[row + b, v] = entry
            pivot -= entry * entry
            other += b + 1
        is_kept = pivot > PIVOT_FLOOR * gram[row + a, v]
        if only_free:
            is_kept = is_kept & (free[a, v] > 0.0)
        factor[row + a, v] = where(is_kept, 1.0 / sqrt(pivot), 0.0)
        doubtful |= bits(is_kept & (gram[row + a, v] > REFINE_ABOVE * pivot))
        row += a + 1
    return doubtful != 0


@helper
def solve(systems: Systems, v: int, sides: F2) -> None:
    """Overwrite the right-hand `sides`, (q, t), of a group that is factored."""
    factor, x, q, row = systems.factor.lanes, sides.lanes, systems.order, 0
    for a in range(q):
        entry = x[a, v]
        for k in range(a):
            entry -= factor[row + k, v] * x[k, v]
        x[a, v] = entry * factor[row + a, v]
        row += a + 1
    for back in range(q):
        a = q - 1 - back
        row -= a + 1
        entry = x[a, v] = x[a, v] * factor[row + a, v]
        for k in range(a):
            x[k, v] -= factor[row + k, v] * entry


@helper
def invert(systems: Systems, v: int, out: F3) -> None:
    """`small.inverse_factor`, (q, q, t), of a group that is factored."""
    factor, inverse, q = systems.factor.lanes, out.lanes, systems.order
    for a in range(q):
        row = triangle(a)
        for b in range(q):
            entry = lanes(a == b)
            for k in range(b, a):
                entry -= factor[row + k, v] * inverse[k, b, v]
            inverse[a, b, v] = entry * factor[row + a, v]


@helper
def subtract_product(systems: Systems, v: int, out: F2, given: F2, vector: F2) -> None:
    """``out = given - gram @ vector`` for a group."""
    gram, x, q = systems.gram.lanes, vector.lanes, systems.order
    for a in range(q):
        entry, place = given.lanes[a, v], triangle(a)
        for b in range(a):
            entry -= gram[place + b, v] * x[b, v]
        place += a
        for b in range(a, q):
            entry -= gram[place, v] * x[b, v]
            place += b + 1
        out.lanes[a, v] = entry


@helper
def minimise(systems: Systems, count: int, nonnegative: bool, keeps_sum: bool) -> None:
    """`bounded.minimise_bounded` of the first `count` systems, in place of their values."""
    for v in range((count + LANES - 1) // LANES):
        minimise_group(systems, v, count, nonnegative, keeps_sum)


@helper
def minimise_group(
    systems: Systems, v: int, count: int, nonnegative: bool, keeps_sum: bool
) -> None:
    is_alone = keeps_sum or (nonnegative and count == 1)
    unsolved = -1 if is_alone else _pivot_blocks(systems, v, nonnegative)
    for lane in range(min(LANES, count - v * LANES) if unsolved else 0):
        if unsolved >> lane & 1:
            _minimise_alone(systems, v * LANES + lane, keeps_sum)


@helper
def _pivot_blocks(systems: Systems, v: int, nonnegative: bool) -> int:
    """Block principal pivoting (Júdice and Pires 1994), from the support of the values.

    It returns a bit for each system that it has not solved, whose values stay as they were.
    """
    values, movable, free = systems.values.lanes, systems.movable.lanes, systems.free.lanes
    move, drop, q = systems.move.lanes, systems.drop.lanes, systems.order
    for a in range(q):
        free[a, v] = where(values[a, v] > 0.0, movable[a, v], 0.0) if nonnegative else movable[a, v]
        move[a, v], drop[a, v] = systems.rhs.lanes[a, v], 0.0
    wrong = lanes(0.0)
    for exchange in range(_MOST_EXCHANGES):
        if exchange:
            for a in range(q):
                drop[a, v] = (free[a, v] - movable[a, v]) * values[a, v]
            subtract_product(systems, v, systems.move, systems.rhs, systems.drop)
        factorise(systems, v, True)
        solve(systems, v, systems.move)
        if not nonnegative:
            break
        for a in range(q):
            move[a, v] += drop[a, v]
        subtract_product(systems, v, systems.drop, systems.rhs, systems.move)  # the multipliers
        wrong = lanes(0.0)
        for a in range(q):
            excess = where(free[a, v] > 0.0, 0.0 - (values[a, v] + move[a, v]), drop[a, v])
            flips = where(excess > 0.0, movable[a, v], 0.0)
            free[a, v] = where(flips > 0.0, 1.0 - free[a, v], free[a, v])
            wrong += flips
        if not bits(wrong > 0.0):
            break
    for a in range(q):
        values[a, v] += where(wrong > 0.0, 0.0, move[a, v])
    return bits(wrong > 0.0)


@helper
def _minimise_alone(systems: Systems, i: int, keeps_sum: bool) -> None:
    q, one = systems.order, systems.one
    rhs, values, movable = one[q + 4], one[q + 5], one[q + 6]
    for k in range(triangle(q)):
        systems.one_gram[k] = systems.gram[k, i]
    for a in range(q):
        rhs[a], values[a], movable[a] = (
            systems.rhs[a, i],
            systems.values[a, i],
            systems.movable[a, i],
        )
    minimise_row(systems.one_gram, rhs, values, movable, keeps_sum, q, one, systems.places)
    for a in range(q):
        systems.values[a, i] = values[a]
