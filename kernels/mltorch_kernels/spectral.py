"""Singular vectors: those that start a fit, and those in which it is reported."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch_kernels.dispatch import kernel

DISTINCT = 1e-6  # a column's distance from the span of others, over the largest entry
TRACE = 1e3  # of noise in each Lanczos vector, in roundings


class Weighted(NamedTuple):
    """A batch of matrices, with typical weights such that ``w ≈ row_weight ⊗ column_weight``."""

    w: Tensor
    x: Tensor
    row_weight: Tensor
    column_weight: Tensor

    def scaled(self) -> tuple[Tensor, Tensor, Tensor]:
        """The data at typical weights of one, their weights capped at one, and column means."""
        rows = self.row_weight[..., None]
        typical, row_scale = rows * self.column_weight[:, None], rows.sqrt()
        trust = (torch.minimum(self.w, typical) / typical).nan_to_num_(0)
        data, votes = typical.sqrt_().mul_(self.x), trust * row_scale
        total = row_scale.mT @ votes
        return data, trust, (votes.mul_(data).sum(1, keepdim=True) / total).nan_to_num_(0, 0, 0).mT


class Refills(NamedTuple):
    ranks: Sequence[int]  # one after another
    most: int  # at each rank
    still: float  # the change of the model, over the next singular value, that ends a rank
    column_offset: bool
    pinned: Tensor | None  # (members, n, p): orthonormal vectors that each row may use freely


@kernel
def refilled_svd(given: Weighted, start: Tensor, plan: Refills) -> tuple[Tensor, Tensor]:
    """Right singular vectors and column means of the scaled data, from the (n, k) vectors `start`.

    Each refill moves the cells of less than typical weight towards the current model, all the way
    if they are missing, and takes one step of subspace iteration.
    """
    data, trust, means = given.scaled()
    row_scale = given.row_weight[..., None].sqrt()
    # A model of zero would make offsets into structure.
    model, vectors = row_scale * means.mT, start.repeat(len(data), 1, 1)
    for rank in plan.ranks:
        going: slice | Tensor = slice(None)
        for _ in range(plan.most):
            rest = model[going].lerp(data[going], trust[going])
            rows, new = row_scale[going], torch.zeros_like(rest)
            if plan.column_offset:
                means[going] = rest.mT @ rows / (rows.mT @ rows)
                rest -= new.addcmul_(rows, means[going].mT)
            if plan.pinned is not None:
                levels = rest @ (span := plan.pinned[going])
                new.baddbmm_(levels, span.mT)
                rest.baddbmm_(levels, span.mT, alpha=-1)
            # MKL is several times as quick with the thin matrix first.
            left = torch.linalg.qr((vectors[going].mT @ rest.mT).mT).Q
            right, values, turn = torch.linalg.svd((left.mT @ rest).mT, full_matrices=False)
            new.baddbmm_(left @ turn[:, :rank].mT * values[:, None, :rank], right[..., :rank].mT)
            change = torch.linalg.vector_norm(new - model[going], dim=(1, 2))
            model[going], vectors[going] = new, right
            is_moving = ~(change < plan.still * values[:, rank:][:, :1].sum(1))
            if not is_moving.all():
                going = torch.arange(len(model), device=model.device)[going][is_moving]
                if not len(going):
                    break
    return vectors, means


@kernel
def graded_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A QR decomposition in which each row is accurate relative to its own size."""
    sizes = matrix.abs().amax(-1, keepdim=True)
    order = sizes.argsort(dim=-2, descending=True, stable=True).expand_as(matrix)
    orthonormal, triangle = torch.linalg.qr(matrix.gather(-2, order))
    return torch.empty_like(orthonormal).scatter_(-2, order, orthonormal), triangle


@kernel
def principal_axes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values of a tall matrix, and its right singular vectors as columns."""
    _, values, axes = torch.linalg.svd(torch.linalg.qr(matrix, mode="r").R)
    return values, axes.mT


@kernel
def lanczos(matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows that span a Krylov space of ``matrix @ matrix.T``, and those times `matrix`.

    The first row of `noise` starts it. A trace of each further one opens a new direction where the
    matrix has no more, or has equal singular values.
    """
    span = noise[:1] / torch.linalg.vector_norm(noise[0])
    images, precision = [span[0] @ matrix], torch.finfo(matrix.dtype)
    size = images[0] @ images[0] + precision.tiny
    for trace in noise[1:] * (TRACE * precision.eps):
        vector = torch.addmv(trace, matrix, images[-1] / size)
        for _ in range(2):
            vector = torch.addmv(vector, span.T, span @ vector, alpha=-1)
        vector = vector / torch.linalg.vector_norm(vector)
        span = torch.cat((span, vector[None]))
        images.append(vector @ matrix)
    return span, torch.stack(images)


@kernel
def purest_columns(fibres: Tensor) -> Tensor:
    """Of these columns the largest, and then each time the one least like those already taken.

    Singular vectors change sign, but fibres of the data span the same space and hardly do.
    """
    rest, taken, squares = fibres, [], []
    for _ in range(len(fibres)):
        square, index = rest.square().sum(0).max(0, keepdim=True)
        left = rest.index_select(1, index)
        rest = rest - (left / square) @ (left.T @ rest)
        taken.append(index)
        squares.append(square)
    columns = fibres.index_select(1, torch.cat(taken))
    is_distinct = (torch.cat(squares).sqrt() > DISTINCT * fibres.abs().max()).all()
    identity = torch.eye(len(fibres), dtype=fibres.dtype, device=fibres.device)
    return (columns / torch.linalg.vector_norm(columns, dim=0)).where(is_distinct, identity)
