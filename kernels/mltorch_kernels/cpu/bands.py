"""Reading the data, a band of t rows at a time, into weights and values with the rows in lanes.

Rows that only pad a band to whole groups have zero weight, like missing cells.
"""

from __future__ import annotations

import math

from mltorch_kernels.cpu.grids import B1, F1, F2, F4, I1, at, helper
from mltorch_kernels.cpu.lanes import LANES, Lanes, gather, prefetch, where
from mltorch_kernels.cpu.products import fill, padded
from mltorch_kernels.cpu.records import Record

_LONG_ROW = 2**14
_AHEAD = 16  # columns


def band_height(m: int, n: int) -> int:
    """Short enough to stay in the second-level cache, or if none would, tall enough to repay
    reading the columns' sums once. Multiples of 24 suit the tiles of `products.product`.
    """
    most = 72 if n <= 200 or n > 1024 else 48 if n <= 400 else 24
    if n > _LONG_ROW:  # and small beside the data
        most = min(most, padded(max(1, m // 16)))
    return padded(-(-m // -(-m // most))) if m else LANES  # equal bands waste the least


class Strided(Record):
    """A matrix by its address, so that one compilation serves every dtype and layout."""

    start: int
    item_size: int  # this and the steps are in bytes
    source_step: int  # from one set of data to the next
    row_step: int
    column_step: int
    column_offsets: I1  # in items; if there are any, they replace `column_step`


class Source(Record):
    """`Cells`, in a form that compiled code can take."""

    m: int
    n: int
    t: int
    values: Strided
    sd: Strided
    value_scale: float
    sd_unit: float
    kept_rows: B1
    kept_columns: B1
    sources: I1  # (members,), or empty if they share the data
    row_weights: F2  # (members, m)
    stored: F4  # (sets, bands, 2 n or 3 n, t): as `read` leaves them, if the data are small

    loss_kind: int
    loss: F1  # the other fields of a `Loss`; empty for the sum of squares
    lower: Strided  # the rest is for limits
    upper: Strided
    tail: F2  # as in `Tail`
    tail_density: float
    last_piece: int


@helper
def _address(matrix: Strided, which: int, i: int, j: int) -> int:
    offsets = matrix.column_offsets
    column = offsets[j] * matrix.item_size if offsets.exists else j * matrix.column_step
    return matrix.start + which * matrix.source_step + i * matrix.row_step + column


@helper
def _gathered(matrix: Strided, which: int, i: int, j: int, m: int) -> Lanes:
    return gather(_address(matrix, which, i, j), matrix.row_step, m - i, matrix.item_size)


@helper
def read(source: Source, which: int, first: int, w: F2, x: F2, units: F1) -> None:
    """The band of one set of data that starts at row `first`. `units` is scratch of (t,).

    If there are limits, `Block.side` goes below x.
    """
    values, sd, n, count = source.values, source.sd, source.n, min(source.t, source.m - first)
    n_groups = (count + LANES - 1) // LANES
    for i in range(n_groups * LANES):
        is_kept = i < count and (not source.kept_rows.exists or source.kept_rows[first + i])
        units[i] = source.sd_unit if is_kept else 0.0
    # Follow the memory: along the rows if they are contiguous, and otherwise down the columns.
    is_by_rows = abs(values.row_step) > LANES * values.item_size
    for outer in range(n_groups if is_by_rows else n):
        for inner in range(n if is_by_rows else n_groups):
            v, j = (outer, inner) if is_by_rows else (inner, outer)
            i = first + v * LANES
            value_at, sd_at = _address(values, which, i, j), _address(sd, which, i, j)
            if is_by_rows:  # eight columns fill a cache line, so in turn these cover the next group
                prefetch(value_at + (LANES + j % LANES) * values.row_step)
                prefetch(sd_at + (LANES + j % LANES) * sd.row_step)
            else:
                prefetch(value_at + _AHEAD * values.column_step)
                prefetch(sd_at + _AHEAD * sd.column_step)
            value = gather(value_at, values.row_step, source.m - i, values.item_size)
            root = units.lanes[v] / gather(sd_at, sd.row_step, source.m - i, sd.item_size)
            is_kept = not source.kept_columns.exists or source.kept_columns[j]
            is_observed = (value == value) & (root > (0.0 if is_kept else math.inf))
            if source.tail.exists:
                lower, upper = (
                    _gathered(source.lower, which, i, j, source.m),
                    _gathered(source.upper, which, i, j, source.m),
                )
                side = where(value > lower, where(value < upper, 0.0, 1.0), -1.0)
                value = where(side < 0.0, lower, where(side > 0.0, upper, value))
                x.lanes[n + j, v] = where(is_observed, side, 0.0)
            w.lanes[j, v] = where(is_observed, root * root, 0.0)
            x.lanes[j, v] = where(is_observed, value * source.value_scale, 0.0)


@helper
def _unweighted(source: Source, member: int, first: int, w: F2, x: F2, counts: F1) -> tuple[F2, F2]:
    """With the rows' weights in `counts`, if there are any."""
    which = source.sources[member] if source.sources.exists else 0
    if source.stored.exists:
        w = source.stored[which, first // source.t]
        x = at(w, source.n)
    else:
        read(source, which, first, w, x, counts)
    for i in range(source.t * source.row_weights.exists):
        counts[i] = source.row_weights[member, first + i] if first + i < source.m else 0.0
    return w, x


@helper
def fetch(source: Source, member: int, first: int, w: F2, x: F2, spare: F1) -> tuple[F2, F2]:
    """One member's band. It is put into `w` and `x` unless it is stored as it is wanted."""
    plain, x = _unweighted(source, member, first, w, x, spare)
    if not source.row_weights.exists:
        return plain, x
    for j in range(source.n):
        for v in range((min(source.t, source.m - first) + LANES - 1) // LANES):
            w.lanes[j, v] = plain.lanes[j, v] * spare.lanes[v]
    return w, x


@helper
def fetch_with_sides(source: Source, member: int, first: int, spare: F2, counts: F1) -> F2:
    """A `Block`: w above x above the sides, in `spare` unless they are stored, and the `counts`."""
    band = _unweighted(source, member, first, spare, at(spare, source.n), counts)[0]
    fill(counts, 1.0, source.t * (not source.row_weights.exists))
    return band
