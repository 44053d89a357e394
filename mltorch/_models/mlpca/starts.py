"""Where MLPCA's iteration begins. Everything here has the members' axis in front.

A start is made on a sample of the rows, with every weight capped at its typical value. Without
the cap, a few very precise cells pin a rough model in place and so make false minima.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch._data.sampling import random_normal
from mltorch._data.scaling import Sample
from mltorch._models.bilinear import Bilinear, Layout
from mltorch._objective.choice import objective_of
from mltorch._objective.independent import Independent
from mltorch._objective.problem import Problem
from mltorch._utils.settings import settings
from mltorch_kernels.cells import Cells, Stacked
from mltorch_kernels.host import Array, read, select
from mltorch_kernels.interface import Backend
from mltorch_kernels.spectral import Refills, Weighted, refilled_svd
from mltorch_kernels.survey import MILD

_SPARE_VECTORS = 5  # oversampling, as in Halko, Martinsson and Tropp (2011)
_ROUGH_REFILLS, _MOST_REFILLS = 3, 20
_STILL = 0.1  # a change of the filling, over the next singular value
_SETTLING_STEPS, _SETTLING_DAMPING = 4, 0.01


class Guess(NamedTuple):
    """A user's start for one side of the model. It may have fewer vectors than the rank."""

    vectors: Tensor
    offset: Tensor | None
    is_of_rows: bool

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Guess:
        offset = None if self.offset is None else change(self.offset)
        return Guess(change(self.vectors), offset, self.is_of_rows)


class Starts:
    """Makes starting parameters, from the sample scaled so that typical weights are one."""

    def __init__(
        self, sample: Sample, layout: Layout, backend: Backend, generator: torch.Generator | None
    ) -> None:
        self._layout, self._backend, self._generator = layout, backend, generator
        self._given = Weighted(*sample.batched()[:4])
        self._column_scale = self._given.column_weight[..., None].sqrt()
        self._is_whole, self._is_mild = sample.is_whole, sample.has_mild_weights
        # A small table's weakest component may be near the noise, where a rough start misleads.
        self._is_rough = sample.has_mild_weights and not sample.is_whole

    @cached_property
    def _capped(self) -> Problem:
        w, x, rows, columns = self._given
        sd = torch.minimum(w, rows[..., None] * columns[:, None]).rsqrt_()
        objective = Independent(Stacked.of(Cells(x, sd, x.dtype)), self._backend)
        return Problem(Bilinear(self._layout, columns), objective, w.shape[1:].numel())

    @cached_property
    def _means(self) -> Tensor | None:
        return self._given.scaled()[2] if self._layout.column_offset else None

    def svd(self) -> Tensor:
        """From a truncated SVD that very noisy and missing cells cannot lead astray.

        The rank rises in steps, so that weak components are sought only once the gaps hold
        sensible values.
        """
        layout, rank = self._layout, self._layout.rank
        fixed = torch.Generator("cpu").manual_seed(0)
        start = self._normal(min(rank + _SPARE_VECTORS, *self._given.x.shape[1:]), fixed)
        lower = [] if self._is_rough else [2**k for k in range((rank - 1).bit_length())]
        most = _ROUGH_REFILLS if self._is_rough else _MOST_REFILLS
        pinned = layout.pinned_span(self._column_scale) if layout.row_offset else None
        plan = Refills([*lower, rank], most, _STILL, layout.column_offset, pinned)
        vectors, means = refilled_svd(self._given, start[0], plan)
        parameters = self._unscale(vectors[..., :rank], means)
        if not self._is_mild:
            parameters = self._settle(
                parameters, self._has_faint_cells() if self._is_whole else None
            )
        if not self._is_whole:  # a component that the sample missed could make this an exact saddle
            parameters += 1e-6 * self._unscale(self._normal(rank, fixed), 0 * means)
        return parameters

    def _has_faint_cells(self) -> Array:
        """For each member, whether it has gaps, or cells of far less than typical weight.

        If not, settling saved no steps in simulated fits, and ended higher as often as lower.
        """
        w, _, rows, columns = self._given
        least = ((w / rows[..., None]).amin(1) / columns).amin(1)
        return ~(read([least])[0] > MILD)

    def random(self, count: int) -> Tensor:
        return self._settle(torch.cat([self.unsettled() for _ in range(count)]))

    def unsettled(self) -> Tensor:
        """Random vectors, each column's on its own scale."""
        return self._unscale(self._normal(self._layout.rank, self._generator), self._means)

    def _normal(self, count: int, generator: torch.Generator | None) -> Tensor:
        """The same for all members, so that each gets the start that it would get alone."""
        n_members, _, n = self._given.x.shape
        return random_normal((n, count), self._given.x, generator).expand(n_members, -1, -1)

    def _unscale(self, vectors: Tensor, means: Tensor | None) -> Tensor:
        if self._layout.column_offset and means is not None:
            vectors = torch.cat((vectors, means), 2)
        return (vectors / self._column_scale).nan_to_num_(0, 0, 0)

    def _settle(self, parameters: Tensor, wanted: Array | None = None) -> Tensor:
        """A few ALS steps, damped for the sake of columns that the sample barely shows."""
        is_going = np.ones(len(parameters), bool) if wanted is None else wanted
        if self._is_rough or not is_going.any():  # the real steps can do as well
            return parameters
        problem, point = self._capped.repeated(len(parameters)), None
        for _ in range(_SETTLING_STEPS):
            point = problem.at(parameters, point)
            assert point.gram is not None
            damped = point.gram + _SETTLING_DAMPING * problem.model.even_blocks(point.gram)
            update = problem.als_step(point._replace(gram=damped))
            parameters = select(is_going, update.parameters.nan_to_num_(0, 0, 0), parameters)
            is_going = is_going & (read([update.predicted])[0] >= settings().settled * point.chi2)
            if not is_going.any():
                break
        return parameters

    def following(self, guess: Guess, problem: Problem) -> Tensor:
        """Parameters from a guess, with random vectors standing in for whatever it lacks."""
        layout, cells, drawn = self._layout, problem.objective.cells, self.unsettled()
        guess = guess.mapped(
            lambda a: a.to(drawn).nan_to_num(0, 0, 0).expand(len(drawn), *a.shape[1:])
        )
        vectors = guess.vectors[..., : layout.rank]
        vectors = (vectors / vectors.abs().amax(1, keepdim=True)).nan_to_num(0)
        rank, offset = (
            vectors.shape[2],
            None if guess.offset is None else guess.offset / cells.value_unit,
        )
        if guess.is_of_rows:  # half a sweep turns it into a guess of the columns
            other = Layout(rank, layout.column_offset, layout.row_offset and offset is not None)
            known = (
                torch.cat((vectors, offset[..., None]), 2)
                if offset is not None and other.column_offset
                else vectors
            )
            sweep = objective_of(cells.transpose()).sweep(other.basis(known))
            solved = other.swap(sweep.coefficients)
            vectors, offset = solved[..., :rank], solved[..., -1]
        drawn[..., :rank] = vectors
        if layout.column_offset and offset is not None:
            drawn[..., -1] = offset
        return drawn
