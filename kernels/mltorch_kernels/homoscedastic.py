"""The back end for equal weights and few gaps.

All rows then share one normal matrix and so do all columns, which leaves two plain matrix products
a sweep. Each gap is taken back out of the sums afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.bounded import solve_bounded
from mltorch_kernels.cells import Cells, is_observed, row_blocks
from mltorch_kernels.host import is_host
from mltorch_kernels.interface import Backend, Basis, Exact, Given, Rows, Sweep, where_exact
from mltorch_kernels.small import apply, inverse_factor, pack, solve

_NEARLY_EXACT = 1e-10  # chi² over Σ w x², below which even the gradient cancels too badly
_TEMPORARIES = 4  # of the size of a block's coefficients


class Homoscedastic:
    """A `Backend` bound to one `Cells` whose observed cells share one `sd`.

    A basis must be a batch, with no shift. chi² comes from the sums of squares while their
    rounding is below `accuracy` times chi². `Sweep.gram` leaves the gaps in, which makes it an
    upper bound: a step on it is a little short.
    """

    def __init__(self, cells: Cells, sd: float, general: Backend, accuracy: float) -> None:
        self._general, self._accuracy = general, accuracy
        self.hessian, self.reduced_gram = general.hessian, general.reduced_gram
        self._weight = (cells.sd_unit / sd) ** 2
        self._x, self._scale, self._gaps = _zero_filled(cells)
        rows = row_blocks(*cells.shape, cells.device)
        squares = torch.cat([self._x[block].square().sum(1) for block in rows])
        self._row_energy = squares * (self._weight * self._scale**2)
        self._energy = self._row_energy.sum()

    def on(self, sample: Cells) -> Homoscedastic:
        """For some of its rows, whose weights are the same."""
        sd = sample.sd_unit / self._weight**0.5
        return Homoscedastic(sample, sd, self._general, self._accuracy)

    def row_equations(
        self, cells: Cells, basis: Basis, near: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        gram = pack(self._row_grams(basis.vectors))
        return gram.expand(-1, len(self._x), -1), self._data_times(basis.vectors, False)

    def sweep(self, cells: Cells, basis: Basis, given: Given = None) -> Sweep:
        vectors, energy = basis.vectors, self._energy.expand(basis.members)
        gram, rhs = self._row_grams(vectors), self._strided_product(vectors, False)
        if isinstance(given, Tensor):
            solved = given
        elif given is None:
            solved, inverse = rhs.new_empty(rhs.shape), inverse_factor(gram)
            for rows in self._spans(rhs):
                own = inverse if self._gaps is None else inverse[:, rows]
                solved[:, rows] = solve(own, rhs[:, rows])
        else:
            solved = solve_bounded(gram, rhs := rhs.contiguous(), given)
        column_gram = self._inner(solved, solved)[:, None]
        if not is_host(cells.device):  # asking whether the shortcuts are safe would cost more
            sums = torch.zeros_like(vectors)
            return Sweep(solved, self._row_chi2(solved, vectors, sums), energy, column_gram, sums)

        row_chi2, size = self._row_energy.repeat(len(solved), 1), energy.numpy().copy()
        for rows in self._spans(solved):
            own, part = gram if self._gaps is None else gram[:, rows], solved[:, rows]
            row_chi2[:, rows] += apply(own, part).sub_(rhs[:, rows], alpha=2).mul_(part).sum(2)
            # Components that cancel each other make the terms larger than the data.
            part = part.abs()
            size += apply(own.abs(), part).mul_(part).sum((1, 2)).numpy()
        chi2, rounding = row_chi2.numpy().sum(1), 4 * np.finfo(size.dtype).eps * size
        if not (chi2 > _NEARLY_EXACT * size).all():
            return self._general.sweep(cells, basis, given)
        if (rounding > self._accuracy * chi2).any():
            row_chi2, rounding = self._row_chi2(solved, vectors), 0 * rounding
        sums = self._data_times(solved, True) - self._model_times(vectors, solved, solved, True)
        return Sweep(solved, row_chi2, energy, column_gram, sums, torch.from_numpy(rounding))

    def hessian_product(
        self, cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: Exact
    ) -> Tensor:
        vectors, (solved, inverse) = basis.vectors, rows
        if inverse is None:
            inverse = inverse_factor(self._row_grams(vectors))
        rhs = self._model_times(solved, direction, vectors, False)
        if exact is not False:
            model = self._model_times(solved, vectors, direction, False)
            rhs += where_exact(exact, model.sub_(self._data_times(direction, False)))
        response = -solve(inverse, rhs)
        product = self._model_times(direction, solved, solved, True)
        product += self._model_times(vectors, response, solved, True)
        if exact is not False:
            model = self._model_times(vectors, solved, response, True)
            product += where_exact(exact, model.sub_(self._data_times(response, True)))
        return product

    def _spans(self, coefficients: Tensor) -> Iterator[slice]:
        """Blocks of rows, since with few columns the coefficients are nearly as large as X."""
        b, m, q = coefficients.shape
        return row_blocks(m, _TEMPORARIES * b * q, coefficients.device)

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        return (first.mT @ second).mul_(self._weight)

    def _row_grams(self, vectors: Tensor) -> Tensor:
        """(members, m, q, q), with 1 for m if there are no gaps."""
        gram = self._inner(vectors, vectors)[:, None]
        if self._gaps is None:
            return gram
        row, column = self._gaps
        lost = _picked(vectors, column)
        sums = vectors.new_zeros(gram.numel(), len(self._x))
        sums.index_add_(
            1, row, (lost[:, :, None] * lost[:, None]).flatten(0, 2), alpha=self._weight
        )
        return gram - sums.view(len(gram), *gram.shape[2:], -1).permute(0, 3, 1, 2)

    def _data_times(self, factor: Tensor, transposed: bool) -> Tensor:
        """``(W * X) @ factor``, or the same with ``(W * X).T``."""
        return self._strided_product(factor, transposed).contiguous()

    def _strided_product(self, factor: Tensor, transposed: bool) -> Tensor:
        """`_data_times`, as a view of the one matrix product that serves all members."""
        product = factor.mT.flatten(0, 1) @ (self._x if transposed else self._x.T)
        return product.mul_(self._weight * self._scale).view(len(factor), factor.shape[2], -1).mT

    def _model_times(self, left: Tensor, right: Tensor, factor: Tensor, transposed: bool) -> Tensor:
        """`_data_times` with ``left @ right.T`` for X, or for its transpose."""
        product = left @ self._inner(right, factor)
        if self._gaps is None:
            return product
        own, other = self._gaps[::-1] if transposed else self._gaps
        lost = _picked(left, own).mul_(_picked(right, other)).sum(1, keepdim=True)
        sums = product.new_zeros(len(product) * product.shape[2], product.shape[1])
        sums.index_add_(1, own, _picked(factor, other).mul_(lost).flatten(0, 1))
        return product.sub_(sums.view(product.mT.shape).mT, alpha=self._weight)

    def _row_chi2(self, solved: Tensor, vectors: Tensor, sums: Tensor | None = None) -> Tensor:
        """From the residuals, which it also adds to `sums`, for `Sweep.rhs`."""
        chi2 = solved.new_empty(solved.shape[:2])
        for rows, gaps in self._blocks:
            excess = torch.baddbmm(self._x[rows], solved[:, rows], vectors.mT, beta=-self._scale)
            if gaps is not None:
                excess.view(len(excess), -1).index_fill_(1, gaps, 0)
            if sums is not None:
                sums.baddbmm_(excess.mT, solved[:, rows], alpha=-self._weight)
            chi2[:, rows] = excess.square_().sum(2)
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
    """``factor[:, rows].mT``, laid out so that what follows runs along the long axis."""
    return factor.mT.gather(2, rows.expand(len(factor), factor.shape[2], -1))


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
