"""Where the iteration begins.

A start is made on a sample of the rows, with every weight capped at its typical value. Without
the cap, a few very precise cells pin a rough model in place and so make false minima.
"""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch._solvers.alternating import SETTLED
from mltorch._solvers.bilinear import Bilinear, Layout
from mltorch._solvers.driver import random_normal
from mltorch.noise._profile import Sample
from mltorch_kernels.cells import Cells
from mltorch_kernels.interface import Backend
from mltorch_kernels.small import inverse_factor, solve

_SPARE_VECTORS = 5
_SETTLING_SWEEPS = 4
_SETTLING_DAMPING = 0.01
_DISTRUSTED = 0.01


class Starts:
    """Makes starting parameters, from the sample scaled so that typical weights are one."""

    def __init__(
        self, sample: Sample, layout: Layout, backend: Backend, generator: torch.Generator | None
    ) -> None:
        self._layout, self._generator = layout, generator
        self._row_scale, self._column_scale = sample.row_weight.sqrt(), sample.column_weight.sqrt()
        typical = torch.outer(sample.row_weight, sample.column_weight)
        capped = torch.minimum(sample.w, typical)
        self._trust = (capped / typical).nan_to_num_(0)
        self._data = typical.sqrt_().mul_(sample.x)
        cells = Cells(sample.x, capped.rsqrt_(), sample.x.dtype)
        self._capped = Bilinear(cells, backend, layout, sample.column_weight, capped.numel())
        self._is_whole = sample.is_whole
        votes = self._trust * self._row_scale[:, None]
        total = self._row_scale @ votes
        self._means = (votes.mul_(self._data).sum(0) / total).nan_to_num_(0, 0, 0)

    def svd(self) -> Tensor:
        """From a truncated SVD that very noisy and missing cells cannot lead astray.

        A cell of less than typical weight is moved towards the current model, all the way if it
        is missing. The rank rises in steps, so that weak components are sought only once the gaps
        hold sensible values.
        """
        layout, data, means = self._layout, self._data, self._means
        row_ones = self._row_scale / self._row_scale.norm()
        column_ones = self._column_scale / self._column_scale.norm()
        fixed = torch.Generator("cpu").manual_seed(0)
        vectors = self._normal(min(layout.rank + _SPARE_VECTORS, *data.shape), fixed)
        model = torch.outer(self._row_scale, means)  # zero would make an offset look like structure
        rest = torch.empty_like(model)
        for rank in self._ranks():
            torch.lerp(model, data, self._trust, out=rest)
            model.zero_()
            if layout.column_offset:
                means = row_ones @ rest / self._row_scale.norm()
                rest -= model.addr_(self._row_scale, means)
            if layout.row_offset:
                levels = rest @ column_ones
                model.addr_(levels, column_ones)
                rest.addr_(levels, column_ones, alpha=-1)
            left = torch.linalg.qr(rest @ vectors).Q
            vectors, values, turn = torch.linalg.svd(rest.T @ left, full_matrices=False)
            model.addmm_(left @ turn[:rank].T * values[:rank], vectors[:, :rank].T)
        parameters = self._settle(self._unscale(vectors[:, : layout.rank], means))
        if not self._is_whole:  # a component that the sample missed could make this an exact saddle
            parameters += 1e-6 * self._unscale(self._normal(layout.rank, fixed), 0 * means)
        return parameters

    def random(self) -> Tensor:
        return self._settle(self.unsettled())

    def unsettled(self) -> Tensor:
        """Random vectors, each column's on its own scale."""
        return self._unscale(self._normal(self._layout.rank, self._generator), self._means)

    def _ranks(self) -> list[int]:
        """The rank of each refill. The less the cells are trusted, the more refills it takes."""
        rank, slowness = self._layout.rank, 1 / max(float(self._trust.mean()), 0.2)
        doubling = [2**k for k in range((rank - 1).bit_length())]
        if self._trust.min() > _DISTRUSTED:  # there is nothing to fill
            doubling = []
        return sorted(doubling * round(2 * slowness)) + [rank] * round(3 * slowness)

    def _normal(self, count: int, generator: torch.Generator | None) -> Tensor:
        return random_normal((self._data.shape[1], count), self._data, generator)

    def _unscale(self, vectors: Tensor, means: Tensor) -> Tensor:
        scaled = torch.column_stack((vectors, means)) if self._layout.column_offset else vectors
        return (scaled / self._column_scale[:, None]).nan_to_num_(0, 0, 0)

    def _settle(self, parameters: Tensor) -> Tensor:
        """A few sweeps, damped for the sake of columns that the sample barely shows."""
        problem = self._capped
        parameters = problem.normalise(parameters)
        for _ in range(_SETTLING_SWEEPS):
            point = problem.evaluate(parameters)
            gram = point.gram + _SETTLING_DAMPING * problem.even_metric(point.gram)
            step = solve(inverse_factor(gram), point.descent).nan_to_num_(0, 0, 0)
            if float((step * point.descent).sum()) < SETTLED * point.chi2:
                return parameters + step
            parameters = problem.normalise(parameters + step, point)
        return parameters
