"""Many small `Bilinear` problems side by side. Nothing here reads a value back to the host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.bilinear import Layout, even_blocks
from mltorch._solvers.separable import diagonal_blocks, resolution
from mltorch_kernels.small import REFINEMENTS, apply, inverse_factor, packed_products, solve, unpack


class Points(NamedTuple):
    """A `Point` for each member."""

    parameters: Tensor  # (b, n, r)
    coefficients: Tensor  # (b, m, q)
    chi2: Tensor  # (b,)
    resolution: Tensor
    descent: Tensor
    gram: Tensor
    inverse: Tensor  # (b, m, q, q), of the rows' normal matrices
    pull: Tensor  # (b, m, n), the weighted residual

    def where(self, is_kept: Tensor, other: Points) -> Points:
        pairs = zip(self, other, strict=True)
        return Points(*(a.where(is_kept.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    def of(self, members: Tensor) -> Points:
        return Points(*(each[members] for each in self))


@dataclass(frozen=True)
class Bilinears:
    w: Tensor  # (b, m, n)
    x: Tensor
    layout: Layout
    column_weight: Tensor  # (b, n)

    def of(self, members: Tensor) -> Bilinears:
        w, x, weight = (each[members] for each in (self.w, self.x, self.column_weight))
        return replace(self, w=w, x=x, column_weight=weight)

    def evaluate(self, parameters: Tensor) -> Points:
        """At the same models, with orthonormal vectors."""
        w, rank = self.w, self.layout.rank
        vectors = self.span(parameters)[..., -rank:]
        parameters = torch.cat((vectors, parameters[..., rank:]), -1)
        basis = self.layout.basis(parameters)
        inverse = inverse_factor(unpack(w @ packed_products(basis.vectors)))
        x = residual = self.x if basis.shift is None else self.x - basis.shift[:, None]
        solved = x.new_zeros(inverse.shape[:-1])
        for _ in range(REFINEMENTS):
            solved = solved + solve(inverse, (w * residual) @ basis.vectors)
            residual = torch.baddbmm(x, solved, basis.vectors.mT, alpha=-1)
        pull, regressors = w * residual, basis.regressors(solved)
        chi2, energy = (pull * residual).sum((1, 2)), (w * self.x * self.x).sum((1, 2))
        error = resolution(chi2, energy, w[0].numel(), torch.finfo(w.dtype).eps)
        gram = unpack(w.mT @ packed_products(regressors))
        return Points(parameters, solved, chi2, error, pull.mT @ regressors, gram, inverse, pull)

    def span(self, parameters: Tensor) -> Tensor:
        return orthonormal(self.layout.basis(parameters).vectors, self.column_weight)

    def relaxed(self, points: Points, damping: float = 0.0) -> Tensor:
        """The parameters after the columns' half of a sweep."""
        gram = points.gram + damping * self.even_metric(points.gram) if damping else points.gram
        return points.parameters + solve(inverse_factor(gram), points.descent)

    def even_metric(self, blocks: Tensor) -> Tensor:
        return even_blocks(blocks, self.column_weight)

    def hessians(self, points: Points, is_exact: Tensor) -> tuple[Tensor, Tensor]:
        """`Bilinear.hessian`, made stiff along the gauge, and `Bilinear.reduced_gram`."""
        basis, rank = self.layout.basis(points.parameters), self.layout.rank
        (b, n, _), inverse = points.parameters.shape, points.inverse
        regressors = basis.regressors(points.coefficients)
        whitened = (inverse.flatten(1, 2) @ basis.vectors.mT).unflatten(1, inverse.shape[1:3])
        reduced = self.w * (1 - self.w * whitened.square().sum(2)).clamp_(min=0)
        blocks = unpack(reduced.mT @ packed_products(regressors))
        # Component before column, so that these large products run along their longest axis.
        coupling = (
            whitened.mul_(self.w[:, :, None])[:, :, :, None] * regressors[:, :, None, :, None]
        )
        pull = (points.pull * is_exact[:, None, None])[:, :, None, None]
        coupling[:, :, :, :rank].addcmul_(pull, inverse[..., -rank:, None], value=-1)
        coupling = coupling.flatten(3).flatten(1, 2)
        matrix = (
            (coupling.mT @ coupling)
            .view(b, -1, n, coupling.shape[2] // n, n)
            .permute(0, 2, 1, 4, 3)
        )

        dual = self.span(points.parameters) * self.column_weight[..., None]
        shape = self.even_metric(blocks)[:, 0] / self.column_weight[:, :1, None]
        stiff = (dual @ dual.mT)[:, :, None, :, None] * shape[:, None, :, None]
        matrix = stiff.sub_(matrix).reshape(b, coupling.shape[2], -1)
        diagonal_blocks(matrix, n).add_(points.gram)
        return matrix, blocks + 64 * torch.finfo(blocks.dtype).eps * points.gram


def orthonormal(vectors: Tensor, weight: Tensor | None = None, passes: int = 2) -> Tensor:
    """By Cholesky factors, since a batch of small QRs is slow on a GPU. One pass is rough."""
    for _ in range(passes):
        weighted = vectors if weight is None else vectors * weight[..., None]
        vectors = vectors @ inverse_factor(weighted.mT @ vectors).mT
    return vectors


def damped_steps(matrix: Tensor, penalty: Tensor, descent: Tensor) -> tuple[Tensor, Tensor]:
    """Each member's move and the gain it promises, which is NaN if there is no minimum."""
    diagonal_blocks(matrix, descent.shape[1]).add_(penalty)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, descent.flatten(1)[..., None], upper=False)
    move = torch.linalg.solve_triangular(factor.mT, half, upper=True).reshape(descent.shape)
    gain = (move * (descent + apply(penalty, move))).sum((1, 2)).masked_fill(failed > 0, torch.nan)
    return move.where(gain.isfinite()[:, None, None], 0), gain
