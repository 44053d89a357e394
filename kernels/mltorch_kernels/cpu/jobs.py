"""What a compiled pass is asked to do, and the scratch arrays that it does it in."""

from __future__ import annotations

from mltorch_kernels.cpu.grids import B1, B3, F1, F2, F3, F4
from mltorch_kernels.cpu.lanes import LANES
from mltorch_kernels.cpu.products import triangle, wide
from mltorch_kernels.cpu.records import Record, zeros
from mltorch_kernels.cpu.systems import Systems

STORE, ROW_EQUATIONS, SWEEP, BOUNDED_SWEEP, GIVEN_SWEEP = range(5)
ROW_INVERSES, REDUCED_GRAM, PRODUCT, HESSIAN = range(5, 9)
# Threads that share one member's rows all do the second phase, and one of them the others.
LAY_OUT, VISIT, WRITE_OUT = 1, 2, 4
_TILE_CELLS = 2**11  # the two or three tiles in use then fit into the first-level cache
TILE_HEIGHT = 96  # the same for tiles of one group of rows


class Job(Record):
    """Unpadded inputs and outputs, with the members first. Those not needed are empty."""

    task: int
    nonnegative: bool
    keeps_sum: bool
    vectors: F3  # (b, n, q)
    shift: F2  # (b, n)
    direction: F3  # (b, n, r)
    exact: B1  # (b,)
    given: F3  # (b, m, q): the coefficients, or a start for them
    movable: B3  # (b, m, q)
    previous: F3  # these three as in `Bounded`
    previous_shift: F2
    accuracy: F1  # (1,)
    inverse: F4  # (b, m, q, q)
    row_vector: F3  # (b, m, q): the coefficients, or b_i
    row_extra: F3  # (b, m, 1) chi², (b, m, q(q+1)/2) G_i, or (b, m, q²) `Rows.inverse`
    energy: F1  # (b,)
    gram: F4  # (b, n, r, r)
    vector: F3  # (b, n, r); or (b, size, size), the Hessian


class Work(Record):
    """One thread's scratch arrays, and its sums over rows."""

    q: int
    r: int
    n_pinned: int
    c: int  # columns in a tile
    split: int  # these two are `wide` of r
    width: int
    columns: F2  # (n, q(q+1)/2 + r + q): the vectors' products, the direction, and the vectors
    systems: Systems
    w: F2  # (n, t)
    x: F2
    tiles: F3  # (2, c, t)
    z: F2  # (r + q, t): the regressors, and then minus the rows' response to a direction
    z_rows: F3  # (2, t, width): the regressors as wide rows, and the response
    inverse: F3  # (q, q, t)
    row_chi2: F1  # (t,)
    sums: F2  # (n, width): the columns' equations as wide rows
    totals: F1  # chi² and the energy

    band: F2  # (3 n, t); this and the rest are only for `reweighting`
    counts: F1  # (t,): the rows' weights
    rows: F3  # (3, TILE_HEIGHT, 8): tiles of one group
    iterates: F3  # (2, q, 8)

    @staticmethod
    def of(
        n: int, t: int, q: int, r: int, n_pinned: int, has_loss: bool, beside: Work | None = None
    ) -> Work:
        """Threads that share a member's rows also share its `columns`."""
        c, (split, width) = -(-n // -(-n * t // _TILE_CELLS)), wide(r)
        work = Work(q=q, r=r, n_pinned=n_pinned, c=c, split=split, width=width)
        work.set(columns=beside.columns if beside else zeros(n, triangle(q) + r + q))
        work.set(systems=Systems.of(q, t), w=zeros(n, t), x=zeros(n, t), tiles=zeros(2, c, t))
        work.set(z=zeros(r + q, t), z_rows=zeros(2, t, width), inverse=zeros(q, q, t))
        work.set(row_chi2=zeros(t), sums=zeros(n, width), totals=zeros(2))
        if has_loss:
            work.set(band=zeros(3 * n, t), counts=zeros(t), rows=zeros(3, TILE_HEIGHT, LANES))
            work.set(iterates=zeros(2, q, LANES))
        return work
