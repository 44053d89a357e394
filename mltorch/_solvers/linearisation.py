"""The derivatives of chi²/2 at a point, with the rows eliminated.

Under constraints they are those on the face that the point and its ALS step span. `to_move` and
`to_coordinates` change to coordinates in which that face and the gauge are built in, and the
Gauss-Newton matrix has about unit diagonal blocks.
"""

from __future__ import annotations

import math
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any

import torch
from torch import Tensor

from mltorch._constraints.face import Face
from mltorch._objective.correlated import Correlated, directions_at_once, is_written_out
from mltorch._objective.problem import Point, Problem
from mltorch_kernels.bounded import face_inverse
from mltorch_kernels.coordinates import Coordinates, change_coordinates, multiply_rows
from mltorch_kernels.interface import Exact, where_exact
from mltorch_kernels.small import inverse_factor


class Linearisation:
    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point._replace(gram=None)
        model, point = problem.model, problem.with_gram(point)
        self._factors = factors = model.split(point.parameters)
        self.basis = model.basis(point.parameters)
        self.rows = problem.solved_rows(self.basis, point.coefficients)
        sides = [model.vjp(factors, k, point.rhs) for k in range(len(factors))]
        self.rhs = model.stack(sides)  # minus the gradient

        equations: list[Any] = [problem.equations(point, factors, k) for k in range(len(factors))]
        self._faces: list[Face | None] = [
            None
            if on.is_free
            else on.face(values, own.minimise(side) if on.nonnegative else values)
            for on, values, own, side in zip(
                model.constraints, factors, equations, sides, strict=True
            )
        ]
        self._gauge, self._roots, self._inverse = model.gauge(point.parameters), [], None
        self.coordinates: Coordinates | None = None  # if they say it all
        if problem.objective.correlation is not None:  # the coupling fits into no small blocks
            pairs = zip(equations, self._free_entries(), strict=True)
            self._roots = [own.preconditioner(free) for own, free in pairs]
            return
        if problem.has_leverage:
            self._blocks = problem.reduced_gram(point, self.basis, self.rows)
        else:
            sized = zip(equations, model.heights, strict=True)
            self._blocks = model.stack([own.blocks.expand(-1, k, -1, -1) for own, k in sized], 2)
        if any(self._faces):
            self._inverse = face_inverse(self._blocks, model.stack(self._free_entries()), 0)
        else:
            self._inverse = inverse_factor(self._blocks)
        if all(face is None or face.is_box for face in self._faces):
            self.coordinates = Coordinates(self._inverse, self._gauge)

    def _free_entries(self) -> list[Tensor]:
        return [
            torch.ones_like(values, dtype=torch.bool) if face is None else face.free
            for values, face in zip(self._factors, self._faces, strict=True)
        ]

    def to_move(self, coordinates: Tensor) -> Tensor:
        return self._change(coordinates, False)

    def to_coordinates(self, gradient: Tensor) -> Tensor:
        """The adjoint of `to_move`."""
        return self._change(gradient, True)

    def _change(self, values: Tensor, adjoint: bool) -> Tensor:
        inverse, model = self._inverse, self.problem.model
        if self.coordinates:
            return change_coordinates(self.coordinates, values, adjoint)

        def precondition(moves: Tensor) -> Tensor:
            if inverse is not None:
                return multiply_rows(inverse if adjoint else inverse.mT, moves)
            pairs = zip(self._roots, model.split(moves), strict=True)
            return model.stack([root[adjoint](each) for root, each in pairs])

        def project(moves: Tensor) -> Tensor:
            pairs = zip(self._faces, model.split(moves), strict=True)
            return model.stack([a if on is None or on.is_box else on.project(a) for on, a in pairs])

        moves = values.reshape(*values.shape[:3], -1)
        if adjoint:
            return precondition(project(self._gauge.remove(moves, True))).reshape(values.shape)
        return self._gauge.remove(project(precondition(moves)), False).reshape(values.shape)

    def unprojected_size(self, gradient: Tensor) -> Tensor:
        """Its squared length in the coordinates, had the gauge been left in."""
        if self._inverse is not None:
            return multiply_rows(self._inverse, gradient).square().sum((1, 2))
        pairs = zip(self._roots, self.problem.model.split(gradient), strict=True)
        return torch.stack([root[1](each).square().sum((1, 2)) for root, each in pairs]).sum(0)

    @cached_property
    def even_metric(self) -> Tensor | None:
        """The diagonal blocks, had every cell a typical error. None stands for unit ones."""
        if self._inverse is None:
            return None
        return self.problem.model.even_blocks(self._blocks, self._inverse)

    @cached_property
    def inequalities(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """`Model.inequalities`, and the sign that each member must keep."""
        model = self.problem.model
        if not model.is_bounded:
            return None
        first, second = model.inequalities
        signs = [face.slopes().flatten(1) for face in self._faces if face and face.ties is not None]
        if not signs:
            return first, second, self.rhs.new_ones(len(self.rhs), len(first))
        ordered = torch.cat(signs, 1).to(self.rhs.dtype)
        return (
            first,
            second,
            torch.nn.functional.pad(ordered, (len(first) - ordered.shape[1], 0), value=1),
        )

    def jvp(self, direction: Tensor) -> Tensor:
        """The change of the basis."""
        model = self.problem.model
        changes = [model.jvp(self._factors, *each) for each in enumerate(model.split(direction))]
        return sum(changes[1:], changes[0])

    def vjp(self, per_column: Tensor) -> Tensor:
        model = self.problem.model
        return model.stack(
            [model.vjp(self._factors, k, per_column) for k in range(len(model.shapes))]
        )

    def _product(self, direction: Tensor, exact: Exact) -> Tensor:
        """``Jᵀ H J direction``, which lacks only the basis's own second derivative."""
        model, objective, factors = self.problem.model, self.problem.objective, self._factors
        if (
            model.rows.is_fixed
            and objective.cells.n_rows == 1
            and isinstance(objective, Correlated)
        ):
            # The basis of a single row is several times the size of the data.
            row, moves = self.rows.coefficients[:, 0], enumerate(model.split(direction))
            changes = (model.row_jvp(factors, k, move, row) for k, move in moves)
            weighted = objective.apply(sum(changes, next(changes)))
            return model.stack(
                [model.row_vjp(factors, k, weighted, row) for k in range(len(factors))]
            )
        return self.vjp(
            objective.hessian_product(self.basis, self.rows, self.jvp(direction), exact)
        )

    def hessian_product(self, direction: Tensor, exact: Exact) -> Tensor:
        """The Hessian, or else the Gauss-Newton matrix, times a direction."""
        model, factors, product = self.problem.model, self._factors, self._product(direction, exact)
        if exact is False or len(factors) == 1:
            return product
        moves, terms = model.split(direction), []
        for k in range(len(factors)):
            moved = (
                [*factors[:j], moves[j], *factors[j + 1 :]] for j in range(len(factors)) if j != k
            )
            each = [model.vjp(changed, k, self.point.rhs) for changed in moved]
            terms.append(sum(each[1:], each[0]))
        return product - where_exact(exact, model.stack(terms))

    def hessian(self, exact: Exact) -> Tensor:
        """The matrix of `hessian_product`, (members, N R, N R)."""
        model, objective, factors = self.problem.model, self.problem.objective, self._factors
        ends = list(accumulate(map(math.prod, model.shapes), initial=0))
        size, places = model.n_parameters, None
        if ends[-1] < size:
            places = model.stack([self.rhs.new_ones(1, *shape) for shape in model.shapes])
            places = places.flatten().nonzero()[:, 0]
        if objective.correlation is None or is_written_out(model, objective.cells):
            matrix = objective.hessian(model, factors, self.basis, self.rows, exact)
        else:
            units = torch.eye(size, dtype=self.rhs.dtype, device=self.rhs.device)
            units = (units if places is None else units[:, places]).view(*self.rhs.shape[1:], -1)
            probes = units.expand(len(self.rhs), -1, -1, -1)
            step = directions_at_once(objective, model, len(probes))
            matrix = torch.cat([self._product(some, exact) for some in probes.split(step, 3)], 3)
            matrix = matrix.flatten(1, 2) if places is None else matrix.flatten(1, 2)[:, places]
        spans = [slice(*pair) for pair in pairwise(ends)]
        for first, second in combinations(range(len(factors)), 2) if exact is not False else ():
            block = where_exact(
                exact, model.second_derivative(factors, first, second, self.point.rhs)
            )
            matrix[:, spans[first], spans[second]] -= block
            matrix[:, spans[second], spans[first]] -= block.mT
        if places is None:
            return matrix
        padded = matrix.new_zeros(len(matrix), size, size)
        padded[:, places[:, None], places] = matrix
        return padded
