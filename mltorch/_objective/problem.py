"""A model and an objective together: chi² as a function of each member's parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mltorch._objective.base import Objective
from mltorch._objective.correlated import is_written_out
from mltorch._objective.equations import CoupledEquations, Equations
from mltorch._objective.independent import Independent
from mltorch._objective.model import Factors, Model
from mltorch._utils.settings import settings
from mltorch_kernels.cells import Stacked
from mltorch_kernels.dispatch import compiled_forms
from mltorch_kernels.host import Array, Numbers, numbers, read, select, take
from mltorch_kernels.interface import Basis, Bounded, Given, KhatriRao, Rows
from mltorch_kernels.iterative import dot
from mltorch_kernels.patience import rounding_error

_LIFT = 0.02  # of a component's mean, which is added to a start to take it off its bounds


class Point(NamedTuple):
    """Parameters, with the best coefficients for them. Everything has the members first."""

    parameters: Tensor
    coefficients: Tensor  # (members, m, q)
    chi2: Numbers  # or the total of another loss
    resolution: Numbers  # the rounding error of chi²
    gram: Tensor | None  # these two as in `Sweep`; the first is dropped after use if it is large
    rhs: Tensor

    def take(self, members: Array) -> Point:
        return cast(Point, take(self, members))

    @staticmethod
    def joined(points: Sequence[Point]) -> Point:
        def join(items: Sequence[Any]) -> Any:
            if any(each is None or each.shape[1:] != items[0].shape[1:] for each in items):
                return None
            return torch.cat(list(items)) if isinstance(items[0], Tensor) else np.concatenate(items)

        return points[0] if len(points) == 1 else Point(*map(join, zip(*points, strict=True)))

    def without_large_gram(self) -> Point:
        limit = settings().largest_kept_gram
        is_large = self.gram is not None and math.prod(self.gram.shape[1:]) > limit
        return self._replace(gram=None) if is_large else self

    def read(self) -> Point:
        """With chi² and its resolution on the host."""
        chi2, resolution = read((self.chi2, self.resolution))
        return self._replace(chi2=chi2, resolution=resolution)


class Update(NamedTuple):
    """The end of an ALS step."""

    parameters: Tensor  # not normalised
    diagonal: Tensor  # of the normal equations
    predicted: Numbers  # the reduction of chi², or under constraints at least half of it


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    objective: Objective
    n_observed: int  # by a typical member
    # A lower bound on the Gauss-Newton matrix as a multiple of `Point.gram`, gauge aside.
    least_curvature: float = 0.0

    @property
    def has_loss(self) -> bool:
        """Whether the objective is other than the sum of squares."""
        return self.objective.cells.loss is not None

    def take(self, members: Array) -> Problem:
        """For some members, which may repeat. With shared data, any member is member 0."""
        return replace(self, model=self.model.take(members), objective=self.objective.take(members))

    def repeated(self, n_members: int) -> Problem:
        """With several starts for each set of data: member k is one for set ``k % sets``."""
        n_sources = self.objective.cells.n_sources
        if n_members == n_sources or not isinstance(self.objective.cells, Stacked):
            return self
        return self.take(np.arange(n_members) % n_sources)

    def evaluate(self, parameters: Tensor, near: Point | None = None) -> Point:
        """At feasible parameters. Constrained rows start from their values at a point `near` by."""
        return self.attempt(parameters, near).read()

    def attempt(
        self, parameters: Tensor, near: Point | None = None, accuracy: float = 0.0
    ) -> Point:
        """`evaluate`, without waiting for the device. `accuracy` is as in `Bounded`."""
        parameters, on_rows = self.objective.synchronise(parameters), self.model.rows
        given: Given = None
        if self.has_loss or not on_rows.is_free:
            shape = parameters.shape[0], self.objective.cells.shape[0], self.model.n_coefficients
            start = (
                on_rows.feasible(parameters.new_zeros(shape)) if near is None else near.coefficients
            )
            given = start if on_rows.is_fixed else on_rows.on_rows(start)
        if self.has_loss and near is not None and isinstance(given, Bounded):
            given = given._replace(previous=self.model.basis(near.parameters), accuracy=accuracy)
        sweep = self.objective.sweep(self.model.basis(parameters), given)
        chi2, eps = numbers(sweep.row_chi2).sum(1), torch.finfo(parameters.dtype).eps
        resolution = rounding_error(chi2, numbers(sweep.energy), eps, self.n_observed)
        if sweep.rounding is not None:
            resolution = resolution + numbers(sweep.rounding)
        return Point(parameters, sweep.coefficients, chi2, resolution, sweep.gram, sweep.rhs)

    def at(self, parameters: Tensor, near: Point | None = None) -> Point:
        """`evaluate`, at the nearest parameters that are feasible, once normalised."""
        model = self.model
        gram = None if near is None else near.gram
        point = self.evaluate(model.normalise(model.feasible(parameters), gram), near)
        if near is None and (is_barred := self.is_barred(point)).any():
            lifted = point.parameters + _LIFT * point.parameters.mean(1, keepdim=True)
            lifted = model.stack(model.split(lifted))  # whose padding is zero again
            point = select(is_barred, self.evaluate(model.normalise(model.feasible(lifted))), point)
        return point

    def is_barred(self, point: Point) -> Array:
        """For each member, whether it gives a count a mean of zero."""
        loss = self.objective.cells.loss
        is_infinite: Array = point.chi2 > (math.inf if loss is None else loss.barrier / 2)
        return is_infinite

    def with_gram(self, point: Point) -> Point:
        if point.gram is not None:
            return point
        sweep = self.objective.sweep(self.model.basis(point.parameters), point.coefficients)
        return point._replace(gram=sweep.gram)

    def descent(self, point: Point) -> Tensor:
        """Minus the gradient of chi²/2."""
        model, factors = self.model, self.model.split(point.parameters)
        return model.stack([model.vjp(factors, k, point.rhs) for k in range(len(factors))])

    def equations(self, point: Point, factors: Factors, k: int) -> Equations:
        if self.objective.correlation is not None:
            return CoupledEquations(self.model, factors, k, point.coefficients, self.objective)
        assert point.gram is not None
        return Equations(self.model, factors, k, point.gram)

    def als_step(self, point: Point) -> Update:
        """Give each factor in turn its weighted, constrained least-squares value.

        The pass that made the point has summed the rows out, so this needs no other unless errors
        are correlated.
        """
        model, point, forms = self.model, self.with_gram(point), compiled_forms()
        if forms is not None and self._kinds is not None:
            given = (
                point.parameters,
                model.starts,
                point.gram,
                point.rhs,
                model.movable,
                self._kinds,
            )
            if (update := forms.cp_als_step(*given)) is not NotImplemented:
                return Update(*update)
        factors, rhs, sides, diagonals = model.split(point.parameters), point.rhs, [], []
        for k, values in enumerate(list(factors)):
            equations = self.equations(point, factors, k)
            sides.append(model.vjp(factors, k, rhs))
            factors[k] = equations.minimise(sides[k])
            diagonals.append(equations.diagonal)
            if k + 1 < len(factors):
                rhs = rhs - equations.column_product(model.jvp(factors, k, factors[k] - values))
        image = model.stack(factors)
        predicted = dot(image - point.parameters, model.stack(sides))
        return Update(image, model.stack(diagonals), predicted)

    @cached_property
    def _kinds(self) -> Array | None:
        """Each factor's constraints, if the compiled step serves this problem."""
        on_factors = self.model.constraints
        is_served = self.model.is_khatri_rao and not any(each.unimodal for each in on_factors)
        kinds = np.array([(each.nonnegative, each.keeps_sum) for each in on_factors])
        return kinds if is_served and self.objective.correlation is None else None

    def loops(self, n_members: int) -> Any:
        """The module of compiled loops, if they serve this objective and are the quicker."""
        if self._compiled_backend() is None:
            return None
        from mltorch_kernels.cpu import loops

        cells, q = self.objective.cells, self.model.n_coefficients
        return loops if loops.is_quicker(cells, q, n_members) else None

    def _compiled_backend(self) -> Any:
        backend = self.objective.backend if isinstance(self.objective, Independent) else None
        return backend if compiled_forms() and hasattr(backend, "row_inverses") else None

    @property
    def has_cheap_sweeps(self) -> bool:
        """Beside the fixed cost of a second-order step."""
        work = self.objective.cells.n_cells * (self.model.n_coefficients + 2) ** 2
        return work <= settings().cheap_sweep and bool(self.khatri_rao and self._compiled_backend())

    @cached_property
    def khatri_rao(self) -> KhatriRao | None:
        """The model, if the compiled loop of ALS takes it."""
        model, kinds = self.model, self._kinds
        if kinds is None or kinds[:, 1].any() or model.rows.is_fixed or not model.pins_ones:
            return None
        return KhatriRao(
            model.starts,
            model.n_coefficients,
            model.n_pinned,
            model.weights,
            kinds,
            None if model.rotates else model.scalable,
            None if all(each.is_free for each in model.constraints) else model.box,
            model.movable,
            model.rows.on_rows(model.weights),
            self.n_observed,
        )

    def solved_rows(self, basis: Basis, coefficients: Tensor, always: bool = False) -> Rows:
        """The kernels factor free rows again in each pass, unless they are cheap to keep."""
        on_rows, backend, limits = self.model.rows, self._compiled_backend(), settings()
        size = coefficients.numel() * coefficients.shape[-1]
        is_kept = always or (backend and size <= limits.largest_kept_inverses)
        if on_rows.is_free and self.objective.correlation is None and not is_kept:
            return Rows(coefficients)
        if on_rows.is_fixed:
            return Rows(coefficients, torch.zeros_like(coefficients).diag_embed())
        if backend and not on_rows.keeps_sum:
            solved = on_rows.on_rows(coefficients)
            return Rows(coefficients, backend.row_inverses(self.objective.cells, basis, solved))
        packed = self.objective.row_equations(basis, coefficients)[0]
        return Rows(coefficients, on_rows.row_inverses(packed, coefficients))

    @property
    def has_leverage(self) -> bool:
        """Whether a cell can be precise enough for its row to follow wherever its column goes.

        A slice of a tensor has too many cells for that.
        """
        is_uneven = self.least_curvature <= settings().mild_weights
        return is_uneven and self.model.is_matrix and self.objective.correlation is None

    def reduced_gram(self, point: Point, basis: Basis, rows: Rows) -> Tensor:
        """`Backend.reduced_gram`, raised to the level of its own rounding errors."""
        assert point.gram is not None
        # The inverses of a loss's rows are of its curvatures, and these blocks have its weights.
        rows = Rows(rows.coefficients) if self.has_loss and not self.model.rows.is_fixed else rows
        reduced = self.objective.reduced_gram(basis, rows)
        return reduced.add_(point.gram, alpha=64 * torch.finfo(reduced.dtype).eps)

    @property
    def gradient_margin(self) -> float:
        return max(settings().gradient_margin, self.least_curvature / 10)

    @cached_property
    def hessian_cost(self) -> float:
        """See `Model.hessian_cost`. Infinite if the matrix is too large to form."""
        cells, size = self.objective.cells, self.model.n_parameters
        if size > settings().largest_hessian:
            return math.inf
        if self.objective.correlation is None:
            return self.model.hessian_cost(cells.n_rows, cells.shape[1])
        # In the time it takes to weigh one cell, with each call's fixed cost; measured.
        probing = size * cells.n_cells / (10 if is_written_out(self.model, cells) else 1)
        return (1e5 + probing + size**3 / 300) / (2e5 + 3 * cells.n_cells)

    def fits_exactly(self, point: Point) -> Array:
        """As far as normal equations can tell when spare components make them singular."""
        misfit = self.objective.relative_misfit(
            self.model.basis(point.parameters), point.coefficients
        )
        return read([misfit])[0] <= 0.01 * torch.finfo(misfit.dtype).eps
