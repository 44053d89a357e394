"""What is read from the cells before a fit: their ranges, their gaps and their typical weights."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch_kernels.cells import distinct, is_observed
from mltorch_kernels.dispatch import kernel

MILD, UNINFORMATIVE = 1e-3, 1e-4  # ratios of weights


class Ranges(NamedTuple):
    """Over the observed cells of a block."""

    largest: float  # absolute value
    least_sd: float  # not positive if any is not, or is NaN
    most_sd: float
    complete: bool  # whether that is all of them


@kernel
def survey(values: Tensor, sd: Tensor, row_counts: Tensor, column_counts: Tensor) -> Ranges:
    """The block's missing cells are also subtracted from the counts, in place."""
    values = values.contiguous()
    low, high, least, most = (float(end) for a in (values, distinct(sd)) for end in a.aminmax())
    if math.isfinite(low) and math.isfinite(high) and 0 < least <= most < math.inf:
        return Ranges(max(-low, high), least, most, True)
    missing = ~is_observed(values, sd)
    row_counts -= missing.reshape(len(values), -1).sum(1, dtype=torch.int32)
    column_counts -= missing.sum(0, dtype=torch.int32)
    if missing.all():
        return Ranges(0.0, math.inf, 0.0, False)
    low, high = map(float, values.masked_fill(missing, 0).aminmax())
    if not 0 < least == most < math.inf:
        sd = sd.masked_fill(missing, math.inf)
        least, most = float(sd.min()), float(sd.masked_fill_(missing, 0).max())
    return Ranges(max(-low, high), least, most, False)


@kernel
def separable_weights(w: Tensor, x: Tensor, unit: float) -> tuple[Tensor, Tensor, bool]:
    """Weights of rows and columns whose products are typical of `w`, and whether `w` is mild.

    Mild weights have no gaps, and none is far from the others. An sd is ``unit / sqrt(w)``.
    """
    least, most = w.flatten(-2).aminmax(dim=-1, keepdim=True)
    if (least > MILD * most).all():
        column_weight = w.mean(-2)
        return (w / column_weight.unsqueeze(-2)).mean(-1), column_weight, True
    if most.all() and w.count_nonzero() == (w == most[..., None]).count_nonzero():
        # Homoscedastic, apart from missing cells.
        return w.new_ones(w.shape[:-1]), w.new_ones(w.shape[-1]) * most, False
    # Medians, so that a few very noisy or very precise cells set no scale.
    positive = w.masked_fill(_uninformative(w, x, unit), math.nan)
    row_weight = _median(positive / _median(positive, -2).unsqueeze(-2), -1)
    return row_weight, _median(positive.div_(row_weight[..., None]), -2), False


def _uninformative(w: Tensor, x: Tensor, unit: float) -> Tensor:
    """Cells within 3 sd of zero whose weight is far below their column's ninth decile.

    If these are rare they cannot move a median, and only missing cells are returned.
    """
    suspect = (w <= UNINFORMATIVE * w.amax(-2, keepdim=True)) & (
        w.sqrt().mul_(x).abs_() <= 3 * unit
    )
    if suspect.count_nonzero() > w.numel() // 100:
        return suspect & (
            w <= UNINFORMATIVE * w.topk(-(-w.shape[-2] // 10), -2).values[..., -1:, :]
        )
    return w == 0


def _median(weights: Tensor, dim: int) -> Tensor:
    medians = weights.nanmedian(dim).values
    return medians.where(medians > 0, medians.nanmedian(-1, keepdim=True).values).nan_to_num(1.0)


@kernel
def shrunk_to_means(
    w: Tensor, x: Tensor, row_weight: Tensor, column_weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For a batch: the data scaled to typical weights of one, each cell's trust, and a filling.

    A cell's trust is its weight over the median, at most one. The filling moves it towards its
    column's mean by what that lacks.
    """
    typical = row_weight[:, :, None] * column_weight[:, None]
    trust = (w / typical).nan_to_num_(0, 0)
    middle = trust.where(trust > 0, torch.nan).flatten(1).nanmedian(1).values
    trust = trust.div_(middle[:, None, None]).clamp_(max=1).nan_to_num_(0)
    data = typical.sqrt_().mul_(x)
    means = (trust * data).sum(1, keepdim=True) / trust.sum(1, keepdim=True).clamp(min=1)
    return data, trust, means.expand_as(data).lerp(data, trust)
