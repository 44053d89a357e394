"""Least squares of the responses on the scores, over some of the samples."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch_kernels.small import inverse_factor


def design_root(scores: Tensor, counted: Tensor, has_intercept: bool) -> tuple[Tensor, Tensor]:
    """The centre of the `counted` scores, (..., 1, p), and `inverse_factor` of their moments."""
    share = counted / counted.sum(-1, keepdim=True)
    centre = share[..., None, :] @ scores * has_intercept
    centred = (scores - centre) * counted[..., None]
    moments = centred.mT @ centred
    # A spare component of exact data is rounding noise, which must not be regressed on.
    sizes = (scores.square() * counted[..., None]).sum(-2)
    floor = (1e3 * torch.finfo(scores.dtype).eps) ** 2 * sizes.sum(-1, keepdim=True)
    is_real = moments.diagonal(dim1=-2, dim2=-1) > floor
    return centre, inverse_factor(moments * is_real[..., None] * is_real[..., None, :])


def regress_on_scores(
    scores: Tensor, y: Tensor, counted: Tensor, has_intercept: bool
) -> tuple[Tensor, Tensor]:
    """Slopes and level over the samples where `counted` is one. That may be a batch of masks."""
    centre, root = design_root(scores, counted, has_intercept)
    mean = (counted / counted.sum(-1, keepdim=True))[..., None, :] @ y * has_intercept
    slopes = root.mT @ (root @ (((scores - centre) * counted[..., None]).mT @ (y - mean)))
    return slopes, mean - centre @ slopes
