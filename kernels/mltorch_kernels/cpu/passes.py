"""The passes of `interface.Backend` over a range of rows, but for the Hessian.

Each band is visited twice, in tiles of columns: to build its rows' equations and, once they are
solved, from cache, to add to the columns' sums.
"""

from __future__ import annotations

from mltorch_kernels.cpu import bands, reweighting, systems
from mltorch_kernels.cpu.bands import Source
from mltorch_kernels.cpu.grids import F2, F3, F4, at, helper, matrix
from mltorch_kernels.cpu.jobs import (
    BOUNDED_SWEEP,
    GIVEN_SWEEP,
    LAY_OUT,
    PRODUCT,
    REDUCED_GRAM,
    ROW_EQUATIONS,
    ROW_INVERSES,
    STORE,
    SWEEP,
    VISIT,
    WRITE_OUT,
    Job,
    Work,
)
from mltorch_kernels.cpu.lanes import LANES, lanes, total, where
from mltorch_kernels.cpu.products import (
    copy,
    fill,
    pack_products,
    product,
    transpose,
    transposed_product,
    triangle,
)
from mltorch_kernels.cpu.signatures import integer, span
from mltorch_kernels.cpu.systems import Systems
from mltorch_kernels.small import REFINEMENTS


def run(
    phases: int,
    source: Source,
    job: Job,
    work: Work,
    members: tuple[int, int],
    rows: tuple[int, int],
) -> None:
    """Do the job for a range of members, over a range of rows that starts with a band."""
    for member in range(members[0], members[1]):
        if phases & LAY_OUT:
            lay_out(job, member, work, source.n)
        if phases & VISIT and job.task == STORE:
            for band in range((source.m + source.t - 1) // source.t):
                w = source.stored[member, band]
                bands.read(source, member, band * source.t, w, at(w, source.n), work.row_chi2)
        elif phases & VISIT and job.task >= ROW_INVERSES:
            differentiate(source, job, member, work, rows)
        elif phases & VISIT:
            sweep(source, job, member, work, rows)
        if phases & WRITE_OUT:
            if job.energy.exists:
                job.energy[member] = work.totals[1]
            write_out(work, source.n, job.gram, job.vector, member)


@helper
def lay_out(job: Job, member: int, work: Work, n: int) -> None:
    q, r, vectors = work.q, work.r, job.vectors[member]
    if job.task != GIVEN_SWEEP and not job.inverse.exists:
        for j in range(n):
            pack_products(work.columns[j], vectors[j], q)
    for j in range(n if job.task == PRODUCT else 0):
        out = at(work.columns[j], triangle(q))
        for a in range(r):
            out[a] = job.direction[member, j, a]
        for a in range(q):
            out[r + a] = vectors[j, a]


@helper
def write_out(work: Work, n: int, gram: F4, vector: F3, member: int) -> None:
    for j in range(n):
        sums, k = work.sums[j], 0
        for a in range(work.r if vector.exists else 0):
            vector[member, j, a] = sums[work.split + a]
        for a in range(work.r if gram.exists else 0):
            for b in range(a + 1):
                gram[member, j, a, b] = gram[member, j, b, a] = sums[k + b]
            k += a + 1


@helper
def sweep(source: Source, job: Job, member: int, work: Work, rows: tuple[int, int]) -> None:
    """Any of the sweeps, or only the rows' equations."""
    own, q, n, task = work.systems, work.q, source.n, job.task
    fill(work.sums[0], 0.0, n * work.width)
    fill(work.totals, 0.0, 2)
    for first in range(rows[0], rows[1], source.t):
        count = min(source.t, rows[1] - first)
        n_groups = (count + LANES - 1) // LANES
        if source.loss.exists and task != ROW_EQUATIONS:
            _sweep_under_loss(source, job, member, work, first, count)
            continue
        w, x = working_band(source, job, member, work, first, count)
        if task != GIVEN_SWEEP:
            _row_equations(job, member, work, w, x, n, n_groups, False)
        if task == ROW_EQUATIONS:
            transpose(at(job.row_vector[member], first), own.rhs, q, count)
            transpose(at(job.row_extra[member], first), own.gram, triangle(q), count)
            continue

        if task == SWEEP:
            needs_refinement = False
            for v in range(n_groups):
                needs_refinement |= systems.factorise(own, v, False)
                systems.solve(own, v, own.rhs)
            copy(own.values[0], own.rhs[0], q * source.t)
            for _ in range(REFINEMENTS * needs_refinement):
                _row_equations(job, member, work, w, x, n, n_groups, True)
                for v in range(n_groups):
                    systems.solve(own, v, own.rhs)
                    for a in range(q):
                        own.values.lanes[a, v] += own.rhs.lanes[a, v]
        else:
            take_given(job, member, work, first, count)
        if task == BOUNDED_SWEEP:
            _take_movable(job, member, own, first, count)
            for v in range(n_groups):
                systems.subtract_product(own, v, own.rhs, own.rhs, own.values)
            systems.minimise(own, count, job.nonnegative, job.keeps_sum)
        if task != GIVEN_SWEEP:
            transpose(at(job.row_vector[member], first), own.values, q, count)

        regressors(work, count, True)
        fill(work.row_chi2, 0.0, source.t)
        for j in range(0, n, work.c):
            height, tile, sums = min(work.c, n - j), work.tiles[0], at(work.sums, j)
            work.totals[1] += weigh_residual(job, member, work, w, x, j, height, n_groups, tile)
            add_equations(work, sums, at(w, j), tile, height, count)
        _add_chi2(job, member, work, first, count)


@helper
def _sweep_under_loss(
    source: Source, job: Job, member: int, work: Work, first: int, count: int
) -> None:
    take_given(job, member, work, first, count)
    _take_movable(job, member, work.systems, first, count)
    work.totals[1] += reweighting.solve_band(source, job, member, work, first, count)
    if job.task != GIVEN_SWEEP:
        transpose(at(job.row_vector[member], first), work.systems.values, work.q, count)
    regressors(work, count, True)
    for j in range(0, source.n, work.c):
        height = min(work.c, source.n - j)
        add_equations(work, at(work.sums, j), at(work.w, j), at(work.x, j), height, count)
    _add_chi2(job, member, work, first, count)


@helper
def _add_chi2(job: Job, member: int, work: Work, first: int, count: int) -> None:
    for i in range(count):
        work.totals[0] += work.row_chi2[i]
        if job.row_extra.exists:
            job.row_extra[member, first + i, 0] = work.row_chi2[i]


@helper
def working_band(
    source: Source, job: Job, member: int, work: Work, first: int, count: int
) -> tuple[F2, F2]:
    """Weights and values. Under a loss they are the working ones, at the given coefficients."""
    if not source.loss.exists:
        return bands.fetch(source, member, first, work.w, work.x, work.row_chi2)
    take_given(job, member, work, first, count)
    reweighting.working(source, job, member, work, first, count, job.task == REDUCED_GRAM)
    return work.w, work.x


@helper
def add_equations(work: Work, sums: F2, w: F2, weighted: F2, height: int, count: int) -> None:
    z, split = work.z_rows[0], work.split
    product(sums, w, z, (height, split, count), True)
    product(at(sums, (0, split)), weighted, at(z, (0, split)), (height, work.r, count), True)


@helper
def _row_equations(
    job: Job, member: int, work: Work, w: F2, x: F2, n: int, n_groups: int, of_residual: bool
) -> None:
    """With `of_residual`, only the right-hand sides, for what the present values leave."""
    own, tile, t = work.systems, work.tiles[0], n_groups * LANES
    for first in range(0, n, work.c):
        height = min(work.c, n - first)
        if of_residual:
            weigh_residual(job, member, work, w, x, first, height, n_groups, tile)
        else:
            size = triangle(work.q), t, height
            transposed_product(own.gram, at(work.columns, first), at(w, first), size, first > 0)
            for j in range(height):
                shift = job.shift[member, first + j] if job.shift.exists else 0.0
                weights, values, out = w.lanes[first + j], x.lanes[first + j], tile.lanes[j]
                for v in range(n_groups):
                    out[v] = weights[v] * (values[v] - shift)
        vectors = at(job.vectors[member], first)
        transposed_product(own.rhs, vectors, tile, (work.q, t, height), first > 0)


@helper
def take_given(job: Job, member: int, work: Work, first: int, count: int) -> None:
    values = work.systems.values
    for a in range(work.q):
        values.lanes[a, (count - 1) // LANES] = 0.0
    transpose(values, at(job.given[member], first), count, work.q)


@helper
def _take_movable(job: Job, member: int, own: Systems, first: int, count: int) -> None:
    for a in range(own.order):
        fill(own.movable[a], 1.0, (count + LANES - 1) // LANES * LANES)
        for i in range(count if job.movable.exists else 0):
            own.movable[a, i] = job.movable[member, first + i, a]


@helper
def regressors(work: Work, count: int, with_products: bool) -> None:
    """`Basis.regressors` of the rows' values."""
    values, rank, split = work.systems.values, work.q - work.n_pinned, work.split
    for a in range(work.r):
        for v in range((count + LANES - 1) // LANES):
            work.z.lanes[a, v] = values.lanes[work.n_pinned + a, v] if a < rank else lanes(1.0)
    transpose(at(work.z_rows[0], (0, split)), work.z, work.r, count)
    for i in range(count if with_products else 0):
        pack_products(work.z_rows[0, i], at(work.z_rows[0, i], split), work.r)


@helper
def weigh_residual(
    job: Job, member: int, work: Work, w: F2, x: F2, first: int, height: int, n_groups: int, out: F2
) -> float:
    """A tile's weighted residual. It adds to each row's chi², and returns Σ w x²."""
    fitted, size = work.tiles[1], (height, n_groups * LANES, work.q)
    product(fitted, at(job.vectors[member], first), work.systems.values, size, False)
    energy, has_shift = lanes(0.0), job.shift.exists
    for v in range(n_groups):
        chi2 = work.row_chi2.lanes[v]
        for j in range(height):
            weight, value = w.lanes[first + j, v], x.lanes[first + j, v]
            energy += weight * value * value
            if has_shift:
                value -= job.shift[member, first + j]
            residual = value - fitted.lanes[j, v]
            out.lanes[j, v] = weighted = weight * residual
            chi2 += weighted * residual
        work.row_chi2.lanes[v] = chi2
    return total(energy)


@helper
def weigh(tile: F2, w: F2, height: int, n_groups: int) -> None:
    for j in range(height):
        for v in range(n_groups):
            tile.lanes[j, v] *= w.lanes[j, v]


@helper
def take_rows(job: Job, member: int, work: Work, w: F2, n: int, first: int, count: int) -> None:
    """The coefficients, and the inverse factors of their equations, which may be given too."""
    q, n_groups = work.q, (count + LANES - 1) // LANES
    take_given(job, member, work, first, count)
    if job.inverse.exists:
        flat = matrix(work.inverse[0, 0], work.z.step)
        for k in range(q * q):
            flat.lanes[k, n_groups - 1] = 0.0
        given = job.inverse[member]
        transpose(flat, matrix(given[first, 0], given.step), count, q * q)
        return
    for j in range(0, n, work.c):
        size = triangle(q), n_groups * LANES, min(work.c, n - j)
        transposed_product(work.systems.gram, at(work.columns, j), at(w, j), size, j > 0)
    own = work.systems
    _take_movable(job, member, own, first, count)
    for v in range(n_groups):
        for a in range(q):
            is_inside = own.values.lanes[a, v] > 0.0
            movable = own.movable.lanes[a, v]
            own.free.lanes[a, v] = where(is_inside, movable, 0.0) if job.nonnegative else movable
        systems.factorise(own, v, True)
        systems.invert(own, v, work.inverse)


@helper
def differentiate(source: Source, job: Job, member: int, work: Work, rows: tuple[int, int]) -> None:
    """The Hessian times a direction, the Gauss-Newton matrix's diagonal blocks, or the inverse
    factors that both need.
    """
    fill(work.sums[0], 0.0, source.n * work.width)
    for first in range(rows[0], rows[1], source.t):
        count = min(source.t, rows[1] - first)
        w, x = working_band(source, job, member, work, first, count)
        take_rows(job, member, work, w, source.n, first, count)
        if job.task == ROW_INVERSES:
            flat = matrix(work.inverse[0, 0], work.z.step)
            transpose(at(job.row_extra[member], first), flat, work.q * work.q, count)
            continue
        regressors(work, count, job.task == REDUCED_GRAM)
        if job.task == REDUCED_GRAM:
            _add_reduced_gram(job, member, work, w, source.n, count)
        else:
            _add_product(job, member, work, w, x, source.n, count)


@helper
def _add_reduced_gram(job: Job, member: int, work: Work, w: F2, n: int, count: int) -> None:
    whitened, left, n_groups = work.tiles[0], work.tiles[1], (count + LANES - 1) // LANES
    for first in range(0, n, work.c):
        height, vectors = min(work.c, n - first), at(job.vectors[member], first)
        for a in range(work.q):
            depth = work.q if job.inverse.exists else a + 1  # our own factors are triangular
            product(whitened, vectors, work.inverse[a], (height, n_groups * LANES, depth), False)
            for j in range(height):
                for v in range(n_groups):
                    weight, term = w.lanes[first + j, v], whitened.lanes[j, v]
                    share = (left.lanes[j, v] if a else lanes(1.0)) - weight * term * term
                    is_last = a == work.q - 1  # the share is then one less the leverage
                    left.lanes[j, v] = where(share > 0.0, weight * share, 0.0) if is_last else share
        product(at(work.sums, first), left, work.z_rows[0], (height, work.split, count), True)


@helper
def _add_product(job: Job, member: int, work: Work, w: F2, x: F2, n: int, count: int) -> None:
    q, r, own, exact = work.q, work.r, work.systems, job.exact[member]
    n_groups, rank, tile = (count + LANES - 1) // LANES, q - work.n_pinned, work.tiles[0]
    t, moved = n_groups * LANES, at(work.columns, (0, triangle(q)))
    for j in range(0, n, work.c):
        height = min(work.c, n - j)
        product(tile, at(moved, j), work.z, (height, t, r), False)
        weigh(tile, at(w, j), height, n_groups)
        transposed_product(own.rhs, at(moved, (j, r)), tile, (q, t, height), j > 0)
        if exact:
            weigh_residual(job, member, work, w, x, j, height, n_groups, at(work.x, j))
            transposed_product(own.drop, at(moved, j), at(work.x, j), (rank, t, height), j > 0)

    rhs, half, inverse = own.rhs.lanes, own.move.lanes, work.inverse.lanes
    for v in range(n_groups):
        for a in range(rank * exact):
            rhs[work.n_pinned + a, v] -= own.drop.lanes[a, v]
        for a in range(q):
            entry = lanes(0.0)
            for b in range(q):
                entry += inverse[a, b, v] * rhs[b, v]
            half[a, v] = entry
        for b in range(q):
            entry = lanes(0.0)
            for a in range(q):
                entry += inverse[a, b, v] * half[a, v]
            rhs[b, v], work.z.lanes[r + b, v] = entry, 0.0 - entry
    z, response = at(work.z_rows[0], (0, work.split)), work.z_rows[1]
    transpose(response, at(own.rhs, work.n_pinned), rank * exact, count)

    for j in range(0, n, work.c):
        height, sums = min(work.c, n - j), at(work.sums, (j, work.split))
        product(tile, at(moved, j), work.z, (height, t, r + q), False)
        weigh(tile, at(w, j), height, n_groups)
        product(sums, tile, z, (height, r, count), True)
        if exact:
            product(sums, at(work.x, j), response, (height, r, count), True)


SIGNATURES = {run: (integer, Source.kind, Job.kind, Work.kind, span, span)}
OPTIONS = {"_nrt": False}
