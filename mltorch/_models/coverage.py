"""How well the observed cells cover a fitted model, slice by slice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.validation import Observations
from mltorch._models.factorisation import Factorisation, lengths, times
from mltorch_kernels.cells import Cells, row_blocks
from mltorch_kernels.small import packed_products, unpack
from mltorch_kernels.team import Team

# Observed cells that the sample has in each fibre, at least, and for each component. A share is
# then estimated to within about 0.05.
_LEAST_SAMPLED, _SAMPLED_PER_COMPONENT = 64, 16
_BACKFITS = 2  # each leaves an error of about the share of cells that are missing
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Slices(NamedTuple):
    """Those of one mode, or a sample of them. A batch's axis comes first."""

    factor: Tensor  # (size, r)
    multiplicity: Tensor  # (size, r): how many each entry stands for; zero if it was not fitted
    gram: Tensor  # (size, r, r): of what the factor multiplies, over each slice's observed cells
    full_gram: Tensor  # (r, r): the same over all cells
    n_observed: Tensor  # (size,)
    weight: Tensor  # (size,): the mean weight of those cells


def coverage(
    observations: Observations,
    model: Factorisation,
    constraints: Sequence[Constraint],
    rate: float,
    unit: float,
    typical: Sequence[Tensor] = (),
) -> list[Slices]:
    """Each mode's, from a sample of the slices of the longest. Only those are read.

    `rate` is the share of cells that were observed. The model is divided by `unit`, and with
    `typical` weights each slice is measured in its own sd.
    """
    cells, counts = observations.cells, observations.slice_counts()
    team, modes = cells.team, range(len(counts))
    model = _normalised(model, unit, typical, team)
    rows = max(modes, key=lambda mode: len(counts[mode])) if cells.is_whole else 0
    if rows:
        cells = cells.permuted([rows, *(mode for mode in modes if mode != rows)])
    wanted = max(_LEAST_SAMPLED, _SAMPLED_PER_COMPONENT * model.factors[rows].shape[1])
    places, chance = _importance_sample(model.factors[rows], wanted / rate, team)
    scale = chance.rsqrt()[:, None]  # which makes sums over the sample unbiased

    across_row = model.design(rows)
    products, by_row = packed_products(across_row), []
    totals: dict[int, tuple[Any, Any]] = {mode: (0, 0) for mode in modes if mode != rows}
    for block in row_blocks(len(places), cells.shape[1], cells.device, cells.rows_at_once):
        w = cells.load(places[block])[0].view(-1, *cells.values.shape[1:]).movedim(0, rows)
        for mode, weights in enumerate(typical):
            w.movedim(mode, -1).div_(weights[places[block]] if mode == rows else weights)
        seen = (w > 0).to(w.dtype)
        by_row.append(_sums(seen, w, rows, products))
        part = model._replace(factors=list(model.factors))
        part.factors[rows] = model.factors[rows][places[block]] * scale[block]
        for mode, (sums, full_gram) in totals.items():
            design = part.design(mode)
            sums = _sums(seen, w, mode, packed_products(design)).add_(sums)
            totals[mode] = sums, design.T @ design + full_gram

    found = []
    for mode, (factor, count) in enumerate(zip(model.factors, counts, strict=True)):
        fitted = (constraints[mode] if constraints else Constraint()).movable(factor)
        if mode == rows:
            own = factor[places], fitted[places] / chance[:, None], count[places], torch.cat(by_row)
            factor, multiplicity, count, sums = map(team.gather, own)
            full_gram = across_row.T @ across_row
        else:
            multiplicity, (sums, full_gram) = fitted, team.sums(*totals[mode])
        weight = sums[:, -2] / sums[:, -1]
        found.append(Slices(factor, multiplicity, unpack(sums[:, :-2]), full_gram, count, weight))
    return found


def most_in_gaps(
    factors: Sequence[Tensor], counts: Sequence[Tensor], sizes: Sequence[int]
) -> Tensor:
    """For each component of a PARAFAC model, a bound on the share of its sum of squares in gaps.

    It reads no cell: at worst, each slice's gaps all lie at the component's peak in that slice.
    `sizes` leave out the slices that were never observed, where the factors must be zero.
    """
    squares = [(each / lengths(each)).square_().nan_to_num_(0) for each in factors]
    peaks, bounds = [each.amax(0) for each in squares], []
    for mode, (own, seen) in enumerate(zip(squares, counts, strict=True)):
        gaps = math.prod(sizes) // sizes[mode] - seen
        worst = gaps[:, None] * math.prod(peaks[:mode] + peaks[mode + 1 :])
        bounds.append((own * worst.clamp_(max=1)).sum(0))
    return torch.stack(bounds).amin(0)


def _sums(seen: Tensor, w: Tensor, mode: int, products: Tensor) -> Tensor:
    """For each slice: its packed Gram matrix, its total weight and its count."""
    mask = seen.movedim(mode, 0).flatten(1)
    return torch.column_stack((mask @ products, _by_slice(w, mode), mask.sum(1)))


def _by_slice(values: Tensor, mode: int) -> Tensor:
    return values.sum([axis for axis in range(values.ndim) if axis != mode])


def typical_weights(cells: Cells, counts: Sequence[Tensor]) -> list[Tensor]:
    """One for each slice of each mode, whose products fit the weights on a log scale."""
    logs = [torch.zeros_like(each, dtype=cells.dtype) for each in counts]
    for mode in list(range(len(counts))) * _BACKFITS:
        total = torch.zeros_like(logs[mode])
        for rows, w, _ in cells.blocks():
            left = w.log().view(-1, *cells.values.shape[1:])
            for axis, each in enumerate(logs):
                left.movedim(axis, -1).sub_(each if axis else each[rows])
            total[slice(None) if mode else rows] += _by_slice(left.nan_to_num_(0, 0, 0), mode)
        logs[mode] += (cells.team.sum(total) if mode else total) / counts[mode].clamp(min=1)
    return [each.exp() for each in logs]


def _normalised(
    model: Factorisation, unit: float, typical: Sequence[Tensor], team: Team
) -> Factorisation:
    """With its size in the core or the last factor, so that no square leaves the range."""
    factors, core, size = list(model.factors), model.core, model.factors[0].new_tensor(1 / unit)
    for mode, factor in enumerate(factors):
        factor = factor * typical[mode].sqrt()[:, None] if typical else factor
        length = lengths(factor) if mode else lengths(team.gather(lengths(factor)[None]))
        factors[mode] = factor / length.where(length > 0, 1)
        if core is None:
            size = size * length
        else:
            core = times(core, mode, length.diag())
    if core is None:
        return Factorisation([*factors[:-1], factors[-1] * size])
    return Factorisation(factors, core * size)


def _importance_sample(factor: Tensor, wanted: float, team: Team) -> tuple[Tensor, Tensor]:
    """Rows of a factor, and the chance that each had, which rises with its share of any column."""
    squares = factor.square()
    shares = squares.div_(team.sum(squares.sum(0))).nan_to_num_(0).amax(1)
    chance = shares.mul_(wanted).add_(wanted / team.count(len(factor))).clamp_(max=1)
    # An irrational step cannot fall in with a repeating design. The first row is always drawn.
    draws = torch.arange(len(factor), dtype=torch.float64, device="cpu").mul_(_GOLDEN_RATIO).frac_()
    places = (draws.to(chance) < chance).nonzero()[:, 0]
    return places, chance[places]
