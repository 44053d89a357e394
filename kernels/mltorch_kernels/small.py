"""Batches of small symmetric positive semidefinite matrices."""

from __future__ import annotations

import math

import torch
from torch import Tensor

# A Cholesky pivot below this many roundings of its diagonal entry is taken for zero.
PIVOT_ROUNDINGS = 16
# A solution that may have lost more than this factor of its accuracy is refined, so many times.
REFINE_ABOVE = 1e5
REFINEMENTS = 2


def packed_products(factor: Tensor) -> Tensor:
    """The lower triangle of each row's outer product: (..., q) to (..., q(q+1)/2)."""
    order = factor.shape[-1]
    first, second = torch.tril_indices(order, order, device=factor.device)
    return factor[..., first] * factor[..., second]


def unpack(packed: Tensor) -> Tensor:
    """Symmetric matrices from their lower triangles: (..., q(q+1)/2) to (..., q, q)."""
    order = math.isqrt(2 * packed.shape[-1])
    first, second = torch.tril_indices(order, order, device=packed.device)
    full = packed.new_empty(*packed.shape[:-1], order, order)
    full[..., first, second] = packed
    full[..., second, first] = packed
    return full


def inverse_factor(gram: Tensor) -> Tensor:
    """Lower triangular ``T`` with ``TᵀT = gram⁻¹``, for a batch (..., q, q).

    An unknown that depends on those before it gets a zero row and column, so that `solve` leaves
    it at zero and still solves a singular system.
    """
    floor = PIVOT_ROUNDINGS * torch.finfo(gram.dtype).eps * gram.diagonal(dim1=-2, dim2=-1)
    if gram.device.type == "cpu":  # elsewhere, looking at the pivots would wait for the device
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed.any() and (factor.diagonal(dim1=-2, dim2=-1).square() > floor).all():
            return _invert_triangle(factor)
    factor, rest = torch.zeros_like(gram), gram.clone()
    for k in range(gram.shape[-1]):
        pivot = rest[..., k, k]
        column = rest[..., k:, k] * torch.where(pivot > floor[..., k], pivot.rsqrt(), 0)[..., None]
        factor[..., k:, k] = column
        rest[..., k:, k:] -= column[..., :, None] * column[..., None, :]
    dropped = factor.diagonal(dim1=-2, dim2=-1) == 0
    inverse = _invert_triangle(factor + torch.diag_embed(dropped.to(gram.dtype)))
    return inverse.masked_fill_(dropped[..., None], 0)


def _invert_triangle(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def amplification(gram: Tensor, inverse: Tensor) -> Tensor:
    """Roughly how much solving each system magnifies rounding errors."""
    return (gram * inverse.square()).diagonal(dim1=-2, dim2=-1).amax(-1)


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(..., a, b) times (..., b)."""
    if matrices.shape[:-2] == (1,) and vectors.ndim > 1:  # one plain product is far quicker
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def solve(inverse: Tensor, rhs: Tensor) -> Tensor:
    """``gram⁻¹ rhs``, given ``inverse_factor(gram)``."""
    return apply(inverse.mT, apply(inverse, rhs))
