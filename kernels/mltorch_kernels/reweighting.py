"""The PyTorch kernels' part under a loss other than the sum of squares, for a block of rows."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch_kernels import losses, newton_rows, tails
from mltorch_kernels.bounded import minimise_bounded
from mltorch_kernels.cells import Block
from mltorch_kernels.interface import Basis, Bounded
from mltorch_kernels.losses import Loss, Terms
from mltorch_kernels.small import packed_products, unpack

_OUTLYING = 4.0  # sd


def terms_at(loss: Loss, block: Block, fitted: Tensor) -> Terms:
    w, x, side, counts = block
    found = losses.terms(loss, w, x, fitted)
    if side is not None:
        t = losses.violation(loss, w, x, side, fitted)
        values = tails.evaluate(tails.tail_of(loss.kind, loss.size), t)
        pairs = zip(losses.censored(loss, w, side, t, *values), found, strict=True)
        found = Terms(*(own.where(side != 0, other) for own, other in pairs))
    return found if counts is None else Terms(*(each * counts for each in found))


def energy(loss: Loss, terms: Terms, fitted: Tensor) -> Tensor:
    """Each row's share of `Sweep.energy`."""
    return (terms.weight * (fitted.square() + (loss.kind == losses.LOG_POISSON))).sum(-1)


def working(loss: Loss, block: Block, fitted: Tensor, is_safe: bool) -> tuple[Tensor, Tensor]:
    """Weights and values whose sum of squares has the loss's slope, and else its curvature."""
    _, slope, weight, curvature = terms_at(loss, block, fitted)
    least = newton_rows.LEAST_CAUTION * weight
    w = weight if is_safe else curvature.where(curvature.abs() > least, least)
    return w, fitted + (slope / w).where(w != 0, 0)


def solve_rows(loss: Loss, block: Block, basis: Basis, given: Bounded) -> Tensor:
    """See `newton_rows`."""
    products, (q, eps) = (
        packed_products(basis.vectors),
        (given.start.shape[-1], torch.finfo(basis.vectors.dtype).eps),
    )

    def step(values: Tensor, w: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        gram, rhs = unpack(w @ products), slope @ basis.vectors
        rules = given.movable, given.nonnegative, q * given.keeps_sum
        moved = minimise_bounded(values, gram, rhs, *rules)
        return moved, ((moved - values) * rhs).sum(-1)

    values, is_cold = given.start, given.previous is None
    if is_cold:
        w, x = losses.stand_in(loss, block.w, block.x)
        w = w if block.counts is None else w * block.counts
        values = step(values, w.expand(*values.shape[:-1], -1), w * basis.residual(x, values))[0]
        values = _inwards(values, given.movable) if loss.kind == losses.POISSON else values
    elif given.previous is not None and loss.kind != losses.POISSON:
        before = given.previous.fitted(values)
        _, slope, weight, curvature = terms_at(loss, block, before)
        w = curvature.maximum(newton_rows.WARM_CAUTION * weight)
        values = step(values, w, slope + w * (before - basis.fitted(values)))[0]

    boost = torch.ones_like(values[..., 0])
    best, least, caution = (
        values,
        boost * torch.inf,
        boost * (1 if is_cold else newton_rows.WARM_CAUTION),
    )
    for _ in range(newton_rows.most_steps(given.accuracy) + 1):
        terms = terms_at(loss, block, fitted := basis.fitted(values))
        value, size = terms.value.sum(-1), energy(loss, terms, fitted)
        is_worse = value > least + newton_rows.slack(least, size, eps)
        best, least = best.where(is_worse[..., None], values), least.where(is_worse, value)
        w = terms.curvature.maximum(caution[..., None] * terms.weight)
        moved, predicted = step(values, w, terms.slope)
        is_going = predicted > newton_rows.enough(value, size, given.accuracy, eps, loss.barrier)
        if not (is_going | is_worse).any():
            break
        shorter = best.lerp(values, newton_rows.CUT_BACK)
        values = shorter.where(is_worse[..., None], moved.where(is_going[..., None], values))
        boost = boost.where(~is_worse, 4 * boost)
        caution = newton_rows.caution(predicted, value, boost).masked_fill_(is_worse, 1)
    return best


def _inwards(values: Tensor, movable: Tensor | None) -> Tensor:
    """Each row keeps its sum."""
    mask = torch.ones_like(values) if movable is None else movable.to(values).expand_as(values)
    mean = (values * mask).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp(min=1)
    return values + newton_rows.INWARDS * mask * (mean - values)


def standardised(loss: Loss, block: Block, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """Residuals of mean zero if the model holds, and their variances. Outliers are left out."""
    if loss.kind in losses.COUNTS:
        sd = losses.variance(loss, block.w, fitted).sqrt_()
        pearson = ((block.x - losses.expected(loss, fitted)) / sd).nan_to_num_(0)
        return pearson, ((sd > 0) & (block.w > 0)).to(sd)
    terms = terms_at(loss._replace(kind=losses.GAUSSIAN), block._replace(counts=None), fitted)
    score, variance = terms.slope * block.w.rsqrt() * loss.ratio, terms.curvature / block.w
    is_kept = score.abs() < (torch.inf if loss.kind == losses.GAUSSIAN else _OUTLYING)
    return score.where(is_kept, 0), variance.where(is_kept, 0)
