"""The quadratic model of chi² around a point, and its damped minimum."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.separable import Point, Separable
from mltorch_kernels.small import apply, inverse_factor

# A flat valley shows in the gradient only faintly, so before an iterative solve may say that
# there is nothing to gain, its residual must be this far below what counts as nothing.
MARGIN = 1e-6
_FEWEST_PRODUCTS = 4
_MOST_PRODUCTS = 300


class Step(NamedTuple):
    move: Tensor  # (n, r)
    gain: float  # the fall in chi² that the model predicts
    is_minimum: bool  # whether the solve was finished


class Downhill(NamedTuple):
    """A direction in which chi² curves down: a move of t times it gains t² `bend`."""

    move: Tensor
    bend: float


class Quadratic:
    """Works in coordinates where the Gauss-Newton matrix has unit diagonal blocks.

    That is both the preconditioner and the metric of the damping. It solves by conjugate
    gradients, until forming the matrix proves cheaper; `dense` then stays true.
    """

    def __init__(self, problem: Separable, point: Point, negligible: float, dense: bool) -> None:
        self._problem, self._point, self._negligible = problem, point, negligible
        self.dense = dense or problem.hessian_cost < _FEWEST_PRODUCTS
        rounding = 64 * torch.finfo(point.gram.dtype).eps
        self._inverse = inverse_factor(problem.reduced_gram(point) + rounding * point.gram)
        self._gauge = problem.gauge(point)
        self._descent = self._whiten(point.descent)
        self._matrices: dict[bool, Tensor] = {}

    def solve(self, damping: float, exact: bool) -> Step | float:
        """The damped minimum or, if there is none, a damping that is also too small."""
        if not self.dense:
            found = self._conjugate_gradients(damping, exact)
            if isinstance(found, Downhill):
                return found.bend
            if found.is_minimum or math.isinf(self._problem.hessian_cost):
                return found
            self.dense = True
        matrix = self._matrix(exact).clone()
        matrix.diagonal().add_(damping)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            return damping
        solution = torch.cholesky_solve(self._descent.reshape(-1, 1), factor)
        return self._step(solution.view_as(self._descent), damping, True)

    def downhill(self) -> Downhill | None:
        """A way off a saddle, if one can be found."""
        if not self.dense:
            found = self._conjugate_gradients(0.0, True)
            return found if isinstance(found, Downhill) else None
        values, vectors = torch.linalg.eigh(self._matrix(True))
        return self._downhill(vectors[:, 0].view_as(self._descent), -float(values[0]))

    def _whiten(self, gradient: Tensor) -> Tensor:
        return torch.einsum("jab,...jb->...ja", self._inverse, self._gauge.adjoint(gradient))

    def _unwhiten(self, move: Tensor) -> Tensor:
        return self._gauge.project(apply(self._inverse.mT, move))

    def _step(self, solution: Tensor, damping: float, is_minimum: bool) -> Step:
        gain = float((solution * (self._descent + damping * solution)).sum())
        return Step(self._unwhiten(solution), gain, is_minimum)

    def _downhill(self, direction: Tensor, bend: float) -> Downhill:
        sign = math.copysign(1, float((direction * self._descent).sum()))
        return Downhill(self._unwhiten(sign * direction / direction.norm()), bend)

    def _matrix(self, exact: bool) -> Tensor:
        if exact not in self._matrices:
            matrix = self._problem.hessian(self._point, exact)
            for _ in range(2):
                matrix = self._whiten(matrix.reshape(-1, *self._descent.shape)).flatten(1).T
            self._matrices[exact] = matrix
        return self._matrices[exact]

    def _conjugate_gradients(self, damping: float, exact: bool) -> Step | Downhill:
        solution, residual, direction = torch.zeros_like(self._descent), *[self._descent] * 2
        size, gain = float(residual.square().sum()), 0.0
        # Solve more closely as the optimum nears, or Newton's quick finish is lost.
        enough = size * min(1e-2, math.sqrt(size / self._point.chi2))
        for _ in range(int(min(self._problem.hessian_cost, _MOST_PRODUCTS))):
            if size <= (enough if gain > self._negligible else MARGIN * self._negligible):
                return self._step(solution, damping, True)
            bent = self._problem.curvature(self._point, self._unwhiten(direction), exact)
            product = self._whiten(bent) + damping * direction
            curvature = float((direction * product).sum())
            if not curvature > 0:
                bend = damping - curvature / float(direction.square().sum())
                return self._downhill(direction, bend)
            length = size / curvature
            solution, residual = solution + length * direction, residual - length * product
            gain += length * size
            size, previous = float(residual.square().sum()), size
            direction = residual + size / previous * direction
        return self._step(solution, damping, False)
