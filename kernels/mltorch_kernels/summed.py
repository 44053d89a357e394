"""Any back end, over rows that are streamed or shared among processes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells
from mltorch_kernels.interface import Backend, Basis, Rows, Sweep
from mltorch_kernels.small import pack, unpack


def over_all_rows(cells: Cells, backend: Backend) -> Backend:
    return backend if cells.is_whole else Summed(lambda rows, part: backend)


class Summed:
    """Results with an item a row are this member's. Sums are over the whole team's rows.

    `Sweep.row_chi2` holds only the total. With `shares_gram`, all columns have the same matrix.
    """

    def __init__(
        self, backend_of: Callable[[slice, Cells], Any], shares_gram: bool = False
    ) -> None:
        self._backend_of, self._shares_gram = backend_of, shares_gram
        self._resident: tuple[Cells, Any] | None = None

    def _parts(self, cells: Cells) -> Iterator[tuple[Any, slice, Cells]]:
        for rows, part in cells.parts():
            if part is not cells:
                yield self._backend_of(rows, part), rows, part
                continue
            if self._resident is None or self._resident[0] is not cells:
                self._resident = cells, self._backend_of(rows, part)
            yield self._resident[1], rows, part

    def total(self, cells: Cells, term: Callable[[Any, slice, Cells], Tensor]) -> Tensor:
        """Of ``term(backend, rows, part)``."""
        terms = (term(*each) for each in self._parts(cells))
        return cells.team.sum(sum(terms, next(terms)))

    def row_equations(self, cells: Cells, basis: Basis) -> tuple[Tensor, Tensor]:
        m, q = cells.shape[0], basis.vectors.shape[1]
        gram, rhs = basis.vectors.new_empty(m, q * (q + 1) // 2), basis.vectors.new_empty(m, q)
        for backend, rows, part in self._parts(cells):
            gram[rows], rhs[rows] = backend.row_equations(part, basis)
        return gram, rhs

    def sweep(self, cells: Cells, basis: Basis, given: Tensor | None = None) -> Sweep:
        (n, q), r = basis.vectors.shape, basis.n_free
        solved = basis.vectors.new_empty(cells.shape[0], q) if given is None else given
        gram = solved.new_zeros(1 if self._shares_gram else n, r, r)
        numbers, descent = solved.new_zeros(3), solved.new_zeros(n, r)
        for backend, rows, part in self._parts(cells):
            sweep = backend.sweep(part, basis, None if given is None else given[rows])
            if given is None:
                solved[rows] = sweep.coefficients
            numbers[:2] += torch.stack((sweep.row_chi2.sum(), sweep.energy))
            numbers[2] += sweep.rounding
            gram += sweep.gram[: len(gram)]
            descent += sweep.descent
        if cells.team.size > 1:
            numbers, packed, descent = cells.team.sums(numbers, pack(gram), descent)
            gram = unpack(packed)
        rounding = float(numbers[2]) if numbers.is_cpu else numbers[2]
        return Sweep(solved, numbers[:1], numbers[1], gram.expand(n, r, r), descent, rounding)

    def reduced_gram(self, cells: Cells, basis: Basis, rows: Rows) -> Tensor:
        def term(backend: Any, own: slice, part: Cells) -> Tensor:
            return pack(backend.reduced_gram(part, basis, rows.only(own)))

        return unpack(self.total(cells, term))

    def curvature(
        self, cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: bool
    ) -> Tensor:
        def term(backend: Any, own: slice, part: Cells) -> Tensor:
            return backend.curvature(part, basis, rows.only(own), direction, exact)

        return self.total(cells, term)
