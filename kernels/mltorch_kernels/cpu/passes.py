"""One pass over a range of rows, a band of t rows at a time, each band in k tiles of c columns.

The four operations of `interface.Backend` share one loop, and so one compilation.
"""

from __future__ import annotations

from typing import NamedTuple

from mltorch_kernels.cpu import tiles
from mltorch_kernels.cpu.simd import prefer_wide_vectors
from mltorch_kernels.cpu.tiles import Array, Source, Window
from mltorch_kernels.small import REFINEMENTS

ROW_EQUATIONS, SWEEP, GIVEN_SWEEP, REDUCED_GRAM, GAUSS_NEWTON, NEWTON = range(6)


class Columns(NamedTuple):
    """Padded inputs with one entry a column, which all threads read."""

    q: int
    r: int
    n_pinned: int
    shift: Array  # (k, c)
    vectors: Array  # (k, c, q)
    vectors_t: Array  # (k, q, c)
    products: Array  # (k, c, q(q+1)/2)
    direction: Array  # (k, c, q): its part that moves `vectors`, negated
    direction_t: Array  # (k, r, c)


class PerRow(NamedTuple):
    """Unpadded inputs and outputs with one entry a row. Each thread touches its own rows."""

    vector: Array  # (m, q): the coefficients, or b
    extra: Array  # (m, 1) chi², or (m, q(q+1)/2) G
    inverse: Array  # (m, q, q), or empty if the factors are to be computed


class Work(NamedTuple):
    """One thread's padded scratch arrays, and its sums over rows."""

    w: Array  # (k, t, c)
    x: Array  # (k, t, c)
    cells: Array  # (3, t, c)
    by_q: Array  # (3 + q, t, q)
    by_r: Array  # (2, t, r)
    factor: Array  # (q + 1, q, t)
    inverse: Array  # (q, q, t)
    gram: Array  # (t, q(q+1)/2)
    z_products: Array  # (t, r(r+1)/2)
    column_gram: Array  # (k, c, r(r+1)/2)
    column_vector: Array  # (k, c, r)


def run(
    task: int, source: Source, columns: Columns, rows: PerRow, work: Work, start: int, stop: int
) -> float:
    """Do `task` on rows `start` to `stop`. A sweep returns their Σ w x²."""
    prefer_wide_vectors()
    q, r, n_pinned, n = columns.q, columns.r, columns.n_pinned, len(source.kept_columns)
    rank = q - n_pinned
    n_tiles, t, c = work.w.shape
    fitted, change = work.cells[0], work.cells[1]
    rhs, coefficients, response = work.by_q[0], work.by_q[1], work.by_q[2]
    z, z_response, inverse = work.by_r[0], work.by_r[1], work.inverse
    # Numba compiles a function anew for each literal argument, so these are computed.
    yes, no, zero = t > 0, t < 0, t - t
    energy, factors = 0.0, task != GIVEN_SWEEP and len(rows.inverse) == 0
    for first in range(start, stop, t):
        count = min(t, stop - first)
        vector, extra = rows.vector[first:], rows.extra[first:]
        if task > SWEEP:
            tiles.copy(vector, coefficients, count, zero, q)
            tiles.regressors(coefficients, n_pinned, rank, r, z)

        # First visit: read the data and build the rows' equations.
        for k in range(n_tiles):
            kept = zero if task == ROW_EQUATIONS else k
            w, x, vectors = work.w[kept], work.x[kept], columns.vectors[k]
            window = Window(first, k * c, count, min(c, n - k * c))
            tiles.load(source, window, columns.shift[k], w, x, fitted, work.cells[1:])
            if factors:
                tiles.product(work.gram, w, columns.products[k], c, no, k > 0)
            if task >= GAUSS_NEWTON:
                tiles.product(fitted, z, columns.direction_t[k], r, no, no)
                tiles.weigh(w, fitted)
                tiles.product(work.column_vector[k], fitted, z, count, yes, yes)
            if task != GIVEN_SWEEP and task != REDUCED_GRAM:
                tiles.product(rhs, fitted, vectors, c, no, k > 0)
            if task == NEWTON:
                tiles.product(fitted, coefficients, columns.vectors_t[k], q, no, no)
                tiles.pull(w, x, columns.shift[k], fitted, response)
                tiles.product(rhs, x, columns.direction[k], c, no, yes)
        if task == ROW_EQUATIONS:
            tiles.copy(rhs, vector, count, zero, q)
            tiles.copy(work.gram, extra, count, zero, extra.shape[1])
            continue

        # Solve them. Second visit, from cache: add to the columns' sums.
        needs_refinement = factors and tiles.invert_factors(work.gram, work.factor, inverse)
        if len(rows.inverse):
            tiles.take_factors(rows.inverse[first:], count, inverse)
        if task == SWEEP:
            tiles.solve(inverse, rhs, coefficients, work.factor)
            for _ in range(REFINEMENTS * needs_refinement):
                for k in range(n_tiles):
                    tiles.product(fitted, coefficients, columns.vectors_t[k], q, no, no)
                    tiles.copy(work.x[k], change, t, zero, c)
                    tiles.pull(work.w[k], change, columns.shift[k], fitted, response)
                    tiles.product(rhs, change, columns.vectors[k], c, no, k > 0)
                tiles.solve(inverse, rhs, response, work.factor)
                for i in range(t):
                    for a in range(q):
                        coefficients[i, a] += response[i, a]
            tiles.copy(coefficients, vector, count, zero, q)
            tiles.regressors(coefficients, n_pinned, rank, r, z)
        if task <= GIVEN_SWEEP:
            tiles.pack_products(z, r, work.z_products)
            for i in range(t):
                response[i, 0] = 0.0
            for k in range(n_tiles):
                tiles.product(fitted, coefficients, columns.vectors_t[k], q, no, no)
                energy += tiles.pull(work.w[k], work.x[k], columns.shift[k], fitted, response)
                tiles.product(work.column_gram[k], work.w[k], work.z_products, count, yes, yes)
                tiles.product(work.column_vector[k], work.x[k], z, count, yes, yes)
            tiles.copy(response, extra, count, zero, extra.shape[1])
        elif task == REDUCED_GRAM:
            tiles.pack_products(z, r, work.z_products)
            for a in range(q):
                for b in range(q):
                    for i in range(t):
                        work.by_q[3 + a, i, b] = inverse[a, b, i]
            for k in range(n_tiles):
                for a in range(q):
                    depth = a + 1 if factors else q
                    tiles.product(fitted, work.by_q[3 + a], columns.vectors_t[k], depth, no, no)
                    tiles.spend_leverage(work.w[k], fitted, change, a == 0, a == q - 1)
                tiles.product(work.column_gram[k], change, work.z_products, count, yes, yes)
        else:
            tiles.solve(inverse, rhs, response, work.factor)
            tiles.copy(response, z_response, t, n_pinned, rank)
            for i in range(t):
                for a in range(q):
                    response[i, a] = -response[i, a]
            for k in range(n_tiles):
                tiles.product(fitted, response, columns.vectors_t[k], q, no, no)
                tiles.weigh(work.w[k], fitted)
                tiles.product(work.column_vector[k], fitted, z, count, yes, yes)
                if task == NEWTON:
                    tiles.product(work.column_vector[k], work.x[k], z_response, count, yes, yes)
    return energy
