"""How far the weights are a row profile times a column profile."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells, row_blocks

_SAMPLE_CELLS = 2**16
_EVEN, _WORTHLESS = 1e-3, 1e-4  # ratios of weights
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def is_separable(cells: Cells) -> bool:
    """Whether nothing is missing and, to rounding, ``sd[i, j] = a[i] * b[j]``."""
    sd = cells.sd
    if not cells.complete or 0 in sd.stride():
        return cells.complete
    slack = 16 * torch.finfo(sd.dtype).eps
    columns = sd[0] / sd[0, 0]
    return all(
        ((sd[rows] / sd[rows, :1] / columns - 1).abs() <= slack).all()
        for rows in (slice(1, 2), *row_blocks(len(sd), len(columns), cells.device))
    )


class Sample(NamedTuple):
    """Some rows of the data, with typical weights such that ``w ≈ row_weight ⊗ column_weight``."""

    w: Tensor  # (k, n)
    x: Tensor  # (k, n)
    row_weight: Tensor  # (k,)
    column_weight: Tensor  # (n,), zero for a column that is not kept
    is_whole: bool
    is_even: bool = False  # no gaps, and no weight far from the others


def sample_rows(cells: Cells, wanted: int = 0) -> Sample:
    """All the kept rows of a small matrix, or an even spread of a large one's."""
    m, n = cells.shape
    count = max(_SAMPLE_CELLS // n, wanted, 8)
    rows = torch.arange(m, device=cells.device)
    if cells.kept_rows is not None:
        rows = rows[cells.kept_rows]
    is_whole = len(rows) <= count
    if not is_whole:  # an irrational step cannot fall in with a repeating design
        places = torch.arange(count, dtype=torch.float64, device="cpu") * _GOLDEN_RATIO % 1
        rows = rows[(places * len(rows)).long().unique().to(cells.device)]
    w, x = cells.load(rows)

    least, most = w.aminmax()
    if least > _EVEN * most:
        column_weight = w.mean(0)
        return Sample(w, x, (w / column_weight).mean(1), column_weight, is_whole, is_even=True)
    if most > 0 and w.count_nonzero() == (w == most).count_nonzero():  # gaps, and nothing else
        kept = 1 if cells.kept_columns is None else cells.kept_columns
        return Sample(w, x, w.new_ones(len(w)), w.new_ones(n) * most * kept, is_whole)

    # Medians, so that a few very noisy or very precise cells set no scale.
    positive = w.masked_fill(_worthless(w, x, cells.sd_unit / cells.value_unit), math.nan)
    column_weight = _median(positive, 0)
    row_weight = _median(positive / column_weight, 1)
    column_weight = _median(positive.div_(row_weight[:, None]), 0)
    if cells.kept_columns is not None:
        column_weight *= cells.kept_columns
    return Sample(w, x, row_weight, column_weight, is_whole)


def _worthless(w: Tensor, x: Tensor, unit: float) -> Tensor:
    """Cells lost in their noise and far worse than their column's best tenth, however many."""
    suspect = (w <= _WORTHLESS * w.amax(0)) & (w.sqrt().mul_(x).abs_() <= 3 * unit)
    if suspect.count_nonzero() > w.numel() // 100:
        return suspect & (w <= _WORTHLESS * w.topk(-(-len(w) // 10), 0).values[-1])
    return w == 0


def _median(weights: Tensor, dim: int) -> Tensor:
    medians = weights.nanmedian(dim).values
    return torch.where(medians > 0, medians, medians.nanmedian()).nan_to_num(1.0)
