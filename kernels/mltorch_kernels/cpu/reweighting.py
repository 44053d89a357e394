"""The compiled kernels' part under a loss other than the sum of squares, eight rows at a time.

The reference is `mltorch_kernels.reweighting`.
"""

from __future__ import annotations

import sys
from typing import Any

from numba.extending import overload

from mltorch_kernels import losses, newton_rows
from mltorch_kernels.cpu import bands, lane_functions, systems
from mltorch_kernels.cpu.bands import Source
from mltorch_kernels.cpu.grids import F2, F3, at, helper, inlined
from mltorch_kernels.cpu.jobs import GIVEN_SWEEP, TILE_HEIGHT, Job, Work
from mltorch_kernels.cpu.lanes import LANES, Lanes, bits, lanes, sqrt, total, where
from mltorch_kernels.cpu.products import product, transposed_product, triangle
from mltorch_kernels.losses import LOG_POISSON, POISSON, Loss, Terms, larger

_EPS = sys.float_info.epsilon
_FITTED, _CURVATURE, _BEFORE = range(3)  # tiles
_COLD, _WARM, _NEWTON = range(3)  # kinds of step


def _stands_for(reference: Any, compiled: Any) -> None:
    options = {"no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    overload(reference, options, strict=False)(lambda *kinds: lambda *kinds: compiled(*kinds))


_stands_for(losses.where, where)
_stands_for(losses.sqrt, sqrt)
_stands_for(losses.exp, lane_functions.exp)
_stands_for(losses.log1p, lane_functions.log1p)
for _shared in (*losses.FORMULAS, *newton_rows.RULES):
    inlined(_shared)


@inlined
def _loss(source: Source) -> Loss:
    own = source.loss
    return Loss(source.loss_kind, own[0], own[1], own[2], own[3], own[4], own[5])


@inlined
def _tail(source: Source, t: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """`tails.evaluate`."""
    place = lane_functions.log1p(larger(t, 0.0 - t)) * source.tail_density
    place = where(place < source.last_piece, larger(place, 0.0), source.last_piece)
    knot, value, first, a, b, c, d = lane_functions.look_up(source.tail[0], place, t < 0.0)
    u = t - knot
    value += u * (first + u * (a + u * (b + u * (c + u * d))))
    first += u * (2.0 * a + u * (3.0 * b + u * (4.0 * c + u * (5.0 * d))))
    return value, first, 2.0 * a + u * (6.0 * b + u * (12.0 * c + u * (20.0 * d)))


@helper
def _weigh(
    source: Source, work: Work, band: F2, first: int, v: int, fitted: F2, with_value: bool
) -> tuple[Lanes, Lanes]:
    """A tile's slopes and weights into `work.x` and `work.w`, and its curvatures into their tile.

    It returns each row's loss and energy.
    """
    loss, n, counts = _loss(source), source.n, work.counts.lanes[v]
    value, energy, level = lanes(0.0), lanes(0.0), 1.0 * (loss.kind == LOG_POISSON)
    for j in range(first, min(first + TILE_HEIGHT, n)):
        w, x, mean = band.lanes[j, v], band.lanes[n + j, v], fitted.lanes[j - first, 0]
        own = losses.terms(loss, w, x, mean, with_value)
        if source.tail.exists:
            side = band.lanes[2 * n + j, v]
            is_past = side * side > 0.0
            if bits(is_past):
                t = losses.violation(loss, w, x, side, mean)
                found = _tail(source, t)
                other = losses.censored(loss, w, side, t, found[0], found[1], found[2])
                own = Terms(
                    where(is_past, other.value, own.value),
                    where(is_past, other.slope, own.slope),
                    where(is_past, other.weight, own.weight),
                    where(is_past, other.curvature, own.curvature),
                )
        value += own.value
        energy += own.weight * (mean * mean + level)
        work.x.lanes[j, v], work.w.lanes[j, v] = own.slope * counts, own.weight * counts
        work.rows.lanes[_CURVATURE, j - first, 0] = own.curvature * counts
    return value * counts, energy * counts


@helper
def _fit(
    vectors: F3, shift: F2, member: int, work: Work, first: int, height: int, v: int, out: F2
) -> None:
    for j in range(height * shift.exists):
        out.lanes[j, 0] = shift[member, first + j]
    values = at(work.systems.values, (0, v * LANES))
    product(out, at(vectors[member], first), values, (height, LANES, work.q), shift.exists)


@helper
def _equations(
    source: Source, job: Job, member: int, work: Work, band: F2, v: int, step: int, caution: Lanes
) -> tuple[Lanes, Lanes]:
    """Those of a step from the group's values, with each row's loss and energy."""
    own, tiles, n = work.systems, work.rows.lanes, source.n
    value, energy = lanes(0.0), lanes(0.0)
    for first in range(0, n, TILE_HEIGHT):
        height, slopes = min(TILE_HEIGHT, n - first), at(work.x, (first, v * LANES))
        _fit(job.vectors, job.shift, member, work, first, height, v, work.rows[_FITTED])
        if step == _WARM:
            _fit(
                job.previous, job.previous_shift, member, work, first, height, v, work.rows[_BEFORE]
            )
        if step != _COLD:
            fitted = work.rows[_BEFORE * (step == _WARM)]
            found = _weigh(source, work, band, first, v, fitted, step == _NEWTON)
            value, energy = value + found[0], energy + found[1]
        if job.task == GIVEN_SWEEP:
            continue
        for j in range(height):
            if step == _COLD:
                w, x = losses.stand_in(
                    _loss(source), band.lanes[first + j, v], band.lanes[n + first + j, v]
                )
                w = w * work.counts.lanes[v]
                slopes.lanes[j, 0] = w * (x - tiles[_FITTED, j, 0])
            else:
                w = larger(tiles[_CURVATURE, j, 0], caution * work.w.lanes[first + j, v])
            if step == _WARM:
                slopes.lanes[j, 0] += w * (tiles[_BEFORE, j, 0] - tiles[_FITTED, j, 0])
            tiles[_CURVATURE, j, 0] = w
        gram, rhs = at(own.gram, (0, v * LANES)), at(own.rhs, (0, v * LANES))
        size = triangle(work.q), LANES, height
        transposed_product(gram, at(work.columns, first), work.rows[_CURVATURE], size, first > 0)
        vectors = at(job.vectors[member], first)
        transposed_product(rhs, vectors, slopes, (work.q, LANES, height), first > 0)
    return value, energy


@helper
def solve_band(source: Source, job: Job, member: int, work: Work, first: int, count: int) -> float:
    """From the values in the systems. It returns the energy.

    The rows' losses, and the cells' weights and slopes, are left in `work`.
    """
    band, energy = bands.fetch_with_sides(source, member, first, work.band, work.counts), 0.0
    for v in range((count + LANES - 1) // LANES):
        work.row_chi2.lanes[v], size = _solve_group(source, job, member, work, band, v, count)
        energy += total(size)
    return energy


@helper
def _solve_group(
    source: Source, job: Job, member: int, work: Work, band: F2, v: int, count: int
) -> tuple[Lanes, Lanes]:
    own, q, best, trial = work.systems, work.q, work.iterates.lanes[0], work.iterates.lanes[1]
    values, is_cold = own.values.lanes, not job.previous.exists
    caution, boost, least = (
        lanes(1.0 if is_cold else newton_rows.WARM_CAUTION),
        lanes(1.0),
        lanes(0.0),
    )
    step = _COLD if is_cold else _NEWTON if source.loss_kind == POISSON else _WARM
    step, n_steps = _NEWTON if job.task == GIVEN_SWEEP else step, 0
    accuracy = job.accuracy[0]
    most = 0 if job.task == GIVEN_SWEEP else newton_rows.most_steps(accuracy)
    while True:
        value, energy = _equations(source, job, member, work, band, v, step, caution)
        least = least if n_steps else value
        is_worse = value > least + newton_rows.slack(least, energy, _EPS)
        if n_steps > most or (n_steps == most and not bits(is_worse)):
            return value, energy
        for a in range(q):
            trial[a, 0] = values[a, v]
            best[a, 0] = where(is_worse, best[a, 0], values[a, v])
        systems.minimise_group(own, v, count, job.nonnegative, job.keeps_sum)
        if step != _NEWTON:
            if source.loss_kind == POISSON:
                _move_inwards(own, v)
            step = _NEWTON
            continue
        predicted = lanes(0.0)
        for a in range(q):
            predicted += (values[a, v] - trial[a, 0]) * own.rhs.lanes[a, v]
        is_going = predicted > newton_rows.enough(
            value, energy, accuracy, _EPS, _loss(source).barrier
        )
        for a in range(q):
            shorter = best[a, 0] + newton_rows.CUT_BACK * (trial[a, 0] - best[a, 0])
            ahead = where(is_worse, shorter, where(is_going, values[a, v], trial[a, 0]))
            values[a, v] = ahead if n_steps < most else best[a, 0]
        if not bits(is_going | is_worse):
            return value, energy
        least, boost = where(is_worse, least, value), where(is_worse, 4.0 * boost, boost)
        caution = where(is_worse, 1.0, newton_rows.caution(predicted, value, boost))
        n_steps += 1


@helper
def _move_inwards(own: systems.Systems, v: int) -> None:
    values, movable, sums, count = own.values.lanes, own.movable.lanes, lanes(0.0), lanes(0.0)
    for a in range(own.order):
        sums, count = sums + values[a, v] * movable[a, v], count + movable[a, v]
    mean = sums / larger(count, 1.0)
    for a in range(own.order):
        values[a, v] += newton_rows.INWARDS * movable[a, v] * (mean - values[a, v])


@helper
def working(
    source: Source, job: Job, member: int, work: Work, first: int, count: int, is_safe: bool
) -> None:
    """`reweighting.working` at the values in the systems, into `work.w` and `work.x`."""
    band, tiles = (
        bands.fetch_with_sides(source, member, first, work.band, work.counts),
        work.rows.lanes,
    )
    for v in range((count + LANES - 1) // LANES):
        for top in range(0, source.n, TILE_HEIGHT):
            height = min(TILE_HEIGHT, source.n - top)
            _fit(job.vectors, job.shift, member, work, top, height, v, work.rows[_FITTED])
            _weigh(source, work, band, top, v, work.rows[_FITTED], False)
            for j in range(height):
                w, curvature = work.w.lanes[top + j, v], tiles[_CURVATURE, j, 0]
                if not is_safe:
                    least = newton_rows.LEAST_CAUTION * w
                    w = where((curvature > least) | (curvature < 0.0 - least), curvature, least)
                change = where(w == 0.0, 0.0, work.x.lanes[top + j, v] / w)
                work.w.lanes[top + j, v], work.x.lanes[top + j, v] = (
                    w,
                    tiles[_FITTED, j, 0] + change,
                )
