"""The Gram matrix-vector product ``Xᵀ (X v)``, which PLS computes once for each component."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch_kernels.choice import choose, forced_name

FUSED_FROM = 4_000_000  # cells; a smaller matrix is still in the cache for the second product


def gram_matvec(X: Tensor, vector: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """``scores = X @ vector - level``, and ``X.T @ scores``."""
    suits_numba = X.device.type == "cpu" and X.dtype == torch.float64 and X.is_contiguous()
    suits_numba &= forced_name() != "triton"
    if suits_numba and X.numel() >= FUSED_FROM and choose(0, X.device).name == "numba":
        from mltorch_kernels.cpu import fused

        return fused.gram_matvec(X, vector, float(level))
    scores = X @ vector - level
    return scores, scores @ X
