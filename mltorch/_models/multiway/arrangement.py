"""Between the user's tensor and the solver's problem, whose rows are the longest mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from mltorch._models.multiway.model import Model
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.correlated_rows import CorrelatedRows, SummedCorrelatedRows
from mltorch._solvers.multilinear.coupled import Coupled
from mltorch._solvers.multilinear.network import Network
from mltorch._solvers.multilinear.problem import Multilinear
from mltorch.noise._profile import Sample, sample_rows
from mltorch.noise._reach import refuse_overwhelming
from mltorch.noise._rowwise import RowwisePrecision
from mltorch.noise._survey import BadCells, Observations
from mltorch_kernels import even
from mltorch_kernels.choice import choose
from mltorch_kernels.interface import Passes
from mltorch_kernels.summed import Summed, over_all_rows

Item = TypeVar("Item")
_SAMPLED_PER_UNKNOWN = 4
_SAMPLED_WHOLE = 2**19  # cells


class Arrangement:
    """Lists here that are called `pieces` hold the rows' factor and then the network's parts.

    Rows that are unimodal, or tied by their errors, could not be solved one by one. If that leaves
    no mode, the rows are an added one of size one whose factor is known.
    """

    def __init__(
        self, observations: Observations, ranks: Sequence[int], constraints: Sequence[Constraint]
    ) -> None:
        cells, self._observations = observations.cells, observations
        shape, self._unit = cells.values.shape, cells.value_unit
        self._n_modes, has_core = len(shape), len(constraints) > len(shape)
        self.counts = observations.slice_counts()
        self._n_observed = observations.n_observed

        values, sd, on_modes = cells.values, cells.sd, list(constraints[: len(shape)])
        like = torch.empty(0, dtype=cells.dtype, device=cells.device)
        coupled = set() if observations.precision is None else observations.precision.coupled
        candidates = [k for k, each in enumerate(on_modes) if not (each.unimodal or k in coupled)]
        if not cells.is_whole:
            candidates = [0]
        elif not candidates:
            values, sd, ranks = (
                values[..., None],
                sd[..., None],
                [*ranks, 1 if has_core else ranks[0]],
            )
            on_modes.append(Constraint(True, known=like.new_ones(1, ranks[-1])))
        rows = max(candidates, key=values.shape.__getitem__, default=len(shape))
        self.order = [rows, *(mode for mode in range(values.ndim) if mode != rows)]
        self.cells = replace(cells, values=values.permute(self.order), sd=sd.permute(self.order))
        self.network = Network(
            tuple(self.cells.values.shape[1:]), tuple(ranks[k] for k in self.order), has_core
        )
        self._constraints = [on_modes[mode] for mode in self.order]
        if has_core:
            on_core = constraints[-1]
            known = None if on_core.known is None else self._core_part(on_core.known)
            self._constraints.append(replace(on_core, known=known))

        # The kernels divide the data by a unit. One piece follows: if it can, one of free scale.
        widths = [self.network.ranks[0], *(width for _, width in self.network.shapes)]
        is_free = [
            bool(constraint.scalable(like.new_empty(0, width)).all())
            for constraint, width in zip(self._constraints, widths, strict=True)
        ]
        self._carrier = is_free.index(True) if any(is_free) else 0
        self._constraints[self._carrier] = self._constraints[self._carrier].scaled(1 / self._unit)

    def sample(self) -> Sample:
        """Enough rows to start from, but few beside the data."""
        m, n, rank = self.cells.n_rows, self.cells.shape[1], max(self.network.ranks)
        wanted = _SAMPLED_PER_UNKNOWN * rank * m * n // self._n_observed
        wanted = m if m * n <= _SAMPLED_WHOLE else min(wanted, max(m // 8, rank))
        sample = sample_rows(self.cells, wanted)
        try:
            arranged = self._observations._replace(cells=self.cells, flipped=False)
            refuse_overwhelming(arranged, sample, self.network.ranks[0])
        except BadCells as error:
            raise BadCells(error.message, tuple(self._in_user_order(error.position))) from None
        return sample

    def problem(self, sample: Sample, tol: float) -> Multilinear:
        typical, weights = sample.column_weight.view(self.network.sizes), []
        for axis, mode in enumerate(self.order[1:]):
            slices = typical.movedim(axis, -1)
            profile = slices.reshape(-1, slices.shape[-1]).median(0).values
            typical = (slices / profile).movedim(-1, axis)
            weights.append(profile * (self.counts[mode] > 0))
        if self.network.has_core:
            weights.append(typical.new_ones(self.network.shapes[-1][0]))
        rows, *constraints = self._constraints
        rest = self.network, rows, constraints, weights, self._n_observed
        if isinstance(precision := self._observations.precision, RowwisePrecision):
            return Coupled(self.cells, SummedCorrelatedRows(self.cells, precision), *rest)
        if precision is not None:
            return Coupled(self.cells, CorrelatedRows(self.cells, precision, self.order), *rest)
        return Multilinear(self.cells, self._backend(tol), *rest)

    def _backend(self, tol: float) -> Passes:
        cells, (least_sd, most_sd) = self.cells, self._observations.sd_range
        n_cells = cells.n_cells
        general = choose(n_cells, cells.device, cells.dtype).backend
        if not cells.is_whole and cells.complete and least_sd == most_sd:
            return Summed(lambda _, part: even.Even(part, least_sd, general, tol), shares_gram=True)
        if not cells.is_whole:
            return over_all_rows(cells, general)
        # Taking the gaps back out of a slice's sums cancels badly if they are most of it.
        is_dense = all(2 * len(counts) * int(counts.min()) >= n_cells for counts in self.counts)
        pays = even.pays(cells.shape[0], n_cells, n_cells - self._n_observed)
        if least_sd == most_sd and is_dense and pays:
            return even.Even(cells, least_sd, general, tol)
        return general

    def pieces(self, model: Model) -> list[Tensor]:
        factors = [*model.factors, model.factors[0].new_ones(1, self.network.ranks[0])]
        pieces = [factors[mode] for mode in self.order]
        if model.core is not None:
            pieces.append(self._core_part(model.core))
        pieces[self._carrier] = pieces[self._carrier] / self._unit
        return pieces

    def model(self, pieces: Sequence[Tensor]) -> Model:
        pieces = list(pieces)
        pieces[self._carrier] = pieces[self._carrier] * self._unit
        factors = self._in_user_order(pieces[: len(self.order)])
        if not self.network.has_core:
            return Model(factors)
        core = self.network.core(pieces).movedim(-1, self.order[0])
        return Model(factors, core.reshape([factor.shape[1] for factor in factors]))

    def _core_part(self, core: Tensor) -> Tensor:
        if core.ndim < len(self.order):
            core = core[..., None]
        return core.movedim(self.order[0], -1).reshape(self.network.shapes[-1])

    def _in_user_order(self, items: Sequence[Item]) -> list[Item]:
        return [items[self.order.index(mode)] for mode in range(self._n_modes)]
