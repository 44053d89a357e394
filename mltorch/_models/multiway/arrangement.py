"""Between the user's tensor and the solver's problem, whose rows are the longest mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.scaling import Sample, sample_rows
from mltorch._data.validation import BadCells, Observations
from mltorch._data.weight_range import refuse_overwhelming
from mltorch._models.bilinear import Bilinear, Layout
from mltorch._models.cp import CP
from mltorch._models.factorisation import Factorisation
from mltorch._models.tucker import Tucker
from mltorch._objective.choice import multiway_objective
from mltorch._objective.model import Model
from mltorch._objective.problem import Problem
from mltorch._solvers.solution import Solution

Item = TypeVar("Item")
_SAMPLED_PER_UNKNOWN = 4
_SAMPLED_WHOLE = 2**19  # cells


class Arrangement:
    """The solver's lists of factors have that of the rows first, and the members' axis in front.

    Rows that are unimodal, or tied by their errors, could not be solved one by one. If that leaves
    no mode, the rows are an added one of size one whose factor is known.
    """

    def __init__(
        self, observations: Observations, ranks: Sequence[int], constraints: Sequence[Constraint]
    ) -> None:
        cells, self._observations = observations.cells, observations
        shape, self._unit = cells.values.shape, cells.value_unit
        self._n_modes, has_core = len(shape), len(constraints) > len(shape)
        self.has_core, on_modes = has_core, list(constraints[: len(shape)])
        like = torch.empty(0, dtype=cells.dtype, device=cells.device)
        coupled = set() if observations.precision is None else observations.precision.coupled
        candidates = [k for k, each in enumerate(on_modes) if not (each.unimodal or k in coupled)]
        if not cells.is_whole:
            candidates = [0]
        elif not candidates:
            cells = cells.mapped(lambda _, values, sd: (values[..., None], sd[..., None]))
            ranks = [*ranks, 1 if has_core else ranks[0]]
            on_modes.append(Constraint(True, known=like.new_ones(1, ranks[-1])))
        rows = max(candidates, key=shape.__getitem__, default=len(shape))
        self.order = [rows, *(mode for mode in range(cells.values.ndim) if mode != rows)]
        self.cells = cells.permuted(self.order)
        self.sizes, self.ranks = self.cells.values.shape[1:], [ranks[k] for k in self.order]
        self._constraints = [on_modes[mode] for mode in self.order]
        if has_core:
            on_core = constraints[-1]
            known = None if on_core.known is None else self._core_matrix(on_core.known[None])[0]
            self._constraints.append(replace(on_core, known=known))

        # The kernels divide the data by a unit. One factor follows: if it can, one of free scale.
        widths = [*self.ranks, *self.ranks[:has_core]]
        is_free = [
            not constraint.keeps_sum
            and (constraint.known is None or bool(constraint.scalable(like.new_empty(width)).all()))
            for constraint, width in zip(self._constraints, widths, strict=True)
        ]
        self._carrier = is_free.index(True) if any(is_free) else 0
        self._constraints[self._carrier] = self._constraints[self._carrier].scaled(1 / self._unit)

    def sample(self) -> Sample:
        """Enough rows to start from, but few beside the data."""
        m, n, rank = self.cells.n_rows, self.cells.shape[1], max(self.ranks)
        wanted = _SAMPLED_PER_UNKNOWN * rank * m * n // self._observations.n_observed
        wanted = m if m * n <= _SAMPLED_WHOLE else min(wanted, max(m // 8, rank))
        sample = sample_rows(self.cells, wanted)
        try:
            arranged = self._observations._replace(cells=self.cells, flipped=False)
            refuse_overwhelming(arranged, sample, self.ranks[0])
        except BadCells as error:
            raise BadCells(error.message, tuple(self._in_user_order(error.position))) from None
        return sample.batched()

    def problem(self, sample: Sample, tol: float) -> Problem:
        given, typical, weights = self._observations, sample.column_weight.view(-1, *self.sizes), []
        counts = given.slice_counts()
        for axis, mode in enumerate(self.order[1:], 1):
            slices = typical.movedim(axis, -1)
            profile = slices
            if slices.ndim > 2:
                profile = slices.flatten(1, -2).median(1).values
                shape = len(profile), *[1] * (slices.ndim - 2), -1
                typical = (slices / profile.view(shape)).movedim(-1, axis)
            weights.append(profile if given.cells.complete else profile * (counts[mode] > 0))
        if self.has_core:
            weights.append(typical.new_ones(len(typical), math.prod(self.ranks[1:])))
        model = self._model(torch.cat(weights, 1))
        objective = multiway_objective(given, self.cells, self.order, tol)
        weight_ratio = given.weight_ratio if model.is_matrix and model.is_free else 0.0
        return Problem(model, objective, given.n_observed, weight_ratio)

    def _model(self, weights: Tensor) -> Model:
        rows, *constraints = self._constraints
        if self.has_core:
            return Tucker(self.sizes, self.ranks, rows, constraints, weights)
        if len(self.sizes) == 1:
            return Bilinear(Layout(self.ranks[0], False, False), weights, rows, constraints)
        return CP(self.sizes, self.ranks[0], rows, constraints, weights)

    def arranged(self, model: Factorisation) -> list[Tensor]:
        """`model` must have the members' axis."""
        ones = model.factors[0].new_ones(len(model.factors[0]), 1, self.ranks[0])
        factors = [[*model.factors, ones][mode] for mode in self.order]
        if model.core is not None:
            factors.append(self._core_matrix(model.core))
        factors[self._carrier] = factors[self._carrier] / self._unit
        return factors

    def restored(self, solution: Solution) -> Factorisation:
        point, model = solution.point, solution.problem.model
        arranged = [point.coefficients, *model.split(point.parameters)]
        arranged[self._carrier] = arranged[self._carrier] * self._unit
        factors = self._in_user_order(arranged[: len(self.order)])
        if not self.has_core:
            return Factorisation(factors)
        core = model.core(arranged[-1]).movedim(-1, self.order[0] + 1)
        return Factorisation(factors, core.reshape(-1, *(each.shape[2] for each in factors)))

    def _core_matrix(self, core: Tensor) -> Tensor:
        if core.ndim <= len(self.order):
            core = core[..., None]
        return core.movedim(self.order[0] + 1, -1).reshape(len(core), -1, self.ranks[0])

    def _in_user_order(self, items: Sequence[Item]) -> list[Item]:
        return [items[self.order.index(mode)] for mode in range(self._n_modes)]
