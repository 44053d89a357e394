"""Cross-validation by cells: each fold is the data with more gaps, which its fit predicts."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mltorch._data.likelihood import Likelihood
from mltorch._data.sampling import seeded
from mltorch._data.tensors import working_dtype
from mltorch._utils.settings import settings
from mltorch._utils.warnings import holding_warnings
from mltorch.losses import Poisson
from mltorch.noise._independent import resolve
from mltorch_kernels.cells import Block, is_observed
from mltorch_kernels.losses import LOG_POISSON
from mltorch_kernels.reweighting import terms_at

# A fold's predictions settle long before its factors do, or run off for ever at too high a rank.
_FOLD_SEARCH = {"n_starts": 1, "tol": 1e-6, "max_iter": 100}
_WILD = 2.0  # times the median fold's mean loss
_EXACT = 1e-9  # of the data's size; below it, errors tell only where the iteration stopped
# On measured fluorescence, the components past the chemical rank gain under a tenth of the most.
_STEEP = 0.2


def assign_folds(
    observed: Tensor, measured: Tensor, n_folds: int, needed: int, seed: int | None
) -> Tensor:
    """The fold in which each cell is held out, or -1 if there is none.

    The folds are diagonals (Wold 1978) of the shuffled array, so each takes an even share of every
    slice. A slice that is sparser than most, and would keep fewer than `needed` cells, loses none:
    its predictions would be poor at every rank, and hide the differences between them. Only the
    `measured` cells count for that, and not the censored ones.
    """
    generator = seeded(seed)
    places = (torch.randperm(size, generator=generator, device="cpu") for size in observed.shape)
    steps = [each.to(observed.device, torch.int32) for each in places]
    folds = reduce(lambda so_far, step: so_far[..., None] + step, steps) % n_folds
    folds.masked_fill_(~observed, -1)
    for fold in range(n_folds):
        held = folds == fold
        for mode in range(observed.ndim if held.any() else 0):
            others = [each for each in range(observed.ndim) if each != mode]
            kept = (measured & ~held).sum(others, keepdim=True)
            usual = int(kept[held.sum(others, keepdim=True) > 0].median())
            folds.masked_fill_(held & (kept < max(1, min(needed, usual))), -1)
    return folds


@torch.no_grad()
def fold_losses(
    fit_batch: Callable[..., Any],
    X: Tensor,
    ranks: Sequence[int],
    n_folds: int,
    options: Mapping[str, Any],
) -> Tensor:
    """The mean loss of the held-out cells, (ranks, folds). No fold counts for over `_WILD` medians.

    The folds do not start from the fit of all cells. A spare component has many minima, and would
    stay in one that was chosen with the held-out cells in view.
    """
    X, dtype = X.detach(), working_dtype(X.device)
    sd = resolve(options.get("sd"), options.get("noise"))._sd(X.shape).to(X.device, dtype)
    sd = sd.expand(X.shape)
    likelihood = Likelihood.of(options.get("loss"), options.get("limits"), X)
    observed = is_observed(X, sd)
    measured = observed & ~likelihood.censored(X) if likelihood else observed
    folds = assign_folds(observed, measured, n_folds, ranks[-1] + 2, options.get("seed", 0))
    used = [fold for fold in range(n_folds) if (folds == fold).any()]
    if len(used) < 3:
        raise ValueError(
            f"X of shape {tuple(X.shape)} has too few observed cells to hold some out. Give the "
            'errors, and use method="chi2".'
        )
    search = _FOLD_SEARCH | dict(options)
    if not isinstance(search.get("init", ""), str):  # a fit may have seen the held-out cells
        del search["init"]
    if search["n_starts"] == "auto":
        search["n_starts"] = 1

    search["limits"] = likelihood and likelihood.limits  # as they were rounded to the dtype of X
    sd = _floored(sd, observed)
    columns, X = [], X.to(torch.promote_types(X.dtype, torch.float32))
    for some in folds.new_tensor(used).split(max(1, settings().batch_numbers // X.numel())):
        held = folds == some.view(-1, *[1] * X.ndim)
        stack, rows = X.masked_fill(held, math.nan), []
        for rank in ranks:
            with holding_warnings():  # whatever goes wrong in a fold shows in its predictions
                predicted = fit_batch(stack, rank, **search).reconstruct()
            pairs = zip(predicted, held, strict=True)
            rows.append(torch.stack([_mean_loss(X, sd, likelihood, *pair) for pair in pairs]))
        columns.append(torch.stack(rows))
    losses = torch.cat(columns, 1).nan_to_num(math.inf, math.inf)
    losses = losses.clamp(min=(_EXACT * (X / sd)[observed].abs().mean()).square())
    return losses.minimum(_WILD * losses.median(1, keepdim=True).values)


def _floored(sd: Tensor, observed: Tensor) -> Tensor:
    """No less than the product of one typical factor for each of the cell's slices.

    A prediction is only as precise as the cells that it is made from. Scored by their own sd, a few
    very precise cells would decide the rank.
    """
    logs = sd.log().masked_fill_(~observed, math.nan)
    typical = (1 - sd.ndim) * logs.nanmean()
    for mode in range(sd.ndim):
        others = [each for each in range(sd.ndim) if each != mode]
        typical = typical + logs.nanmean(others, keepdim=True)
    return sd.maximum(typical.exp())


def _mean_loss(
    X: Tensor, sd: Tensor, likelihood: Likelihood | None, predicted: Tensor, held: Tensor
) -> Tensor:
    x, sd, predicted = X[held].to(sd), sd[held], predicted[held].to(sd)
    if likelihood is None:
        return ((x - predicted) / sd).square().mean()
    loss, side = likelihood.loss._for_kernels(), None
    if likelihood.limits is not None:
        lower, upper = (each.to(held.device)[held].to(sd) for each in likelihood.limits)
        side, x = (x >= upper).to(sd) - (x <= lower).to(sd), x.clamp(lower, upper)
    if isinstance(likelihood.loss, Poisson):
        # A fit may put a rate at zero, where a single count would cost without bound. Its data
        # cannot tell that from half a count in a whole fibre.
        predicted = predicted.clamp(min=likelihood.loss.gain / 2 / max(X.shape))
    fitted = predicted.log() if loss.kind == LOG_POISSON else predicted
    mean: Tensor = terms_at(
        loss, Block(torch.ones_like(x), x / sd, side, None), fitted / sd
    ).value.mean()
    return mean.masked_fill(predicted.isnan().any(), math.inf)


def simplest_near_minimum(losses: Tensor) -> int:
    """The first row whose mean is within a standard error of the least, with the folds paired."""
    excess = losses - losses[losses.mean(1).argmin()]
    is_near = excess.mean(1) <= excess.std(1) / math.sqrt(losses.shape[1])
    return int(is_near.nonzero()[0])


def elbow(ranks: Sequence[int], errors: Sequence[float]) -> int:
    """The last rank to which the error falls steeply, on a log scale and for each component.

    A fall is steep if it halves the error, or is `_STEEP` of the steepest.
    """
    least = torch.tensor(errors, dtype=torch.float64, device="cpu").cummin(0).values.log().tolist()
    steps = zip(pairwise(ranks), pairwise(least), strict=True)
    falls = {high: (before - after) / (high - low) for (low, high), (before, after) in steps}
    steep = min(_STEEP * max(falls.values(), default=0), math.log(2))
    return max((rank for rank, fall in falls.items() if fall >= steep), default=ranks[0])
