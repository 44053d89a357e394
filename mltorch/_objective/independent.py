"""chi² under independent errors, which the kernels compute."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from mltorch._objective.base import Objective
from mltorch._objective.model import Factors, Model
from mltorch_kernels.cells import Cells
from mltorch_kernels.host import Array
from mltorch_kernels.interface import Backend, Basis, Exact, Given, Rows, Sweep


@dataclass(eq=False)
class Independent(Objective):
    cells: Cells
    backend: Backend

    def take(self, members: Array) -> Independent:
        return replace(self, cells=self.cells.take(members))

    def sweep(self, basis: Basis, given: Given = None) -> Sweep:
        return self.backend.sweep(self.cells, basis, given)

    def row_equations(self, basis: Basis, near: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.backend.row_equations(self.cells, basis, near)

    def reduced_gram(self, basis: Basis, rows: Rows) -> Tensor:
        return self.backend.reduced_gram(self.cells, basis, rows)

    def hessian_product(self, basis: Basis, rows: Rows, direction: Tensor, exact: Exact) -> Tensor:
        return self.backend.hessian_product(self.cells, basis, rows, direction, exact)

    def hessian(
        self, model: Model, factors: Factors, basis: Basis, rows: Rows, exact: Exact
    ) -> Tensor:
        return model.hessian(self.backend, self.cells, factors, basis, rows, exact)
