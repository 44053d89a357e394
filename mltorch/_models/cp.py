"""The CP model, or PARAFAC: the basis is the Khatri-Rao product of the other modes' factors."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._models.multilinear import MODES, Multilinear
from mltorch._objective.model import Factors
from mltorch_kernels.cells import Cells
from mltorch_kernels.dispatch import compiled_forms
from mltorch_kernels.interface import Backend, Basis, Exact, Rows


class CP(Multilinear):
    is_khatri_rao = True

    def __init__(
        self,
        sizes: Sequence[int],
        rank: int,
        rows: Constraint,
        constraints: Sequence[Constraint],
        weights: Tensor,
    ) -> None:
        extents = dict(zip(MODES, sizes, strict=False))
        labels = [mode + "a" for mode in extents]
        super().__init__(labels, extents | {"a": rank}, rows, constraints, weights)

    def hessian(
        self,
        backend: Backend,
        cells: Cells,
        factors: Factors,
        basis: Basis,
        rows: Rows,
        exact: Exact,
    ) -> Tensor:
        if compiled_forms() is None:
            return super().hessian(backend, cells, factors, basis, rows, exact)
        from mltorch_kernels.cpu.backend import cp_hessian

        return cp_hessian(cells, basis, rows, exact, self.stack(factors), self.starts)
