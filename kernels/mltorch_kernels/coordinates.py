"""Removing a model's freedom of scale and rotation from its parameters, and from their moves.

The parameters are the rows of all factors, stacked: (members, n, r). A move has that shape, or
one more axis at the end for several directions.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch_kernels.dispatch import kernel
from mltorch_kernels.host import Array
from mltorch_kernels.small import weighted_qr


class Gauge(NamedTuple):
    """The moves that change no fitted value: vector g of `along` in column a, where ``mask[g, a]``.

    A move's amount of one is its product with vector g of `measure`.
    """

    along: Tensor  # (members, n, g)
    measure: Tensor
    mask: Array  # (g, r) bool

    def remove(self, moves: Tensor, adjoint: bool) -> Tensor:
        """An oblique projection, or its adjoint, which applies to gradients."""
        along, measure = (self.measure, self.along) if adjoint else self[:2]
        flat = moves.flatten(2)
        amounts = measure.mT @ flat
        if not self.mask.all():
            mask = self.mask.repeat(flat.shape[2] // self.mask.shape[1], 1)
            amounts *= torch.as_tensor(mask, device=flat.device)
        return torch.baddbmm(flat, along, amounts, alpha=-1).view(moves.shape)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The move for coordinates y is ``Tᵀ y`` in each row, with the gauge removed."""

    inverse: Tensor  # (members, n, r, r): T
    gauge: Gauge
    arrays: list[Array] = field(default_factory=list)  # for the compiled form to keep


@kernel
def change_coordinates(coordinates: Coordinates, values: Tensor, adjoint: bool) -> Tensor:
    """From coordinates to a move, or with `adjoint` from a gradient to coordinates."""
    if adjoint:
        return multiply_rows(coordinates.inverse, coordinates.gauge.remove(values, True))
    return coordinates.gauge.remove(multiply_rows(coordinates.inverse.mT, values), False)


@kernel
def multiply_rows(matrices: Tensor, moves: Tensor) -> Tensor:
    return (matrices @ moves.reshape(*moves.shape[:3], -1)).view(moves.shape)


@kernel
def unit_columns(parameters: Tensor, weights: Tensor, starts: Array, scalable: Array) -> Tensor:
    """With weighted length one in the columns of each factor that are `scalable`, (factors, r).

    Factor f is the rows from ``starts[f]`` to ``starts[f + 1]``.
    """
    squares, factors = parameters.square().mul_(weights[..., None]), []
    for (start, stop), own in zip(pairwise(starts.tolist()), scalable, strict=True):
        length = squares[:, start:stop].sum(1, keepdim=True).sqrt_()
        if not own.all():
            length = length * torch.as_tensor(own, device=length.device)
        factors.append(parameters[:, start:stop] / length.masked_fill_(length == 0, 1))
    return factors[0] if len(factors) == 1 else torch.cat(factors, 1)


@kernel
def orthonormalise(
    parameters: Tensor, weights: Tensor, moments: Tensor | None, rank: int, n_pinned: int
) -> Tensor:
    """With the first `rank` columns orthonormal, and orthogonal to ones if those are pinned.

    A further column is a shift. With the regressors' `moments`, the scores are also centred, and
    turned towards their principal axes.
    """
    vectors, shift = parameters[..., :rank], parameters[..., rank:]
    loadings, triangle = weighted_qr(
        torch.nn.functional.pad(vectors, (n_pinned, 0), value=1.0), weights
    )
    loadings, triangle = loadings[..., n_pinned:], triangle[:, n_pinned:, n_pinned:]
    if moments is not None:
        if shift.numel():
            mean = (moments[:, :rank, -1:] / moments[:, -1:, -1:]).nan_to_num(0, 0, 0)
            moments = moments[:, :rank, :rank] - moments[:, :rank, -1:] * mean.mT
            shift = shift + vectors @ mean
        # One step of the QR algorithm, which is quick just when the variances differ widely.
        moments = triangle @ moments @ triangle.mT
        loadings = loadings @ weighted_qr(moments, weights.new_ones(1, rank))[0]
    return torch.cat((loadings, shift), 2) if shift.numel() else loadings


def _traces(gram: Tensor) -> Tensor:
    return gram.diagonal(dim1=2, dim2=3).sum(2)


@kernel
def mean_shape(gram: Tensor) -> Tensor:
    """The regressors' second moments, scaled to unit trace. Each column has one vote."""
    return (gram / _traces(gram)[..., None, None]).nanmean(1).nan_to_num_(0)


@kernel
def even_blocks(blocks: Tensor, weights: Tensor, starts: Array, inverse: Tensor | None) -> Tensor:
    """For each factor, blocks of one shape and of typical size, scaled by each row's weight.

    With `inverse`, they are in its coordinates. An unknown that nothing depends on then gets a one.
    """
    pieces = []
    for start, stop in pairwise(starts.tolist()):
        own, weight = blocks[:, start:stop], weights[:, start:stop]
        size = (_traces(own) / weight).nanmedian(1, keepdim=True).values
        pieces.append((size * weight)[..., None, None] * mean_shape(own)[:, None])
    even = torch.cat(pieces, 1).nan_to_num_(0)
    if inverse is not None:
        even = inverse @ even @ inverse.mT
        diagonal = even.diagonal(dim1=2, dim2=3)
        diagonal.masked_fill_(diagonal == 0, 1)
    return even
