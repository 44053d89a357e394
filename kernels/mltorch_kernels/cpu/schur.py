"""The Hessian with the rows eliminated, from packed products.

*Of a matrix.* With ``A_j = w_j T v_j``, ``S_j = Tᵀ A_j`` and p the weighted residual, a row adds to
entry ``(j b, k c)`` the terms ``(δ_jk w_j - A_j·A_k) z_b z_c - p_j p_k (TᵀT)_bc``, which are
symmetric in both pairs of indices, and ``S_jc p_k z_b`` with its transpose. That is about
1.5 (n r)² multiply-adds a row, and a quarter of (n r)² for Gauss-Newton, where squaring the row's
coupling takes q (n r)².

*Of a CP model.* A row's coupling to entry (l, a) of a factor B is ``B_lc M_ca z_a - δ_ca s_a``.
M and s are the row's normal matrix and weighted residual over slice l, against the other factors'
product, so all couplings together cost one sweep for each factor.
"""

from __future__ import annotations

from mltorch_kernels.cpu import khatri_rao, passes
from mltorch_kernels.cpu.bands import Source
from mltorch_kernels.cpu.grids import F1, F2, F3, Array, at, helper, matrix
from mltorch_kernels.cpu.jobs import LAY_OUT, VISIT, WRITE_OUT, Job, Work
from mltorch_kernels.cpu.khatri_rao import Factors
from mltorch_kernels.cpu.lanes import LANES, lanes
from mltorch_kernels.cpu.products import (
    REGISTER,
    fill,
    packed,
    padded,
    product,
    strided_product,
    transposed_product,
    triangle,
)
from mltorch_kernels.cpu.records import Record, zeros
from mltorch_kernels.cpu.signatures import integer, span

_STRIP = 24  # rows of a symmetric product at a time: whole tiles of any width


class Schur(Record):
    """One thread's scratch arrays and sums. Each kind of model uses its own."""

    size: int  # of the Hessian
    square: F2  # (size, size): the terms in S, in the order (c j, b k); or the couplings squared

    whitened: F3  # (q, n, t): A
    pairs: F2  # (n, 2 t): for one j, the first factors of the two symmetric terms
    products: F2  # (2 t, r(r+1)/2): their second factors
    left: F2  # (r n, t): S
    right: F2  # (t, r n): p ⊗ z; or (q t, size): the couplings, times T
    symmetric: F2  # (n(n+1)/2, r(r+1)/2)

    factors: Factors
    parameters: F3  # (members, N, r)

    @staticmethod
    def of_matrix(n: int, t: int, q: int, r: int) -> Schur:
        size, width = n * r, padded(triangle(r), REGISTER)
        schur = Schur(size=size, square=zeros(size, padded(size)), whitened=zeros(q, n, t))
        schur.set(pairs=zeros(n, 2 * t), products=zeros(2 * t, width), left=zeros(size, t))
        schur.set(right=zeros(t, padded(size)), symmetric=zeros(triangle(n), width))
        return schur

    @staticmethod
    def of_cp(factors: Factors, parameters: Array, t: int) -> Schur:
        size = len(factors.rows) * factors.r
        schur = Schur(size=size, square=zeros(size, padded(size)), factors=factors)
        schur.set(right=zeros(factors.r * t, padded(size)), parameters=parameters)
        return schur


def hessian(
    phases: int,
    source: Source,
    job: Job,
    work: Work,
    schur: Schur,
    members: tuple[int, int],
    rows: tuple[int, int],
) -> None:
    """As `passes.run`."""
    n, is_cp = source.n, schur.parameters.exists
    for member in range(members[0], members[1]):
        exact = job.exact[member]
        if is_cp:
            khatri_rao.widen(schur.factors, schur.parameters[member], 0, schur.size // work.r)
        if phases & LAY_OUT:
            passes.lay_out(job, member, work, n)
        if phases & VISIT:
            fill(work.sums[0], 0.0, n * work.width)
            fill(schur.square[0], 0.0, schur.size * max(schur.square.step, 1) * (exact or is_cp))
            fill(schur.symmetric[0], 0.0, 0 if is_cp else triangle(n) * work.split)
            for first in range(rows[0], rows[1], source.t):
                count = min(source.t, rows[1] - first)
                n_groups = (count + LANES - 1) // LANES
                w, x = passes.working_band(source, job, member, work, first, count)
                passes.take_rows(job, member, work, w, n, first, count)
                passes.regressors(work, count, True)
                for j in range(0, n if exact or is_cp else 0, work.c):
                    height, weighted = min(work.c, n - j), at(work.x, j)
                    passes.weigh_residual(job, member, work, w, x, j, height, n_groups, weighted)
                    if is_cp:
                        sums = at(work.sums, j)
                        passes.add_equations(work, sums, at(w, j), weighted, height, count)
                if is_cp:
                    _add_couplings(schur, work, w, count, exact)
                else:
                    _add_band(schur, work, job.vectors[member], w, n, count, exact)
        if phases & WRITE_OUT and is_cp:
            _write_cp(schur, work, job.vector[member])
        elif phases & WRITE_OUT:
            _write_matrix(schur, n, work.r, exact, job.vector[member])


@helper
def _add_band(
    schur: Schur, work: Work, vectors: F2, w: F2, n: int, count: int, exact: bool
) -> None:
    """The weighted residual is in `work.x`."""
    q, r, n_groups = work.q, work.r, (count + LANES - 1) // LANES
    whitened, weighted, t = schur.whitened.lanes, work.x.lanes, n_groups * LANES
    for a in range(q):
        product(schur.whitened[a], vectors, work.inverse[a], (n, t, q), False)
        passes.weigh(schur.whitened[a], w, n, n_groups)
    fill(schur.products[0], 0.0, 2 * t * work.split)
    for i in range(count):
        for k in range(triangle(r)):
            schur.products[i, k] = work.z_rows[0, i, k]
    if exact:
        _add_residual_terms(schur, work, n, count)
    for j in range(n):
        for v in range(n_groups):
            for k in range(j + 1):
                entry = lanes(0.0)
                for a in range(q):
                    entry -= whitened[a, j, v] * whitened[a, k, v]
                schur.pairs.lanes[k, v] = entry
            schur.pairs.lanes[j, v] += w.lanes[j, v]
            for k in range((j + 1) * exact):
                schur.pairs.lanes[k, n_groups + v] = weighted[j, v] * weighted[k, v]
        size = j + 1, work.split, t + count if exact else count
        product(at(schur.symmetric, triangle(j)), schur.pairs, schur.products, size, True)


@helper
def _add_residual_terms(schur: Schur, work: Work, n: int, count: int) -> None:
    """Those in S, and the second factor of that in p p."""
    q, r, inverse, n_groups = work.q, work.r, work.inverse, (count + LANES - 1) // LANES
    pinned, second = work.n_pinned, at(schur.products, n_groups * LANES)
    for b in range(q - pinned):
        for c in range(b + 1):
            for i in range(count):
                for a in range(q):
                    second[i, triangle(b) + c] -= (
                        inverse[a, pinned + b, i] * inverse[a, pinned + c, i]
                    )
        for j in range(n):
            for v in range(n_groups):
                entry = lanes(0.0)
                for a in range(q):
                    entry += inverse.lanes[a, pinned + b, v] * schur.whitened.lanes[a, j, v]
                schur.left.lanes[b * n + j, v] = entry
    for i in range(count):
        for b in range(r):
            for j in range(n):
                schur.right[i, b * n + j] = work.x[j, i] * work.z[b, i]
    product(schur.square, schur.left, schur.right, ((q - pinned) * n, schur.size, count), True)


@helper
def _write_matrix(schur: Schur, n: int, r: int, exact: bool, out: F2) -> None:
    mixed = schur.square
    for j in range(n):
        for k in range(j + 1):
            block = schur.symmetric[triangle(j) + k]
            for b in range(r):
                for c in range(r):
                    value = block[packed(b, c)]
                    if exact:
                        value += mixed[c * n + j, b * n + k] + mixed[b * n + k, c * n + j]
                    out[j * r + b, k * r + c] = out[k * r + c, j * r + b] = value


@helper
def _add_couplings(schur: Schur, work: Work, w: F2, count: int, exact: bool) -> None:
    factors, own, r, t = schur.factors, work.systems, work.r, (count + LANES - 1) // LANES * LANES
    for f in range(factors.count):
        start, size = factors.starts[f], factors.starts[f + 1] - factors.starts[f]
        inner = factors.strides[f]
        outer = khatri_rao.multiply_others(factors, f, f) // inner
        # A slice is `outer` runs of `inner` columns. Each product goes along the longer of the two.
        n_runs, length = min(inner, outer), max(inner, outer)
        run_step, step = (inner, 1) if inner >= outer else (1, inner)
        for j in range(size):
            for run in range(n_runs):
                other = factors.others[run * run_step]
                column = j * inner + factors.offsets[run * run_step]
                skip = 1 if inner >= outer else size * inner
                along = step * factors.width
                weights = matrix(w[column], skip * w.step)
                strided_product(
                    own.gram, other, 1, along, weights, (triangle(r), t, length), run > 0
                )
                if exact:
                    weighted, other = (
                        matrix(work.x[column], skip * w.step),
                        at(other, factors.split),
                    )
                    strided_product(own.rhs, other, 1, along, weighted, (r, t, length), run > 0)
            row = at(factors.rows[start + j], factors.split)
            _whiten_couplings(work, row, count, exact, at(schur.right, (0, (start + j) * r)))
    for first in range(0, schur.size, _STRIP):
        last = min(first + _STRIP, schur.size)
        shape = schur.size - first, last - first, r * count
        strip = at(schur.right, (0, first))
        transposed_product(at(schur.square, (first, first)), strip, strip, shape, True)


@helper
def _whiten_couplings(work: Work, row: F1, count: int, exact: bool, out: F2) -> None:
    """For one `row` of a factor, whose slice's M and s are in the systems."""
    own, r = work.systems, work.r
    coupling, whitened = own.move.lanes, own.drop
    for a in range(r):
        for v in range((count + LANES - 1) // LANES):
            for c in range(r):
                coupling[c, v] = row[c] * own.gram.lanes[packed(c, a), v] * work.z.lanes[a, v]
            if exact:
                coupling[a, v] -= own.rhs.lanes[a, v]
            for d in range(r):
                entry = lanes(0.0)
                for c in range(r):
                    entry += work.inverse.lanes[d, c, v] * coupling[c, v]
                whitened.lanes[d, v] = entry
        for d in range(r):
            for i in range(count):
                out[d * count + i, a] = whitened[d, i]


@helper
def _write_cp(schur: Schur, work: Work, out: F2) -> None:
    """``Jᵀ gram J`` less the couplings squared."""
    factors, r, split = schur.factors, work.r, work.split
    for a in range(schur.size):
        for b in range(a + 1):
            out[a, b] = out[b, a] = -schur.square[a, b]
    block, starts = factors.spare[0], factors.starts
    for f in range(factors.count):
        for g in range(f + 1):
            height = khatri_rao.multiply_others(factors, f, g)
            for j in range(starts[f], starts[f + 1]):
                column = (j - starts[f]) * factors.strides[f]
                for k in range(starts[g] if g < f else j, starts[g + 1] if g < f else j + 1):
                    offset = (k - starts[g]) * factors.strides[g] * (g < f)
                    khatri_rao.contract(factors, at(work.sums, column + offset), height, block)
                    for a in range(r):
                        for b in range(r):
                            value = block[packed(a, b)]
                            if g < f:
                                value *= factors.rows[k, split + a] * factors.rows[j, split + b]
                                out[k * r + b, j * r + a] += value
                            out[j * r + a, k * r + b] += value


SIGNATURES = {hessian: (integer, Source.kind, Job.kind, Work.kind, Schur.kind, span, span)}
OPTIONS = {"_nrt": False}
