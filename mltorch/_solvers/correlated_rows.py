"""The kernels' operations under errors that are correlated within rows, but not between them.

They are the same formulas, with the precision operator where the kernels multiply by weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from mltorch.noise._precision import Precision
from mltorch.noise._rowwise import RowwisePrecision
from mltorch_kernels.cells import Cells
from mltorch_kernels.host import Number, is_host
from mltorch_kernels.interface import Basis, Rows, Sweep
from mltorch_kernels.small import REFINEMENTS, inverse_factor, pack, solve, unpack
from mltorch_kernels.summed import Summed

_MOST_WRITTEN_OUT = 2**22


class CorrelatedRows:
    """Bound to one `Cells`, whose axes are the precision's modes in `order`.

    The order may name one more mode, of size one. With that as the rows, any noise qualifies.
    """

    def __init__(self, cells: Cells, precision: Precision, order: Sequence[int]) -> None:
        self.precision, self.order = precision, list(order)
        self._cells, self._shape, self._unit = cells, cells.values.shape, cells.sd_unit
        self._equations: tuple[Basis, Tensor, Tensor] | None = None
        self._pull: tuple[Tensor, Tensor] | None = None

    @cached_property
    def _loaded(self) -> tuple[Tensor, Tensor]:
        """Only once they are needed: many passes over a streamed part need no values."""
        return self._cells.load(slice(None))

    @property
    def x(self) -> Tensor:
        return self._loaded[1]

    @cached_property
    def _weights(self) -> Tensor:
        sd = self._to_user(self._cells.sd[None])[0]
        return self._loaded[0].mul_(self.precision.mean_diagonal(sd))

    @cached_property
    def _energy(self) -> Tensor:
        return (self._weights * self.x).flatten() @ self.x.flatten()

    def _to_user(self, batch: Tensor) -> Tensor:
        axes = [0, *(self.order.index(mode) + 1 for mode in range(len(self.order)))]
        return batch.reshape(-1, *self._shape).permute(axes).reshape(-1, *self.precision.shape)

    def _to_rows(self, batch: Tensor) -> Tensor:
        batch = batch if len(self.order) == batch.ndim - 1 else batch[..., None]
        return batch.permute(0, *(mode + 1 for mode in self.order)).reshape(-1, *self._cells.shape)

    def apply(self, residual: Tensor) -> Tensor:
        """The precision times (..., m, n), in the kernels' units."""
        pull = self._to_rows(self.precision.apply(self._to_user(residual)))
        return (pull * self._unit**2).view(residual.shape)

    def weigh(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """`apply` for one residual, and each row's chi²."""
        pull, terms = map(self._to_rows, self.precision.weigh(self._to_user(residual)))
        return pull[0] * self._unit**2, terms[0].sum(1) * self._unit**2

    def row_equations(self, cells: Cells, basis: Basis) -> tuple[Tensor, Tensor]:
        last, vectors = self._equations, basis.vectors
        if last and last[0].shift is basis.shift and _is_same(last[0].vectors, vectors):
            return last[1:]
        grams, sums, x = [], [], basis.unshift(self.x)
        for some in vectors.T.split(self.precision.batch_size):
            pulls = self.apply(some[:, None].expand(-1, *x.shape))
            grams.append(pulls @ vectors)
            sums.append((pulls * x).sum(2))
        self._equations = basis, pack(torch.cat(grams).transpose(0, 1)), torch.cat(sums).T
        return self._equations[1:]

    def sweep(self, cells: Cells, basis: Basis, given: Tensor | None = None) -> Sweep:
        """`Sweep.gram` is zero: the columns' equations are coupled, and have no such blocks."""
        solved, inverse, eps = given, None, torch.finfo(self.x.dtype).eps
        if solved is None:
            packed, rhs = self.row_equations(cells, basis)
            inverse = inverse_factor(unpack(packed))
            solved = solve(inverse, rhs)
        for remaining in range(REFINEMENTS, -1, -1):
            residual = basis.residual(self.x, solved)
            pull, row_chi2 = self.weigh(residual)
            if inverse is None or not remaining:
                break
            slope = pull @ basis.vectors
            correction = solve(inverse, slope)
            if is_host(cells.device) and not (correction * slope).sum() > eps * row_chi2.sum():
                break
            solved = solved + correction
        rounding: Number = 0.0
        if not self.precision.has_root:
            size = (self._weights * residual).flatten() @ residual.flatten()
            rounding = 16 * eps * size / math.sqrt(residual.numel())
        self._pull = solved, pull
        gram = pull.new_zeros(()).expand(len(basis.vectors), basis.n_free, basis.n_free)
        descent = pull.T @ basis.regressors(solved)
        return Sweep(solved, row_chi2, self._energy, gram, descent, rounding)

    def column_product(self, coefficients: Tensor, change: Tensor) -> Tensor:
        """`column_matrix` times changes of the basis, (..., r, n)."""
        return coefficients.T @ self.apply(coefficients @ change)

    @cached_property
    def _row_precisions(self) -> Tensor:
        if (blocks := self.precision.fibre_blocks(self.order)) is not None:
            return blocks.mul_(self._unit**2)
        m, n = self.x.shape
        units = torch.eye(n, dtype=self.x.dtype, device=self.x.device).split(
            self.precision.batch_size
        )
        pulls = [self.apply(some[:, None].expand(-1, m, n)).transpose(0, 1) for some in units]
        return torch.cat(pulls, 1)

    def column_matrix(self, coefficients: Tensor) -> Tensor:
        """``Σ_i P_i ⊗ z_i z_iᵀ``, (n r, n r): half the Hessian with the rows held still."""
        n, r = self.x.shape[1], coefficients.shape[1]
        products = (coefficients[:, :, None] * coefficients[:, None]).flatten(1)
        sums = (products.T @ self._row_precisions.flatten(1)).view(r, r, n, n)
        return sums.permute(2, 0, 3, 1).reshape(n * r, n * r)

    def hessian(self, basis: Basis, rows: Rows, exact: bool) -> Tensor:
        """The matrix of `curvature`."""
        solved, inverse = rows
        assert inverse is not None
        coupling = (inverse @ (self._row_precisions @ basis.vectors).mT)[..., None] * solved[
            :, None, None
        ]
        if exact:
            coupling.addcmul_(
                self._pull_at(basis, solved)[:, None, :, None], inverse[:, :, None], value=-1
            )
        coupling = coupling.reshape(solved.numel(), -1)
        return self.column_matrix(solved).addmm_(coupling.T, coupling, alpha=-1)

    def _pull_at(self, basis: Basis, solved: Tensor) -> Tensor:
        if self._pull is None or self._pull[0] is not solved:
            self._pull = solved, self.apply(basis.residual(self.x, solved))
        return self._pull[1]

    def curvature(
        self, cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: bool
    ) -> Tensor:
        """For a basis with no shift. `direction` may be a batch, (..., n, r)."""
        vectors, (solved, inverse) = basis.vectors, rows
        assert inverse is not None
        weighed = self.apply(solved @ direction.mT)
        if is_host(cells.device) and not inverse.any():  # the rows are all known
            return weighed.mT @ solved
        rhs = weighed @ vectors
        if exact:
            rhs = rhs - self._pull_at(basis, solved) @ direction
        response = -torch.einsum("iab,...ib->...ia", inverse.mT @ inverse, rhs)
        product = (solved.T @ weighed.add_(self.apply(response @ vectors.T))).mT
        return product - (response.mT @ self._pull_at(basis, solved)).mT if exact else product


class SummedCorrelatedRows(Summed):
    """`CorrelatedRows` over rows that are streamed or shared among processes."""

    def __init__(self, cells: Cells, precision: RowwisePrecision) -> None:
        self._cells, self.precision, self.order = cells, precision, range(cells.values.ndim)
        super().__init__(
            lambda rows, part: CorrelatedRows(part, precision.of_part(rows, part), self.order),
            shares_gram=True,
        )

    def column_product(self, coefficients: Tensor, change: Tensor) -> Tensor:
        return self.total(
            self._cells, lambda each, own, _: each.column_product(coefficients[own], change)
        )

    def column_matrix(self, coefficients: Tensor) -> Tensor:
        return self.total(self._cells, lambda each, own, _: each.column_matrix(coefficients[own]))

    def hessian(self, basis: Basis, rows: Rows, exact: bool) -> Tensor:
        return self.total(
            self._cells, lambda each, own, _: each.hessian(basis, rows.only(own), exact)
        )


def has_short_rows(cells: Cells) -> bool:
    """Whether each row's precision can be written out, which makes normal matrices cheap."""
    return cells.n_rows > 1 and cells.n_cells * cells.shape[1] <= _MOST_WRITTEN_OUT


def _is_same(first: Tensor, second: Tensor) -> bool:
    """Off the host, looking would cost more than doing the work again."""
    return first is second or (is_host(first.device) and torch.equal(first, second))
