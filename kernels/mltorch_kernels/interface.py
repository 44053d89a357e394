"""What a back end computes.

Row i is modelled as ``x_i ≈ shift + vectors @ c_i``. Its coefficients solve the normal equations
``G_i c_i = b_i``, with ``G_i = Σ_j w_ij v_j v_jᵀ`` and ``b_i = Σ_j w_ij (x_ij - shift_j) v_j``.
Every result is either one item a row or a sum over rows, so rows can be split up freely.

The shapes below are those of one fit. For a batch of fits, the *members*, every tensor has one
more axis in front.

Under `Cells.loss`, chi² stands for that loss. The columns' equations and `reduced_gram` then have
each cell's safe weight, and the Hessian has its curvature.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells
from mltorch_kernels.host import Array

Exact = bool | Tensor  # whether to keep the Hessian's terms in the residual; for each member or all


class Basis(NamedTuple):
    """The column side of the model.

    Its r free parameters a column are ``vectors[:, n_pinned:]`` and then the shift, if any.
    """

    vectors: Tensor  # (n, q)
    shift: Tensor | None = None  # (n,)
    n_pinned: int = 0

    @property
    def n_free(self) -> int:
        return self.vectors.shape[-1] - self.n_pinned + (self.shift is not None)

    @property
    def members(self) -> tuple[int, ...]:
        """The shape of the batch: empty, or its size."""
        return tuple(self.vectors.shape[:-2])

    def regressors(self, coefficients: Tensor) -> Tensor:
        """``z_i``, shape (m, r): what the free parameters are multiplied by in each row."""
        free = coefficients[..., self.n_pinned :] if self.n_pinned else coefficients
        return free if self.shift is None else torch.nn.functional.pad(free, (0, 1), value=1.0)

    def unshift(self, x: Tensor) -> Tensor:
        return x if self.shift is None else x - self.shift.unsqueeze(-2)

    def fitted(self, coefficients: Tensor) -> Tensor:
        product = coefficients @ self.vectors.mT
        return product if self.shift is None else product.add_(self.shift.unsqueeze(-2))

    def residual(self, x: Tensor, coefficients: Tensor) -> Tensor:
        add = torch.baddbmm if self.members else torch.addmm
        return add(self.unshift(x), coefficients, self.vectors.mT, alpha=-1)


class Bounded(NamedTuple):
    """Constraints on the rows' coefficients, and coefficients that obey them."""

    start: Tensor  # (m, q)
    movable: Tensor | None  # bool, broadcasting to (m, q); the other entries stay as they are
    nonnegative: bool
    keeps_sum: bool
    # Under a loss the rows are found by iteration: from their fit with the `previous` basis, if
    # any, until a step predicts less than `accuracy` times a row's loss.
    previous: Basis | None = None
    accuracy: float = 0.0

    @staticmethod
    def free(basis: Basis, m: int) -> Bounded:
        start = basis.vectors.new_zeros(*basis.members, m, basis.vectors.shape[-1])
        return Bounded(start, None, False, False)

    def only(self, rows: slice) -> Bounded:
        is_shared = self.movable is None or self.movable.shape[-2] == 1
        movable = self.movable if is_shared or self.movable is None else self.movable[..., rows, :]
        return self._replace(start=self.start[..., rows, :], movable=movable)


Given = Tensor | Bounded | None  # the rows' coefficients, their constraints, or neither


def given_for(given: Given, rows: slice) -> Given:
    if isinstance(given, Tensor):
        return given[..., rows, :]
    return None if given is None else given.only(rows)


class Sweep(NamedTuple):
    """Every row's best fit, and the columns' normal equations at that fit."""

    coefficients: Tensor  # (m, q)
    row_chi2: Tensor  # (m,), as a rule from the residuals themselves: shortcuts cancel badly
    energy: Tensor  # (), Σ w x², which sets the rounding error of chi²
    gram: Tensor  # (n, r, r), Σ_i w_ij z_i z_iᵀ; or (1, r, r) if all columns share it
    rhs: Tensor  # (n, r), Σ_i w_ij residual_ij z_i: minus half the gradient of chi²
    rounding: Tensor | None = None  # (), what a shortcut has added to the error of chi²


class Rows(NamedTuple):
    """The row side of the model, already solved."""

    coefficients: Tensor  # (m, q)
    # (m, q, q), under constraints: TᵀT stands for G_i⁻¹ within the moves that they allow a row
    inverse: Tensor | None = None

    def only(self, rows: slice) -> Rows:
        inverse = None if self.inverse is None else self.inverse[..., rows, :, :]
        return Rows(self.coefficients[..., rows, :], inverse)


class KhatriRao(NamedTuple):
    """A matrix or a CP model, as compiled ALS takes it. The fields are those of `Model`."""

    starts: Array
    n_coefficients: int
    n_pinned: int
    weights: Tensor
    kinds: Array  # (factors, 2) bool: whether each is non-negative, and keeps its rows' sums
    scalable: Array | None  # None if it rotates
    box: tuple[Tensor, Tensor] | None
    movable: Tensor | None
    rows: Bounded  # its start is not used
    n_observed: int


class Backend(Protocol):
    def row_equations(
        self, cells: Cells, basis: Basis, near: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """All ``G_i`` as packed lower triangles, (m, q(q+1)/2), and all ``b_i``, (m, q).

        Under a loss they are those of a Newton step from the coefficients `near`.
        """

    def sweep(self, cells: Cells, basis: Basis, given: Given = None) -> Sweep:
        """Solve each row and add its share of the column equations, reading the data once.

        Coefficients that are `given` are taken as they are, and constraints are obeyed.
        """

    def hessian_product(
        self, cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: Exact
    ) -> Tensor:
        """Half the Hessian of chi², with the rows eliminated, times `direction`, (n, r).

        Unless `exact`, the terms in the residual are dropped (the Gauss-Newton form of Kaufman
        1975).
        """

    def hessian(self, cells: Cells, basis: Basis, rows: Rows, exact: Exact) -> Tensor:
        """The matrix of `hessian_product`, (n r, n r)."""

    def reduced_gram(self, cells: Cells, basis: Basis, rows: Rows) -> Tensor:
        """``Σ_i w_ij (1 - h_ij) z_i z_iᵀ``, (n, r, r), with ``h_ij`` a cell's leverage in its row.

        These are the diagonal blocks of the Gauss-Newton matrix.
        """


def where_exact(exact: Exact, weighted_residual: Tensor) -> Tensor:
    """With zeros for the members that want the Gauss-Newton form. It overwrites its argument."""
    return weighted_residual if exact is True else weighted_residual.mul_(exact[:, None, None])  # type: ignore[index]
