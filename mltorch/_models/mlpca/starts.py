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
_EVEN_REFILLS, _MOST_REFILLS = 3, 20
_STILL = 0.1
_SETTLING_SWEEPS = 4
_SETTLING_DAMPING = 0.01


class Starts:
    """Makes starting parameters, from the sample scaled so that typical weights are one."""

    def __init__(
        self, sample: Sample, layout: Layout, backend: Backend, generator: torch.Generator | None
    ) -> None:
        self._layout, self.generator = layout, generator
        self._row_scale, self._column_scale = sample.row_weight.sqrt(), sample.column_weight.sqrt()
        typical = torch.outer(sample.row_weight, sample.column_weight)
        capped = torch.minimum(sample.w, typical)
        self._trust = (capped / typical).nan_to_num_(0)
        self._data = typical.sqrt_().mul_(sample.x)
        cells = Cells(sample.x, capped.rsqrt_(), sample.x.dtype)
        self._capped = Bilinear(cells, backend, layout, sample.column_weight, capped.numel())
        self._is_whole, self._is_even = sample.is_whole, sample.is_even
        votes = self._trust * self._row_scale[:, None]
        total = self._row_scale @ votes
        self._means = (votes.mul_(self._data).sum(0) / total).nan_to_num_(0, 0, 0)

    def svd(self) -> Tensor:
        """From a truncated SVD that very noisy and missing cells cannot lead astray.

        A cell of less than typical weight is moved towards the current model, all the way if it
        is missing. The rank rises in steps, so that weak components are sought only once the gaps
        hold sensible values.
        """
        rank, fixed = self._layout.rank, torch.Generator("cpu").manual_seed(0)
        vectors = self._normal(min(rank + _SPARE_VECTORS, *self._data.shape), fixed)
        model = torch.outer(self._row_scale, self._means)  # zero would make offsets into structure
        ranks = [2**k for k in range((rank - 1).bit_length())]
        for stage in [rank] if self._is_even else [*ranks, rank]:
            for _ in range(_EVEN_REFILLS if self._is_even else _MOST_REFILLS):
                previous = model
                model, vectors, values, means = self._refill(previous, vectors, stage)
                if model.dist(previous) < _STILL * values[stage:][:1].sum():
                    break  # what the filling still lacks is small beside the next component
        parameters = self._settle(self._unscale(vectors[:, :rank], means))
        if not self._is_whole:  # a component that the sample missed could make this an exact saddle
            parameters += 1e-6 * self._unscale(self._normal(rank, fixed), 0 * means)
        return parameters

    def _refill(self, model: Tensor, vectors: Tensor, rank: int) -> tuple[Tensor, ...]:
        """The next model, with its singular vectors and values and its column means."""
        rest, model, means = (
            model.lerp(self._data, self._trust),
            torch.zeros_like(model),
            self._means,
        )
        rows, columns = self._row_scale, self._column_scale
        if self._layout.column_offset:
            means = rows @ rest / (rows @ rows)
            rest -= model.addr_(rows, means)
        if self._layout.row_offset:
            levels = rest @ columns / (columns @ columns)
            model.addr_(levels, columns)
            rest.addr_(levels, columns, alpha=-1)
        left = torch.linalg.qr(rest @ vectors).Q
        vectors, values, turn = torch.linalg.svd(rest.T @ left, full_matrices=False)
        model.addmm_(left @ turn[:rank].T * values[:rank], vectors[:, :rank].T)
        return model, vectors, values, means

    def random(self) -> Tensor:
        return self._settle(self.unsettled())

    def unsettled(self) -> Tensor:
        """Random vectors, each column's on its own scale."""
        return self._unscale(self._normal(self._layout.rank, self.generator), self._means)

    def _normal(self, count: int, generator: torch.Generator | None) -> Tensor:
        return random_normal((self._data.shape[1], count), self._data, generator)

    def _unscale(self, vectors: Tensor, means: Tensor) -> Tensor:
        scaled = torch.column_stack((vectors, means)) if self._layout.column_offset else vectors
        return (scaled / self._column_scale[:, None]).nan_to_num_(0, 0, 0)

    def _settle(self, parameters: Tensor) -> Tensor:
        """A few sweeps, damped for the sake of columns that the sample barely shows."""
        if self._is_even:  # the real sweeps can do as well
            return parameters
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
