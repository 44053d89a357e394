"""Taking gross outliers out of the sample that a robust fit starts from.

A low-rank model and the cells that it disowns are found in turn, at a rank that rises in steps and
a threshold that follows the residuals down, as in Netrapalli et al. (2014).
"""

from __future__ import annotations

import math

import torch

from mltorch._data.sampling import random_normal
from mltorch._data.scaling import Sample
from mltorch_kernels.cells import Cells

_BULK = 0.8  # the quantile of a column's sizes that is its unit
_REACH, _NOISE = 8.0, 4.0  # a cell is half believed at so many median residuals, or else sd
_ROUNDS, _LAST_ROUNDS = 2, 4  # at each rank; all four were chosen on simulated spikes and samples
_SUSPECT = 0.4  # of that reach
_PROBES, _PROBED_ROWS = 1024, 64  # the cells that give the median residual, and the rows the units


def cleaned(cells: Cells, sample: Sample, rank: int) -> Sample:
    """Under a robust loss, with the outliers moved towards a rough model of this rank."""
    if not cells.has_robust_loss:
        return sample
    assert cells.loss is not None
    is_missing, fixed = sample.w == 0, torch.Generator("cpu").manual_seed(0)
    seen = sample.x.masked_fill(is_missing, math.nan)
    some, count = (
        seen[..., :: -(-seen.shape[-2] // _PROBED_ROWS), :],
        (~is_missing).sum(-2, keepdim=True),
    )
    sizes, n_sizes = some.abs().sort(-2).values, (some == some).sum(-2, keepdim=True)
    unit = sizes.gather(-2, (_BULK * (n_sizes - 1).clamp(min=0)).long()).nan_to_num_(0)
    # With every column in its own unit, a bad one is no larger than the rest.
    unit = unit.where(unit > 0, sample.x.abs().amax(-2, keepdim=True))
    data = seen.div_(unit.masked_fill_(unit == 0, 1))  # and so is `some`, which is a view
    noise = (sample.w.sqrt() * unit).reciprocal_().mul_(_NOISE / cells.loss.ratio)
    model = some.nanmedian(-2, keepdim=True).values.nan_to_num_(0).expand_as(data)
    vectors = random_normal((data.shape[-1], min(rank, *data.shape[-2:])), data, fixed)
    probes = torch.randint(math.prod(data.shape[-2:]), (_PROBES,), generator=fixed, device="cpu")
    ranks = [2**k for k in range((rank - 1).bit_length()) for _ in range(_ROUNDS)]
    for k in [*ranks, *[rank] * _LAST_ROUNDS, 0]:
        residual = data - model
        typical = residual.flatten(-2)[..., probes.to(data.device)].abs_()
        typical = typical.where(typical > 0, math.nan).nanmedian(-1).values.nan_to_num_(1)
        doubt = (residual / noise.clamp(min=_REACH * typical[..., None, None])).square_().square_()
        believed = residual.div_(doubt + 1).nan_to_num_(0, 0, 0).add_(model)
        if k:  # one step of subspace iteration, whose first k vectors lead
            left = torch.linalg.qr(believed @ vectors).Q
            vectors = believed.mT @ left
            model = left[..., :k] @ vectors[..., :k].mT
    # The model's version of a column that is mostly outliers would still be of their size.
    unit = unit * (2 * (doubt > _SUSPECT**4).sum(-2, keepdim=True) <= count)
    return sample._replace(x=believed.mul_(unit).masked_fill_(is_missing, 0))
