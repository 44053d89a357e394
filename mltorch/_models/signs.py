"""The sign convention of every model's components."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mltorch_kernels.dispatch import kernel


def peaks(vectors: Tensor) -> Tensor:
    """Each column's entry of the largest size."""
    # The first of the largest, so that rounding cannot choose between entries of equal size.
    size = vectors.abs()
    is_peak = size >= size.amax(-2, keepdim=True) * (1 - math.sqrt(torch.finfo(size.dtype).eps))
    return vectors.gather(-2, is_peak.int().argmax(-2, keepdim=True)).squeeze(-2)


@kernel
def peak_signs(vectors: Tensor) -> Tensor:
    """For each column, the sign that makes its largest entry positive."""
    highest = peaks(vectors)
    return torch.ones_like(highest).masked_fill_(highest < 0, -1)
