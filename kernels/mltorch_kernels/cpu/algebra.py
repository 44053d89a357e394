"""The kernels on small matrices, for a batch. `forms` lays their arguments out.

The first axis runs over the members. An input with one of them, or one row, is repeated.
"""

from __future__ import annotations

from mltorch_kernels.cpu import anderson, gauges, khatri_rao, systems
from mltorch_kernels.cpu.grids import Array, at, grid, matrix
from mltorch_kernels.cpu.khatri_rao import Factors
from mltorch_kernels.cpu.lanes import LANES
from mltorch_kernels.cpu.products import copy, triangle
from mltorch_kernels.cpu.signatures import b1, b2, b3, f1, f2, f3, f4, flag, i1, integer
from mltorch_kernels.cpu.systems import Systems


def inverse_factor(gram: Array, free: Array, own: Systems, spare: Array, out: Array) -> None:
    """`gram` and `out` are (k, q, q), `free` (k, q) or empty, and `spare` (q, q, 8)."""
    matrices, is_free, inverse, result = grid(gram), grid(free), grid(spare), grid(out)
    for first in range(0, len(out), LANES):
        count = min(LANES, len(out) - first)
        for a in range(own.order):
            for i in range(count):
                own.free[a, i] = not is_free.exists or is_free[first + i, a]
                for b in range(a + 1):
                    own.gram[triangle(a) + b, i] = matrices[first + i, a, b]
        systems.factorise(own, 0, True)
        systems.invert(own, 0, inverse)
        for i in range(count):
            for a in range(own.order):
                for b in range(own.order):
                    result[first + i, a, b] = inverse[a, b, i]


def minimise_bounded(
    values: Array,
    gram: Array,
    rhs: Array,
    movable: Array,
    nonnegative: bool,
    keeps_sum: bool,
    own: Systems,
) -> None:
    """In place of the `values`, (b, k, q)."""
    (n_members, k, q), solved = values.shape, matrix(grid(values)[0, 0], values.shape[2])
    matrices, sides, may_move = grid(gram), grid(rhs), grid(movable)
    for first in range(0, n_members * k, LANES):
        count = min(LANES, n_members * k - first)
        for i in range(count):
            member, row = (first + i) // k, (first + i) % k
            for a in range(q):
                own.rhs[a, i], own.values[a, i] = sides[member, row, a], solved[first + i, a]
                own.movable[a, i] = not may_move.exists or may_move[member, row, a]
                for b in range(a + 1):
                    own.gram[triangle(a) + b, i] = matrices[member, row, a, b]
        systems.minimise(own, count, nonnegative, keeps_sum)
        for i in range(count):
            for a in range(q):
                solved[first + i, a] = own.values[a, i]


def cp_als_step(
    factors: Factors,
    parameters: Array,
    gram: Array,
    rhs: Array,
    movable: Array,
    kinds: Array,
    spare: Array,
    out: Array,
    predicted: Array,
) -> None:
    """`spare` is (n, width), and `out` has the images and then the diagonals."""
    sums, results = grid(spare), grid(out)
    for k in range(len(parameters)):
        khatri_rao.pack_gram(grid(gram)[k], factors.n, factors.r, sums)
        for j in range(factors.n):
            copy(at(sums[j], factors.split), grid(rhs)[k, j], factors.r)
        old, may_move = grid(parameters)[k], grid(movable)[k]
        grid(predicted)[k] = khatri_rao.als_step(
            factors, sums, old, may_move, grid(kinds), results[0, k], results[1, k]
        )


def weighted_qr(vectors: Array, weight: Array, triangles: Array, spare: Array) -> bool:
    """In place. False if a member has fewer weighted rows than vectors."""
    n_members, n, r = vectors.shape
    for k in range(n_members):
        if not gauges.weighted_qr(
            grid(vectors)[k], grid(weight)[k], n, r, grid(triangles)[k], grid(spare)
        ):
            return False
    return True


def orthonormalise(
    parameters: Array,
    weights: Array,
    moments: Array,
    rank: int,
    vectors: Array,
    small: Array,
    spare: Array,
) -> bool:
    """In place. `vectors`, (n, q), and the arrays after it are scratch."""
    (n_members, n, r), q = parameters.shape, vectors.shape[1]
    for k in range(n_members):
        own, shape = (
            (grid(parameters)[k], grid(weights)[k], grid(moments)[k]),
            (n, rank, q - rank, r - rank),
        )
        if not gauges.orthonormalise(
            own[0], own[1], own[2], shape, grid(vectors), grid(small), grid(spare)
        ):
            return False
    return True


def unit_columns(parameters: Array, weights: Array, starts: Array, scalable: Array) -> None:
    count, r = scalable.shape
    for k in range(len(parameters)):
        gauges.unit_columns(
            grid(parameters)[k], grid(weights)[k], grid(starts), grid(scalable), count, r
        )


def extrapolate(
    memory: Array,
    count: int,
    image: Array,
    point: Array,
    metric: Array,
    momentum: bool,
    own: Systems,
    out: Array,
    is_mixed: Array,
) -> None:
    """The iterates are flat. `metric` may be empty."""
    for k in range(len(image)):
        iterates = grid(image)[k], grid(point)[k], grid(metric)[k]
        is_mixed[k] = anderson.extrapolate(
            grid(memory)[k], count, iterates, image.shape[1], momentum, own, grid(out)[k]
        )


SIGNATURES = {
    inverse_factor: (f3, b2, Systems.kind, f3, f3),
    minimise_bounded: (f3, f4, f3, b3, flag, flag, Systems.kind),
    cp_als_step: (Factors.kind, f3, f4, f3, b3, b2, f2, f4, f1),
    weighted_qr: (f3, f2, f3, f2),
    orthonormalise: (f3, f2, f3, integer, f2, f2, f2),
    unit_columns: (f3, f2, i1, b2),
    extrapolate: (f4, integer, f2, f2, f2, flag, Systems.kind, f2, b1),
}
OPTIONS = {"_nrt": False}
