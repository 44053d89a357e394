"""The back end for equal weights and few gaps.

All rows then share one normal matrix and so do all columns, which leaves two plain matrix products
a sweep. Each gap is taken back out of the sums afterwards.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells, is_observed, row_blocks
from mltorch_kernels.host import is_host
from mltorch_kernels.interface import Backend, Basis, Rows, Sweep
from mltorch_kernels.small import apply, inverse_factor, pack, solve

_CELLS_PER_GAP, _CELLS_PER_ROW = 50, 1000  # what the general kernels get done in the same time
_NEARLY_EXACT = 1e-10  # chi² over Σ w x², below which even the gradient cancels too badly


def pays(n_rows: int, n_cells: int, n_gaps: int) -> bool:
    return n_gaps == 0 or _CELLS_PER_GAP * n_gaps + _CELLS_PER_ROW * n_rows <= n_cells


class Even:
    """Bound to one `Cells` whose observed cells share one `sd`. A basis may have no shift.

    chi² comes from the sums of squares while their rounding is below `accuracy` times chi².
    `Sweep.gram` leaves the gaps in, which makes it an upper bound: a step on it is a little short.
    """

    def __init__(self, cells: Cells, sd: float, general: Backend, accuracy: float) -> None:
        self._general, self._accuracy = general, accuracy
        self._weight = (cells.sd_unit / sd) ** 2
        self._x, self._scale, self._gaps = _zero_filled(cells)
        rows = row_blocks(*cells.shape, cells.device)
        squares = torch.cat([self._x[block].square().sum(1) for block in rows])
        self._row_energy = squares * (self._weight * self._scale**2)

    def row_equations(self, cells: Cells, basis: Basis) -> tuple[Tensor, Tensor]:
        gram = pack(self._row_grams(basis.vectors))
        return gram.expand(len(self._x), -1), self._data_times(basis.vectors, False)

    def sweep(self, cells: Cells, basis: Basis, given: Tensor | None = None) -> Sweep:
        vectors, energy = basis.vectors, self._row_energy.sum()
        gram, rhs = self._row_grams(vectors), self._data_times(vectors, False)
        solved = solve(inverse_factor(gram), rhs) if given is None else given
        column_gram = (solved.T @ solved * self._weight).expand(len(vectors), -1, -1)
        if not is_host(cells.device):  # asking whether the shortcuts are safe would cost more
            descent = torch.zeros_like(vectors)
            return Sweep(
                solved, self._row_chi2(solved, vectors, descent), energy, column_gram, descent
            )
        row_chi2 = self._row_energy + (apply(gram, solved) - 2 * rhs).mul_(solved).sum(1)
        # Components that cancel each other make the terms larger than the data.
        terms = energy + apply(gram.abs(), solved.abs()).mul_(solved.abs()).sum()
        chi2, size = torch.stack((row_chi2.sum(), terms)).tolist()
        if not chi2 > _NEARLY_EXACT * size:
            return self._general.sweep(cells, basis, given)
        rounding = 4 * torch.finfo(cells.dtype).eps * size
        if rounding > self._accuracy * chi2:
            row_chi2, rounding = self._row_chi2(solved, vectors), 0.0
        descent = self._data_times(solved, True) - self._model_times(vectors, solved, solved, True)
        return Sweep(solved, row_chi2, energy, column_gram, descent, rounding)

    def curvature(
        self, cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: bool
    ) -> Tensor:
        vectors, (solved, inverse) = basis.vectors, rows
        if inverse is None:
            inverse = inverse_factor(self._row_grams(vectors))
        rhs = self._model_times(solved, direction, vectors, False)
        if exact:
            rhs -= self._data_times(direction, False)
            rhs += self._model_times(solved, vectors, direction, False)
        response = -solve(inverse, rhs)
        product = self._model_times(direction, solved, solved, True)
        product += self._model_times(vectors, response, solved, True)
        if exact:
            product -= self._data_times(response, True)
            product += self._model_times(vectors, solved, response, True)
        return product

    def _row_grams(self, vectors: Tensor) -> Tensor:
        """(m, q, q), or (1, q, q) if there are no gaps."""
        gram = (vectors.T @ vectors)[None]
        if self._gaps is not None:
            row, column = self._gaps
            lost = _picked(vectors, column)
            sums = vectors.new_zeros(gram.numel(), len(self._x))
            sums.index_add_(1, row, (lost[:, None] * lost).flatten(0, 1))
            gram = gram - sums.T.view(-1, *gram.shape[1:])
        return gram * self._weight

    def _data_times(self, factor: Tensor, transposed: bool) -> Tensor:
        """``(W * X) @ factor``, or the same with ``(W * X).T``."""
        product = (factor.T @ self._x).T if transposed else (factor.T @ self._x.T).T.contiguous()
        return product.mul_(self._weight * self._scale)

    def _model_times(self, left: Tensor, right: Tensor, factor: Tensor, transposed: bool) -> Tensor:
        """`_data_times` with ``left @ right.T`` for X, or for its transpose."""
        product = ((factor.T @ right * self._weight) @ left.T).T
        if self._gaps is not None:
            own, other = self._gaps[::-1] if transposed else self._gaps
            lost = _picked(left, own).mul_(_picked(right, other)).sum(0).mul_(-self._weight)
            product.T.index_add_(1, own, _picked(factor, other).mul_(lost))
        return product

    def _row_chi2(self, solved: Tensor, vectors: Tensor, descent: Tensor | None = None) -> Tensor:
        """From the residuals, which it also sums into `descent`."""
        chi2 = torch.empty_like(self._row_energy)
        for rows, gaps in self._blocks:
            excess = torch.addmm(self._x[rows], solved[rows], vectors.T, beta=-self._scale)
            if gaps is not None:
                excess.view(-1).index_fill_(0, gaps, 0)
            if descent is not None:
                descent.addmm_(excess.T, solved[rows], alpha=-self._weight)
            chi2[rows] = excess.square_().sum(1)
        return chi2 * self._weight

    @cached_property
    def _blocks(self) -> list[tuple[slice, Tensor | None]]:
        """Some rows, and the flat positions of their gaps."""
        m, n = self._x.shape
        blocks = list(row_blocks(m, max(1, n // 4), self._x.device))
        if self._gaps is None:
            return [(rows, None) for rows in blocks]
        row, column = self._gaps
        return [
            (rows, ((row - rows.start) * n + column)[(row >= rows.start) & (row < rows.stop)])
            for rows in blocks
        ]


def _picked(factor: Tensor, rows: Tensor) -> Tensor:
    """``factor[rows].T``, laid out so that what follows runs along the long axis."""
    return factor.T.gather(1, rows.expand(factor.shape[1], -1))


def _zero_filled(cells: Cells) -> tuple[Tensor, float, tuple[Tensor, Tensor] | None]:
    """The matrix, what to multiply it by, and its gaps. It is a view of the data if it can be."""
    values, step = cells.values, cells.column_offsets[0]
    is_in_range = abs(math.log(cells.value_unit)) < math.log(torch.finfo(cells.dtype).max) / 8
    is_matrix = isinstance(step, int) and 1 in (step, values.stride(0))
    if cells.complete and values.dtype == cells.dtype and is_in_range and is_matrix:
        return values.reshape(cells.shape), 1 / cells.value_unit, None
    x, gaps = values.new_empty(values.shape, dtype=cells.dtype), []
    x = x.copy_(values).div_(cells.value_unit).view(cells.shape)
    if cells.complete:
        return x, 1.0, None
    for rows in row_blocks(*cells.shape, cells.device):
        row, column = (
            (~is_observed(x[rows].view(values[rows].shape), cells.sd[rows])).flatten(1).nonzero().T
        )
        gaps.append(torch.stack((row + rows.start, column)))
    row, column = torch.cat(gaps, 1)
    x[row, column] = 0
    return x, 1.0, (row, column)
