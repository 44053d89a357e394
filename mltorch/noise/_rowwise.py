"""The precision of rows that are streamed or shared among processes."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch.noise._base import Noise, observed_cells
from mltorch.noise._precision import BATCH_CELLS, Latent, Precision
from mltorch.noise._separable import root_sd
from mltorch_kernels.cells import Cells, Index


class RowwisePrecision(Precision):
    """Makes the precision of each chunk of rows. The errors must not correlate rows.

    It cannot be applied itself. What it tells the solvers is the same in every process.
    """

    def __init__(self, errors: Noise, cells: Cells, first: Precision) -> None:
        """`first` is the precision of this process's first chunk."""
        self._errors, self._cells, self._first = errors, cells, first
        self.shape, self.dtype, self.device = cells.values.shape, cells.dtype, cells.device
        self.coupled, self._typical = first.coupled, dict[int, Tensor | None]()

    def of_part(self, rows: Index, part: Cells) -> Precision:
        if part.shape == self._cells.shape:
            return self._first
        precision = self._errors._of_rows(rows, self.shape)._precision(observed_cells(part))
        assert precision is not None
        return precision

    @property
    def batch_size(self) -> int:
        return max(1, BATCH_CELLS // self._cells.n_cells)

    def typical_root(self, mode: int) -> Tensor | None:
        if mode not in self._typical:
            root = self._first.typical_root(mode)
            if root is not None and not (root_sd(root) > 0).all():
                root = None  # what the first chunk does not observe must still be able to move
            like = torch.empty(0, dtype=self.dtype, device=self.device)
            self._typical[mode] = self._cells.team.broadcast_any(root, like)
        return self._typical[mode]

    def separable_roots(self) -> list[Tensor] | None:
        """None unless all processes have the same roots for the modes within a sample."""
        cells, team = self._cells, self._cells.team
        roots = self._errors._separable_roots(self.shape) if cells.complete else None
        if team.count(roots is None) or roots is None:
            return None
        roots = [each.to(self.device, self.dtype) for each in roots]
        return roots if self._is_common(roots[1:]) else None

    def latent(self) -> Latent | None:
        """None unless all processes have the same factors."""
        latent = self._errors._latent(self.shape)
        if self._cells.team.count(latent is None) or latent is None:
            return None
        return latent if self._is_common([latent.factors.to(self.device, self.dtype)]) else None

    def _is_common(self, tensors: list[Tensor]) -> bool:
        team = self._cells.team
        pairs = [(team.broadcast_any(each, each), each) for each in tensors]
        return not team.count(any(first is None or not first.equal(own) for first, own in pairs))
