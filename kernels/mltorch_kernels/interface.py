"""What a back end computes.

Row i is modelled as ``x_i ≈ shift + vectors @ c_i``. Its coefficients solve the normal equations
``G_i c_i = b_i``, with ``G_i = Σ_j w_ij v_j v_jᵀ`` and ``b_i = Σ_j w_ij (x_ij - shift_j) v_j``.
Every result is either one item a row or a sum over rows, so rows can be split up freely.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells


class Basis(NamedTuple):
    """The column side of the model.

    Its r free parameters a column are ``vectors[:, n_pinned:]`` and then the shift, if any.
    """

    vectors: Tensor  # (n, q)
    shift: Tensor | None = None  # (n,)
    n_pinned: int = 0

    @property
    def n_free(self) -> int:
        return self.vectors.shape[1] - self.n_pinned + (self.shift is not None)

    def regressors(self, coefficients: Tensor) -> Tensor:
        """``z_i``, shape (m, r): what the free parameters are multiplied by in each row."""
        free = coefficients[..., self.n_pinned :]
        return free if self.shift is None else torch.nn.functional.pad(free, (0, 1), value=1.0)

    def unshift(self, x: Tensor) -> Tensor:
        return x if self.shift is None else x - self.shift

    def residual(self, x: Tensor, coefficients: Tensor) -> Tensor:
        return torch.addmm(self.unshift(x), coefficients, self.vectors.T, alpha=-1)


class Sweep(NamedTuple):
    """Every row's best fit, and the column equations at that fit."""

    coefficients: Tensor  # (m, q)
    row_chi2: Tensor  # (m,), as a rule from the residuals themselves: shortcuts cancel badly
    energy: Tensor  # (), Σ w x², which sets the rounding error of chi²
    gram: Tensor  # (n, r, r), Σ_i w_ij z_i z_iᵀ; a broadcast view if all are alike
    descent: Tensor  # (n, r), Σ_i w_ij residual_ij z_i: minus half the gradient of chi²
    rounding: float | Tensor = 0.0  # what a shortcut has added to the error of chi²


class Rows(NamedTuple):
    """The row side of the model, already solved."""

    coefficients: Tensor  # (m, q)
    # (m, q, q), under constraints: TᵀT stands for G_i⁻¹ within the moves that they allow a row
    inverse: Tensor | None = None

    def only(self, rows: slice) -> Rows:
        return Rows(self.coefficients[rows], None if self.inverse is None else self.inverse[rows])


class Passes(Protocol):
    def row_equations(self, cells: Cells, basis: Basis) -> tuple[Tensor, Tensor]:
        """All ``G_i`` as packed lower triangles, (m, q(q+1)/2), and all ``b_i``, (m, q)."""

    def sweep(self, cells: Cells, basis: Basis, given: Tensor | None = None) -> Sweep:
        """Solve each row and add its share of the column equations, reading the data once.

        If coefficients are `given`, they are taken as they are.
        """

    def curvature(
        self, cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: bool
    ) -> Tensor:
        """Half the Hessian of chi², with the rows eliminated, times `direction`, (n, r).

        Unless `exact`, the terms in the residual are dropped (Kaufman's Gauss-Newton form).
        """


class Backend(Passes, Protocol):
    def reduced_gram(self, cells: Cells, basis: Basis, rows: Rows) -> Tensor:
        """``Σ_i w_ij (1 - h_ij) z_i z_iᵀ``, (n, r, r), with ``h_ij`` a cell's leverage in its row.

        These are the diagonal blocks of the Gauss-Newton matrix of `curvature`.
        """
