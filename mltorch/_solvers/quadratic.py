"""The quadratic model of chi² around a point, and its damped minimum.

It is solved by conjugate gradients until forming and factoring the matrix proves cheaper.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch._solvers.bounded_step import within_bounds
from mltorch._solvers.linearisation import Linearisation
from mltorch._utils.settings import note_route, settings
from mltorch_kernels.coordinates import multiply_rows
from mltorch_kernels.host import Array, per_member, read, select
from mltorch_kernels.interface import Exact
from mltorch_kernels.iterative import (
    Operator,
    Solved,
    Tolerance,
    add_scaled,
    conjugate_gradients,
    dot,
)
from mltorch_kernels.serial import using_threads
from mltorch_kernels.small import diagonal_blocks, inverse_factor

_CLOSE_ENOUGH, _ONLY_GAUGE = 1e-10, 1e-24  # squared residuals, relative


class Damping(NamedTuple):
    """Which model to minimise, for each member."""

    size: Array
    exact: Array  # the Hessian itself, rather than the Gauss-Newton matrix
    even: Array  # damp all blocks alike, rather than each by its own curvature
    is_proof: Array  # whether a negligible reduction must not have been underrated


class Steps(NamedTuple):
    moves: Tensor
    predicted: Array  # the reduction of chi²; NaN if the damped model has no minimum
    is_minimum: Array  # whether the solve was finished
    # The damping that would halve the step or, if there is no minimum, the next one to try.
    stronger: Array


class Quadratic:
    def __init__(self, at: Linearisation, dense: bool) -> None:
        self._at, self._cost = at, at.problem.hessian_cost
        self.dense = dense or self._cost < settings().cheap_hessian
        self._rhs = at.to_coordinates(at.rhs)
        self._matrices: dict[bytes, Tensor] = {}

    @cached_property
    def gradient_size(self) -> Array:
        """The reduction that a step on the diagonal blocks alone would predict."""
        return read([dot(self._rhs, self._rhs)])[0]

    def solve(self, damping: Damping, negligible: Array) -> Steps:
        metric = self._metric(damping)
        if not self.dense:
            solved = self._iterate(damping, metric, negligible)
            if (solved.converged | solved.is_indefinite).all() or math.isinf(self._cost):
                too_small = damping.size
                if solved.is_indefinite.any():
                    length = read([dot(solved.direction, solved.direction)])[0]
                    too_small = too_small - np.fmin(solved.curvature / length, 0) * ~damping.even
                predicted, stronger = self._assessed(solved.solution, damping, metric)
                predicted[solved.is_indefinite] = np.nan
                stronger = np.where(solved.is_indefinite, 2 * too_small, stronger)
                return Steps(
                    self._at.to_move(solved.solution), predicted, solved.converged, stronger
                )
            self.dense = True

        note_route("Cholesky")
        factor, info = self._factored(metric, damping)
        solution, failed = _cholesky_solve(factor, self._rhs), read([info])[0] > 0
        if failed.any():
            solution = solution.masked_fill(per_member(failed, solution), 0)
        moves = self._at.to_move(solution)
        work: Array = np.zeros(len(failed))
        if bounded := within_bounds(self._at, factor, solution, moves):
            solution, moves, work = *bounded[:2], read([bounded[2]])[0]
        predicted, stronger = self._assessed(solution, damping, metric)
        stronger = np.where(failed, 4 * damping.size, stronger)
        return Steps(moves, np.where(failed, np.nan, predicted - work), ~failed, stronger)

    def _assessed(self, solution: Tensor, damping: Damping, metric: Tensor | None) -> list[Array]:
        """The predicted reduction, and `Steps.stronger`, from the curvature along the solution."""
        along, length = read([dot(solution, self._rhs), dot(solution, _times(metric, solution))])
        return [along + damping.size * length, damping.size + np.fmax(along / length, 0)]

    def negative_curvature(self, wanted: Array, negligible: Array) -> tuple[Tensor, Array]:
        """Ways off a saddle, if there are any: a move of t times one gains t² times its number."""
        if self.dense:
            matrices = self._matrix(np.ones_like(wanted))
            index = torch.as_tensor(wanted.nonzero()[0], device=matrices.device)
            values, vectors = torch.linalg.eigh(matrices[index].nan_to_num(0, 0, 0))
            direction = (
                torch.zeros_like(self._rhs).flatten(1).index_copy_(0, index, vectors[..., 0])
            )
            direction, gain = direction.view(self._rhs.shape), np.zeros(len(wanted))
            gain[wanted] = -read([values[:, 0]])[0]
        else:
            undamped = Damping(0.0 * wanted, wanted | True, wanted & False, wanted)
            solved = self._iterate(undamped, self._metric(undamped), negligible)
            squares = read([dot(solved.direction, solved.direction)])[0]
            direction = solved.direction / per_member(np.sqrt(squares), self._rhs)
            gain = np.where(solved.is_indefinite, -solved.curvature / np.fmax(squares, 1e-300), 0)
        signs = np.copysign(1.0, read([dot(direction, self._rhs)])[0])
        return self._at.to_move(direction * per_member(signs, direction)), gain

    def solve_exactly(self, vector: Tensor, tolerance: float) -> Tensor | None:
        """See `Solution.solve_hessian`. It may drift along directions in which chi² is flat."""
        rhs, exact = self._at.to_coordinates(vector), np.ones(len(vector), bool)
        size, whole = read([dot(rhs, rhs), self._at.unprojected_size(vector)])
        # At full rank every move is a gauge, and only rounding is left of the vector.
        rhs = rhs.masked_fill(per_member(is_gauge := size <= _ONLY_GAUGE * whole, rhs), 0)
        best, residual = torch.zeros_like(rhs), 1.0 - is_gauge
        if not self.dense:
            most = int(min(self._cost, settings().most_exact_products))
            note_route("conjugate gradients")
            solved = conjugate_gradients(
                lambda y: self._product(y, True), None, rhs, tolerance, most, True
            )
            best, residual = solved.solution, solved.residual
        for damping in (1e-11, 1e-8, 1e-5) if math.isfinite(self._cost) else ():
            if not (is_open := residual > tolerance).any():
                break
            note_route("Cholesky")
            factor, info = self._factored(None, Damping(damping * exact, exact, ~exact, exact))
            solution, rest = torch.zeros_like(rhs), rhs
            for _ in range(4):  # iterative refinement takes the damping back out
                solution = solution + _cholesky_solve(factor, rest)
                rest = rhs - (self._matrix(exact) @ solution.view(len(rhs), -1, 1)).view(rhs.shape)
            left, failed = read([dot(rest, rest), info])
            best = select(is_better := is_open & (failed == 0), solution, best)
            residual = np.where(is_better, left / np.fmax(size, 1e-300), residual)
            if not failed.any():
                break
        return self._at.to_move(best) if (residual <= max(tolerance, _CLOSE_ENOUGH)).all() else None

    def inverse(self) -> tuple[Operator, bool]:
        """The one member's inverse Hessian, for a batch of gradients, and whether it is exact.

        Where the matrix is too large or not definite, its diagonal blocks stand in.
        """
        at, exact, factor = self._at, np.ones(1, bool), None
        if math.isfinite(self._cost):
            damping = Damping(settings().least_damping * exact, exact, ~exact, exact)
            factor, info = self._factored(None, damping)
            factor = None if info.any() else factor
        matrix = None if factor is None else torch.cholesky_inverse(factor)

        def apply(gradients: Tensor) -> Tensor:
            y = at.to_coordinates(gradients.permute(1, 2, 0)[None].contiguous())
            y = y if matrix is None else (matrix @ y.flatten(1, 2)).view(y.shape)
            return at.to_move(y)[0].permute(2, 0, 1).contiguous()

        return apply, matrix is not None

    def _metric(self, damping: Damping) -> Tensor | None:
        """What the damping multiplies: blocks, or None for the identity."""
        if not damping.even.any() or (metric := self._at.even_metric) is None:
            return None
        if damping.even.all():
            return metric
        return metric.where(per_member(damping.even, metric), self._identity)

    @cached_property
    def _identity(self) -> Tensor:
        return torch.eye(self._rhs.shape[2], dtype=self._rhs.dtype, device=self._rhs.device)

    def _exact(self, exact: Array) -> Exact:
        if exact.all() or not exact.any():
            return bool(exact[0])
        return torch.as_tensor(exact, device=self._rhs.device)

    def _product(self, coordinates: Tensor, exact: Exact) -> Tensor:
        at = self._at
        return at.to_coordinates(at.hessian_product(at.to_move(coordinates), exact))

    def _iterate(self, damping: Damping, metric: Tensor | None, negligible: Array) -> Solved:
        note_route("conjugate gradients")
        at, exact, blocks = self._at, self._exact(damping.exact), None
        first, most = self.gradient_size, int(min(self._cost, settings().most_products))
        if metric is not None:
            inverse = inverse_factor(
                add_scaled(self._identity.expand_as(metric), damping.size, metric)
            )
            blocks = inverse.mT @ inverse
            first = read([dot(self._rhs, multiply_rows(blocks, self._rhs))])[0]
        # Solve more closely as the optimum nears, or Newton's quick finish is lost.
        enough = first * np.fmin(0.1, (first / at.point.chi2) ** 0.2)
        proof = at.problem.gradient_margin * negligible
        certain = np.where(damping.is_proof, proof, np.fmax(enough, negligible / 100))
        tolerance, loops = Tolerance(enough, certain, negligible), at.problem.loops(len(first))
        if loops and at.problem.model.is_matrix and at.coordinates:
            operator = (at.basis, at.rows, exact), at.coordinates, self._rhs, (damping.size, metric)
            solved: Solved = loops.newton_steps(
                at.problem.objective.cells, *operator, blocks, tolerance, most
            )
            return solved
        return conjugate_gradients(
            lambda y: add_scaled(self._product(y, exact), damping.size, _times(metric, y)),
            None if blocks is None else partial(multiply_rows, blocks),
            self._rhs,
            tolerance,
            most,
        )

    def _matrix(self, exact: Array) -> Tensor:
        if (key := exact.tobytes()) not in self._matrices:
            matrix, shape = self._at.hessian(self._exact(exact)), (*self._rhs.shape, -1)
            half = self._at.to_coordinates(matrix.view(shape)).view(matrix.shape)
            self._matrices[key] = self._at.to_coordinates(half.mT.reshape(shape)).view(matrix.shape)
        return self._matrices[key]

    def _factored(self, metric: Tensor | None, damping: Damping) -> tuple[Tensor, Tensor]:
        """The Cholesky factors of the damped matrices, and where that failed."""
        matrix = self._matrix(damping.exact).clone()
        blocks = diagonal_blocks(matrix, self._rhs.shape[1])
        blocks.addcmul_(
            self._identity if metric is None else metric, per_member(damping.size, blocks)
        )
        with using_threads(matrix.numel() * matrix.shape[1] > settings().threaded_cholesky):
            factor, info = torch.linalg.cholesky_ex(matrix)
        return factor, info


def _times(metric: Tensor | None, vector: Tensor) -> Tensor:
    return vector if metric is None else multiply_rows(metric, vector)


def _cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, rhs.reshape(rhs.shape[0], -1, 1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).reshape(rhs.shape)
