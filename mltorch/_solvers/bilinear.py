"""A low-rank matrix with offsets under independent errors, as a separable problem."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.separable import (
    LARGEST_HESSIAN,
    Gauge,
    Point,
    chi2_and_resolution,
    diagonal_blocks,
)
from mltorch_kernels.cells import Cells
from mltorch_kernels.host import is_host, read
from mltorch_kernels.interface import Backend, Basis, Rows
from mltorch_kernels.reference import factored_blocks

NEARLY_EXACT = 1e8  # chi² in units of its rounding error, below which the rank may be lower


class Layout(NamedTuple):
    """``x_ij ≈ u_i·v_j + d_i + c_j``. An offset is a factor whose partner is fixed at ones.

    A row's unknowns are ``(d_i, u_i)`` and a column's ``(v_j, c_j)``, less any absent offset.
    """

    rank: int
    row_offset: bool
    column_offset: bool

    @property
    def per_row(self) -> int:
        return self.rank + self.row_offset

    @property
    def per_column(self) -> int:
        return self.rank + self.column_offset

    def transpose(self) -> Layout:
        return Layout(self.rank, self.column_offset, self.row_offset)

    def n_parameters(self, m: int, n: int) -> int:
        """Those that can be told apart: mixing the factors changes no fitted value."""
        return m * self.per_row + n * self.per_column - self.per_row * self.per_column

    def basis(self, parameters: Tensor) -> Basis:
        """The columns' unknowns as the kernels take them."""
        vectors = parameters[..., : self.rank]
        if self.row_offset:
            vectors = torch.nn.functional.pad(vectors, (1, 0), value=1.0)
        return Basis(
            vectors, parameters[..., -1] if self.column_offset else None, int(self.row_offset)
        )

    def swap(self, coefficients: Tensor) -> Tensor:
        """The rows' unknowns as parameters of the transposed layout."""
        return coefficients.roll(-1, -1) if self.row_offset else coefficients


def weighted_qr(vectors: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """``Q R = vectors`` with ``Qᵀ diag(weight) Q = I``. Q is zero where the weight is."""
    root = weight[:, None].sqrt()
    if is_host(weight.device) and weight.all():
        orthonormal, triangle = torch.linalg.qr(vectors * root)
        return orthonormal / root, triangle
    # Rows of zeros stay out of the reflections if they come last.
    order = (weight == 0).byte().argsort(stable=True)
    orthonormal, triangle = torch.linalg.qr((vectors * root).where(root > 0, 0)[order])
    orthonormal = torch.empty_like(orthonormal).index_copy_(0, order, orthonormal)
    return (orthonormal / root).where(root > 0, 0), triangle


@dataclass(frozen=True)
class Bilinear:
    """The rows are eliminated and the columns are the parameters. See `Separable`."""

    cells: Cells
    backend: Backend
    layout: Layout
    column_weight: Tensor  # (n,), typical; it makes the solver blind to each column's units
    n_observed: int
    least_curvature: float = 0.0

    def evaluate(self, parameters: Tensor) -> Point:
        point = self.attempt(parameters)
        chi2, resolution = read((point.chi2, point.resolution))
        return point._replace(chi2=chi2, resolution=resolution)

    def attempt(self, parameters: Tensor) -> Point:
        parameters = self.cells.team.leaders(parameters)
        sweep = self.backend.sweep(self.cells, self.layout.basis(parameters))
        chi2, resolution = chi2_and_resolution(sweep, self.n_observed)
        return Point(parameters, sweep.coefficients, chi2, resolution, sweep.descent, sweep.gram)

    def move(self, point: Point, move: Tensor) -> Point:
        return self.evaluate(self.normalise(point.parameters + move, point))

    def normalise(self, parameters: Tensor, near: Point | None = None) -> Tensor:
        """Orthonormal vectors and, given a near point, centred scores on their principal axes."""
        layout, rank = self.layout, self.layout.rank
        vectors, shift, pinned = layout.basis(parameters)
        orthonormal, triangle = weighted_qr(vectors, self.column_weight)
        loadings = orthonormal[:, pinned:]
        if near is not None:
            moments = _mean_shape(near.gram)
            if shift is not None:
                mean = (moments[:rank, -1] / moments[-1, -1]).nan_to_num(0, 0, 0)
                moments = moments[:rank, :rank] - moments[:rank, -1:] * mean
                shift = shift + parameters[:, :rank] @ mean
            spread = triangle[pinned:, pinned:] @ _root(moments)
            loadings = loadings @ torch.linalg.svd(spread.nan_to_num(0, 0, 0)).U
        return loadings if shift is None else torch.column_stack((loadings, shift))

    def gauge(self, point: Point) -> Gauge:
        span = weighted_qr(self.layout.basis(point.parameters).vectors, self.column_weight)[0]
        dual = span * self.column_weight[:, None]
        return Gauge(
            lambda move: move - span @ (dual.T @ move),
            lambda slope: slope - dual @ (span.T @ slope),
        )

    def bounds(self, point: Point) -> None:
        return None

    def reduced_gram(self, point: Point) -> Tensor:
        basis = self.layout.basis(point.parameters)
        return self.backend.reduced_gram(self.cells, basis, Rows(point.coefficients))

    def even_metric(self, blocks: Tensor) -> Tensor:
        return even_blocks(blocks, self.column_weight)

    def curvature(self, point: Point, direction: Tensor, exact: bool) -> Tensor:
        basis, rows = self.layout.basis(point.parameters), Rows(point.coefficients)
        return self.backend.curvature(self.cells, basis, rows, direction, exact)

    def hessian(self, point: Point, exact: bool) -> Tensor:
        basis, rank = self.layout.basis(point.parameters), self.layout.rank
        (n, r), q = point.parameters.shape, self.layout.per_row
        matrix = point.gram.new_zeros(n * r, n * r)
        blocks = factored_blocks(self.cells, basis, Rows(point.coefficients), max(1, q * r // 4))
        for w, x, coefficients, inverse in blocks:
            # The Schur complement: each row takes away the square of its whitened coupling.
            whitened = (inverse @ basis.vectors.T).mul_(w[:, None])
            coupling = whitened[:, :, :, None] * basis.regressors(coefficients)[:, None, None]
            if exact:
                pull = basis.residual(x, coefficients).mul_(w)[:, None, :, None]
                coupling[..., :rank].addcmul_(pull, inverse[:, :, None, -rank:], value=-1)
            coupling = coupling.reshape(-1, n * r)
            matrix.addmm_(coupling.T, coupling, alpha=-1)
        matrix = self.cells.team.sum(matrix)
        diagonal_blocks(matrix, n).add_(point.gram)
        return matrix

    @property
    def hessian_cost(self) -> float:
        m, n, q = self.cells.n_rows, self.cells.shape[1], self.layout.per_row
        size = n * self.layout.per_column
        if size > LARGEST_HESSIAN:
            return math.inf
        # In multiply-adds of a large matrix product, with each call's fixed cost.
        return (5e7 + m * q * size * (size + 200) + size**3) / (1.5e7 + m * n * (100 + 4 * q * q))


def even_blocks(blocks: Tensor, weight: Tensor) -> Tensor:
    """Blocks of one shape and of typical size, each scaled by its `weight`."""
    size = (_traces(blocks) / weight).nanmedian(-1, keepdim=True).values
    return (size * weight)[..., None, None] * _mean_shape(blocks).unsqueeze(-3)


def _traces(gram: Tensor) -> Tensor:
    return gram.diagonal(dim1=-2, dim2=-1).sum(-1)


def _mean_shape(gram: Tensor) -> Tensor:
    """The regressors' second moments, scaled to unit trace. Each column has one vote."""
    return (gram / _traces(gram)[..., None, None]).nanmean(-3)


def _root(moments: Tensor) -> Tensor:
    """``L`` with ``L Lᵀ = moments``, accurate even if the variances differ widely."""
    size = moments.diagonal().clamp(min=0).sqrt()
    values, vectors = torch.linalg.eigh((moments / size / size[:, None]).nan_to_num(0, 0, 0))
    return size[:, None] * vectors * values.clamp(min=0).sqrt()
