"""A low-rank matrix, with offsets or with constraints: the model of MLPCA and curve resolution."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._objective.model import Factors, Freedom, Model
from mltorch_kernels.cells import Cells
from mltorch_kernels.coordinates import Gauge, mean_shape, orthonormalise
from mltorch_kernels.interface import Backend, Basis, Exact, Rows
from mltorch_kernels.small import weighted_qr

_FREE = Constraint()


class Layout(NamedTuple):
    """``x_ij ≈ u_i·v_j + d_i + c_j``. An offset is a factor whose partner is fixed at ones.

    A row's unknowns are ``(d_i, u_i)`` and a column's ``(v_j, c_j)``, less any absent offset.
    """

    rank: int
    row_offset: bool
    column_offset: bool
    # (n, k): known vectors that take the place of the row offset's ones, with k unknowns d_i.
    # Such a layout has no transpose.
    pinned: Tensor | None = None

    @property
    def n_pinned(self) -> int:
        return int(self.row_offset) if self.pinned is None else self.pinned.shape[1]

    @property
    def per_row(self) -> int:
        return self.rank + self.n_pinned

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
        vectors = parameters[..., : self.rank] if self.column_offset else parameters
        if self.pinned is not None:
            vectors = torch.cat((self.pinned.expand(*vectors.shape[:-1], -1), vectors), -1)
        elif self.row_offset:
            vectors = torch.nn.functional.pad(vectors, (1, 0), value=1.0)
        return Basis(vectors, parameters[..., -1] if self.column_offset else None, self.n_pinned)

    def pinned_span(self, scale: Tensor) -> Tensor:
        """Orthonormal vectors that span the pinned ones times `scale`, (..., n, 1)."""
        if self.pinned is None:
            return scale / scale.norm(dim=-2, keepdim=True)
        return torch.linalg.qr(scale * self.pinned).Q

    def swap(self, coefficients: Tensor) -> Tensor:
        """The rows' unknowns as parameters of the transposed layout."""
        return coefficients.roll(-self.n_pinned, -1) if self.row_offset else coefficients


class Bilinear(Model):
    """The columns' unknowns are the one factor. Offsets do not go with constraints."""

    is_khatri_rao = is_matrix = True

    def __init__(
        self,
        layout: Layout,
        weights: Tensor,
        rows: Constraint = _FREE,
        constraints: Sequence[Constraint] = (_FREE,),
    ) -> None:
        shape = weights.shape[-1], layout.per_column
        super().__init__([shape], layout.per_row, rows, constraints, weights.view(-1, shape[0]))
        self.layout, self.n_pinned, self.pins_ones = layout, layout.n_pinned, layout.pinned is None

    def basis(self, parameters: Tensor) -> Basis:
        return self.layout.basis(parameters)

    def jvp(self, factors: Factors, k: int, move: Tensor) -> Tensor:
        return move

    def vjp(self, factors: Factors, k: int, per_column: Tensor) -> Tensor:
        return per_column

    def blocks(self, factors: Factors, k: int, gram: Tensor) -> Tensor:
        return gram

    def hessian(
        self,
        backend: Backend,
        cells: Cells,
        factors: Factors,
        basis: Basis,
        rows: Rows,
        exact: Exact,
    ) -> Tensor:
        return backend.hessian(cells, basis, rows, exact)

    def hessian_cost(self, m: int, n: int) -> float:
        # In multiply-adds of a large matrix product, with each call's fixed cost; measured.
        size, q = self.n_parameters, self.n_coefficients
        return (5e7 + m * q * size * (size + 200) + size**3) / (1.5e7 + m * n * (100 + 4 * q * q))

    @cached_property
    def freedoms(self) -> list[Freedom]:
        return [self.freedom(0, self.rows, True)]

    @property
    def rotates(self) -> bool:
        return self.layout.row_offset or self.layout.column_offset or self.freedoms[0].rotates

    def normalise(self, parameters: Tensor, gram: Tensor | None = None) -> Tensor:
        """With a `gram`, the scores are also centred, and turned towards their principal axes."""
        if not self.rotates:
            return super().normalise(parameters)
        moments = None if gram is None else mean_shape(gram)
        if self.pins_ones:
            return orthonormalise(
                parameters, self.weights, moments, self.layout.rank, self.n_pinned
            )
        span = weighted_qr(self.basis(parameters).vectors[..., : self.n_pinned], self.weights)[0]
        rest = parameters - span @ (span.mT @ (self.weights[..., None] * parameters))
        return orthonormalise(rest, self.weights, moments, self.layout.rank, 0)

    def gauge(self, parameters: Tensor) -> Gauge:
        if not self.rotates:
            return super().gauge(parameters)
        span = weighted_qr(self.basis(parameters).vectors, self.weights)[0]
        mask = np.ones((self.n_coefficients, self.width), bool)
        return Gauge(span, span * self.weights[..., None], mask)

    def carry(self, parameters: Tensor, in_rows: Tensor, in_parameters: Tensor) -> list[Tensor]:
        if not self.rotates:
            return super().carry(parameters, in_rows, in_parameters)
        rank, (vectors, _, pinned) = self.layout.rank, self.basis(parameters)
        triangle = weighted_qr(vectors, self.weights)[1]
        triangle[:, :pinned] /= triangle[:, :1, :1].clone()  # the ones stay ones
        turned = in_parameters[..., :rank] @ triangle[:, pinned:, pinned:].mT
        in_rows = in_rows @ torch.linalg.inv_ex(triangle).inverse.nan_to_num(0, 0, 0)
        return [in_rows, torch.cat((turned, in_parameters[..., rank:]), 2)]
