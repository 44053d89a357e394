"""One pass over a range of rows, a band of t rows at a time, each band in k tiles of c columns.

All operations of `interface.Backend` share one loop, and so one compilation.
"""

from __future__ import annotations

from typing import NamedTuple

from mltorch_kernels.cpu import active_set, schur, tiles
from mltorch_kernels.cpu.active_set import Scratch
from mltorch_kernels.cpu.schur import Schur
from mltorch_kernels.cpu.signatures import (
    b1,
    b3,
    f1,
    f2,
    f3,
    f4,
    flag,
    i1,
    integer,
    named,
    real,
    span,
)
from mltorch_kernels.cpu.simd import prefer_wide_vectors
from mltorch_kernels.cpu.tiles import Array, Source, Window, helper
from mltorch_kernels.small import REFINEMENTS

ROW_EQUATIONS, SWEEP, BOUNDED_SWEEP, GIVEN_SWEEP, REDUCED_GRAM, HESSIAN, PRODUCT = range(7)
# Threads that share one member's rows all do the second phase, and one of them the others.
LAY_OUT, VISIT, WRITE_OUT = 1, 2, 4


class Job(NamedTuple):
    """Unpadded inputs and outputs, with the members first. Those not needed are empty."""

    task: int
    n_pinned: int
    nonnegative: bool
    keeps_sum: bool
    vectors: Array  # (b, n, q)
    shift: Array  # (b, n)
    direction: Array  # (b, n, r)
    exact: Array  # (b,) bool
    given: Array  # (b, m, q): the coefficients, or a start for them
    movable: Array  # (b or 1, m or 1, q) bool
    inverse: Array  # (b, m, q, q)
    row_vector: Array  # (b, m, q): the coefficients, or b_i
    row_extra: Array  # (b, m, 1) chi², or (b, m, q(q+1)/2) G_i
    energy: Array  # (b,)
    gram: Array  # (b, n, r, r)
    vector: Array  # (b, n, r); or (b, n r, n r), the Hessian


class Columns(NamedTuple):
    """One member's padded inputs with one entry a column."""

    shift: Array  # (k, c)
    vectors: Array  # (k, c, q)
    vectors_t: Array  # (k, q, c)
    products: Array  # (k, c, q(q+1)/2)
    direction: Array  # (k, c, q): its part that moves `vectors`, negated
    direction_t: Array  # (k, r, c)


class Work(NamedTuple):
    """One thread's padded scratch arrays, and its sums over rows."""

    w: Array  # (k, t, c)
    x: Array  # (k, t, c)
    cells: Array  # (3, t, c)
    by_q: Array  # (3 + q, t, q)
    by_r: Array  # (2, t, r)
    gram: Array  # (t, q(q+1)/2)
    z_products: Array  # (t, r(r+1)/2)
    column_gram: Array  # (k, c, r(r+1)/2)
    column_vector: Array  # (k, c, r)
    energy: Array  # (1,)
    scratch: Scratch
    schur: Schur


def run(
    phases: int,
    source: Source,
    job: Job,
    columns: Columns,
    work: Work,
    members: tuple[int, int],
    rows: tuple[int, int],
) -> None:
    """Do the job for a range of members, over a range of rows."""
    q = job.vectors.shape[2]
    r = q - job.n_pinned + (len(job.shift) > 0)
    for member in range(members[0], members[1]):
        if phases & LAY_OUT:
            _lay_out(job, member, columns, q, r)
        if phases & VISIT:
            tiles.clear(work.column_gram.ctypes.data, work.column_gram.size)
            tiles.clear(work.column_vector.ctypes.data, work.column_vector.size)
            tiles.clear(work.scratch.inverse.ctypes.data, work.scratch.inverse.size)
            tiles.clear(work.schur.symmetric.ctypes.data, work.schur.symmetric.size)
            tiles.clear(work.schur.mixed.ctypes.data, work.schur.mixed.size)
            work.energy[0] = 0.0
            t = work.w.shape[1]
            for first in range(rows[0], rows[1], t):
                _visit(source, job, member, columns, work, first, min(t, rows[1] - first), q, r)
        if phases & WRITE_OUT:
            _write_out(job, member, work, r)


@helper
def _lay_out(job: Job, member: int, columns: Columns, q: int, r: int) -> None:
    vectors, c, n_pinned = job.vectors[member], columns.shift.shape[1], job.n_pinned
    for k in range(len(columns.shift)):
        for place in range(min(c, len(vectors) - k * c)):
            j, packed = k * c + place, 0
            columns.shift[k, place] = job.shift[member, j] if len(job.shift) else 0.0
            for a in range(q):
                columns.vectors[k, place, a] = columns.vectors_t[k, a, place] = vectors[j, a]
                for b in range(a + 1):
                    columns.products[k, place, packed] = vectors[j, a] * vectors[j, b]
                    packed += 1
            for a in range(r if job.task == PRODUCT else 0):
                columns.direction_t[k, a, place] = job.direction[member, j, a]
                if n_pinned + a < q:
                    columns.direction[k, place, n_pinned + a] = -job.direction[member, j, a]


@helper
def _write_out(job: Job, member: int, work: Work, r: int) -> None:
    if job.task == HESSIAN:
        schur.write_out(work.schur, r, job.exact[member], job.vector[member])
        return
    n, c = job.vectors.shape[1], work.w.shape[2]
    if len(job.energy):
        job.energy[member] = work.energy[0]
    for k in range(len(work.w)):
        for place in range(min(c, n - k * c)):
            j, packed = k * c + place, 0
            for a in range(r if len(job.vector) else 0):
                job.vector[member, j, a] = work.column_vector[k, place, a]
            for a in range(r if len(job.gram) else 0):
                for b in range(a + 1):
                    value = work.column_gram[k, place, packed]
                    job.gram[member, j, a, b] = job.gram[member, j, b, a] = value
                    packed += 1


@helper
def _visit(
    source: Source,
    job: Job,
    member: int,
    columns: Columns,
    work: Work,
    first: int,
    count: int,
    q: int,
    r: int,
) -> None:
    """One band of rows."""
    prefer_wide_vectors()
    task, n_pinned, n = job.task, job.n_pinned, job.vectors.shape[1]
    rank, (n_tiles, t, c) = q - n_pinned, work.w.shape
    fitted, change = work.cells[0], work.cells[1]
    rhs, coefficients, response = work.by_q[0], work.by_q[1], work.by_q[2]
    z, z_response = work.by_r[0], work.by_r[1]
    inverse, spare = work.scratch.inverse, work.scratch.factor
    # Numba compiles a function anew for each literal argument, so these are computed.
    yes, no, zero = t > 0, t < 0, t - t
    factors = task != GIVEN_SWEEP and len(job.inverse) == 0
    exact = task >= HESSIAN and job.exact[member]
    if task > SWEEP:
        tiles.copy(job.given[member, first:], coefficients, count, zero, q)
        tiles.regressors(coefficients, n_pinned, rank, r, z)

    # First visit: read the data and build the rows' equations.
    for k in range(n_tiles):
        kept = zero if task == ROW_EQUATIONS else k
        w, x, vectors = work.w[kept], work.x[kept], columns.vectors[k]
        window = Window(member, first, k * c, count, min(c, n - k * c))
        tiles.load(source, window, columns.shift[k], w, x, fitted, work.cells[1:])
        if factors:
            tiles.product(work.gram, w, columns.products[k], c, no, k > 0)
        if task == PRODUCT:
            tiles.product(fitted, z, columns.direction_t[k], r, no, no)
            tiles.weigh(w, fitted)
            tiles.product(work.column_vector[k], fitted, z, count, yes, yes)
        if task <= BOUNDED_SWEEP or task == PRODUCT:
            tiles.product(rhs, fitted, vectors, c, no, k > 0)
        if exact:
            tiles.product(fitted, coefficients, columns.vectors_t[k], q, no, no)
            tiles.weigh_residual(w, x, columns.shift[k], fitted, response)
            if task == PRODUCT:
                tiles.product(rhs, x, columns.direction[k], c, no, yes)
    if task == ROW_EQUATIONS:
        tiles.copy(rhs, job.row_vector[member, first:], count, zero, q)
        tiles.copy(work.gram, job.row_extra[member, first:], count, zero, job.row_extra.shape[2])
        return

    # Solve them.
    needs_refinement = no
    if task == BOUNDED_SWEEP:
        _solve_bounded(job, member, work, first, count, q)
    elif factors:
        needs_refinement = tiles.invert_factors(work.gram, spare, inverse)
    elif len(job.inverse):
        tiles.take_factors(job.inverse[member, first:], count, inverse)
    if task == SWEEP:
        tiles.solve(inverse, rhs, coefficients, spare)
        for _ in range(REFINEMENTS * needs_refinement):
            for k in range(n_tiles):
                tiles.product(fitted, coefficients, columns.vectors_t[k], q, no, no)
                tiles.copy(work.x[k], change, t, zero, c)
                tiles.weigh_residual(work.w[k], change, columns.shift[k], fitted, response)
                tiles.product(rhs, change, columns.vectors[k], c, no, k > 0)
            tiles.solve(inverse, rhs, response, spare)
            for i in range(t):
                for a in range(q):
                    coefficients[i, a] += response[i, a]
    if task <= BOUNDED_SWEEP:
        tiles.copy(coefficients, job.row_vector[member, first:], count, zero, q)
        tiles.regressors(coefficients, n_pinned, rank, r, z)

    # Second visit, from cache: add to the columns' sums.
    if task != PRODUCT:
        tiles.pack_products(z, r, work.z_products)
    if task <= GIVEN_SWEEP:
        for i in range(t):
            response[i, 0] = 0.0
        for k in range(n_tiles):
            tiles.product(fitted, coefficients, columns.vectors_t[k], q, no, no)
            shift = columns.shift[k]
            work.energy[0] += tiles.weigh_residual(work.w[k], work.x[k], shift, fitted, response)
            tiles.product(work.column_gram[k], work.w[k], work.z_products, count, yes, yes)
            tiles.product(work.column_vector[k], work.x[k], z, count, yes, yes)
        tiles.copy(response, job.row_extra[member, first:], count, zero, job.row_extra.shape[2])
    elif task == PRODUCT:
        tiles.solve(inverse, rhs, response, spare)
        tiles.copy(response, z_response, t, n_pinned, rank)
        for i in range(t):
            for a in range(q):
                response[i, a] = -response[i, a]
        for k in range(n_tiles):
            tiles.product(fitted, response, columns.vectors_t[k], q, no, no)
            tiles.weigh(work.w[k], fitted)
            tiles.product(work.column_vector[k], fitted, z, count, yes, yes)
            if exact:
                tiles.product(work.column_vector[k], work.x[k], z_response, count, yes, yes)
    else:
        for a in range(q):
            for b in range(q):
                for i in range(t):
                    work.by_q[3 + a, i, b] = inverse[a, b, i]
        for k in range(n_tiles):
            for a in range(q):
                whitened = work.schur.whitened[a] if task == HESSIAN else fitted
                depth = a + 1 if factors else q
                tiles.product(whitened, work.by_q[3 + a], columns.vectors_t[k], depth, no, no)
                if task == REDUCED_GRAM:
                    tiles.spend_leverage(work.w[k], fitted, change, a == 0, a == q - 1)
            if task == REDUCED_GRAM:
                tiles.product(work.column_gram[k], change, work.z_products, count, yes, yes)
        if task == HESSIAN:
            w, x = work.w[0], work.x
            schur.add_band(work.schur, w, x, z, work.z_products, inverse, count, r, n_pinned, exact)


@helper
def _solve_bounded(job: Job, member: int, work: Work, first: int, count: int, q: int) -> None:
    rhs, values, movable = work.by_q[0], work.by_q[1], job.movable
    for i in range(count):
        packed = 0
        for a in range(q):
            for b in range(a):
                rhs[i, a] -= work.gram[i, packed] * values[i, b]
                rhs[i, b] -= work.gram[i, packed] * values[i, a]
                packed += 1
            rhs[i, a] -= work.gram[i, packed] * values[i, a]
            packed += 1
            work.scratch.movable[i, a] = (
                len(movable) == 0
                or movable[member % len(movable), (first + i) % movable.shape[1], a]
            )
    active_set.minimise_band(
        work.gram, rhs, values, count, job.nonnegative, job.keeps_sum, work.scratch
    )


_STRIDED = named(tiles.Strided, *[integer] * 6)
SOURCE = named(Source, _STRIDED, _STRIDED, real, real, i1, f2, f1)
JOB = named(Job, integer, integer, flag, flag, f3, f2, f3, b1, f3, b3, f4, f3, f3, f1, f4, f3)
COLUMNS = named(Columns, f2, *[f3] * 5)
_SCRATCH = named(Scratch, f2, f2, f2, f3, f3, f2, i1)
_SCHUR = named(Schur, f3, f2, f2, f3, f3, f2)
WORK = named(Work, *[f3] * 5, f2, f2, f3, f3, f1, _SCRATCH, _SCHUR)
SIGNATURES = {run: (integer, SOURCE, JOB, COLUMNS, WORK, span, span)}
OPTIONS = {"_nrt": False}  # a pass allocates nothing, so it need not count references
