"""The quadratic model of chi² around a point, and its damped minimum."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.constraints.active_set import minimise_nonnegative
from mltorch._solvers.separable import Curved, Point, diagonal_blocks
from mltorch_kernels.host import read_ahead
from mltorch_kernels.iterative import Operator
from mltorch_kernels.small import apply, inverse_factor, solve

# A flat valley shows in the gradient only faintly, so before an iterative solve may say that
# there is nothing to gain, its residual must be this far below what counts as nothing.
MARGIN = 1e-6
_FEWEST_PRODUCTS = 4
_MOST_PRODUCTS = 300
_MOST_BOUNDS = 150
_MOST_CLOSE_PRODUCTS, _CLOSE_ENOUGH, _ONLY_GAUGE = 5000, 1e-10, 1e-24


class Form(NamedTuple):
    """Which model to minimise."""

    exact: bool  # the Hessian itself, rather than the Gauss-Newton matrix
    even: bool  # damp all blocks alike, rather than each by its own curvature


class Step(NamedTuple):
    move: Tensor  # (n, r)
    gain: float  # the fall in chi² that the model predicts
    is_minimum: bool  # whether the solve was finished


class Downhill(NamedTuple):
    """A direction in which chi² curves down: a move of t times it gains t² `bend`."""

    move: Tensor
    bend: float


def starts_dense(problem: Curved) -> bool:
    """Whether the Hessian is so cheap that it should always be looked at."""
    return problem.hessian_cost < _FEWEST_PRODUCTS


def reduced_blocks(problem: Curved, point: Point) -> Tensor:
    """`Curved.reduced_gram`, raised to the level of its own rounding errors."""
    return problem.reduced_gram(point) + 64 * torch.finfo(point.gram.dtype).eps * point.gram


class Quadratic:
    """Works in coordinates where the Gauss-Newton matrix has unit diagonal blocks.

    It solves by conjugate gradients until forming the matrix proves cheaper; `dense` then stays
    true.
    """

    def __init__(self, problem: Curved, point: Point, negligible: float, dense: bool) -> None:
        self._problem, self._point, self._negligible = problem, point, negligible
        self.dense = dense or starts_dense(problem)
        self._blocks = reduced_blocks(problem, point)
        self._inverse = inverse_factor(self._blocks)
        self._identity = torch.eye(point.gram.shape[1], device=point.gram.device).to(point.gram)
        self._gauge, self._bounds = problem.gauge(point), problem.bounds(point)
        self._descent = self._whiten(point.descent)
        self._matrices: dict[bool, Tensor] = {}

    def solve(self, damping: float, form: Form, is_proof: bool = True) -> Step | float:
        """The damped minimum or, if there is none, a damping that is also too small.

        Unless it `is_proof`, a negligible gain may have been underrated.
        """
        penalty = damping * (self._even_metric if form.even else self._identity)
        if not self.dense:
            found = self._conjugate_gradients(penalty, form.exact, is_proof)
            if isinstance(found, Downhill):
                return damping if form.even else max(damping, found.bend)
            if found.is_minimum or math.isinf(self._problem.hessian_cost):
                return found
            self.dense = True
        factor, failed = self._factored(penalty, form.exact)
        if failed:
            return damping
        solution = torch.cholesky_solve(self._descent.reshape(-1, 1), factor)
        return self._within_bounds(solution.view_as(self._descent), factor, penalty)

    def inverse(self) -> tuple[Operator, bool]:
        """What takes a batch of descents to Newton moves, and whether it is exact or a guide."""
        if math.isfinite(self._problem.hessian_cost):
            factor, failed = self._factored(1e-9 * self._identity, True)
            if not failed:
                inverse = torch.cholesky_inverse(factor)
                return lambda each: self._unwhiten(
                    (self._whiten(each).flatten(1) @ inverse).view(each.shape)
                ), True
        return lambda each: self._unwhiten(self._whiten(each)), False

    def newton_move(self, fall: float) -> Tensor | None:
        """The undamped one, until the squared residual has fallen to `fall` of itself.

        It may drift along directions in which chi² is flat. None if the descent points along one.
        """
        best, least = torch.zeros_like(self._descent), _dot(self._descent, self._descent)
        start, cost = least, self._problem.hessian_cost
        # At full rank every move is a gauge, and only rounding is left of the descent.
        if start <= _ONLY_GAUGE * float(apply(self._inverse, self._point.descent).square().sum()):
            return best
        if not self.dense:
            iterates = self._iterates(0 * self._identity, self._identity, True)
            steps = islice(iterates, int(min(cost, _MOST_CLOSE_PRODUCTS)))
            for (solution, _, _), (curvature, size) in read_ahead(steps, best.device):
                if curvature > 0 and size < least:
                    best, least = solution, size
                if least <= fall * start or not curvature > 0:
                    break
        if least > fall * start and math.isfinite(cost):
            matrix, descent = self._matrix(True), self._descent.reshape(-1, 1)
            for damping in (1e-11, 1e-8, 1e-5):  # which refinement takes back out
                factor, failed = self._factored(damping * self._identity, True)
                if not failed:
                    solution, residual = torch.zeros_like(descent), descent
                    for _ in range(4):
                        solution = solution + torch.cholesky_solve(residual, factor)
                        residual = descent - matrix @ solution
                    best, least = solution.view_as(best), _dot(residual, residual)
                    break
        return self._unwhiten(best) if least <= max(fall, _CLOSE_ENOUGH) * start else None

    def _within_bounds(self, free: Tensor, factor: Tensor, penalty: Tensor) -> Step:
        """From the `free` minimum, by finding the forces that the bounds in its way must exert.

        Cutting a step off at a bound instead would throw it out of any narrow valley.
        """
        first = step = self._step(free, penalty, True)
        if self._bounds is None:
            return step
        left = self._bounds.left_after(step.move)
        is_heeded, is_crossed = torch.zeros_like(left, dtype=torch.bool), left < 0
        forces = torch.zeros_like(left)
        while is_crossed.any():
            is_heeded |= is_crossed
            which = is_heeded.nonzero()[:, 0]
            if len(which) > _MOST_BOUNDS:
                return first
            normals = self._whiten(self._bounds.gradients(which, free)).flatten(1)
            responses = torch.cholesky_solve(normals.T, factor)
            gram, start = normals @ responses, forces[which]
            descent = -left[which] - gram @ start
            batch = start[None], gram[None], descent[None], is_heeded[which][None]
            forces[which] = minimise_nonnegative(*batch, group=0)[0]
            solution = free + (responses @ forces[which]).view_as(free)
            step = self._step(solution, penalty, True)
            work = float(forces[which] @ normals @ solution.flatten())
            step = step._replace(gain=step.gain - work)
            is_crossed = (self._bounds.left_after(step.move) < 0) & ~is_heeded
        return step

    @cached_property
    def _even_metric(self) -> Tensor:
        metric = self._inverse @ self._problem.even_metric(self._blocks) @ self._inverse.mT
        # An unknown that nothing depends on has no curvature, so damping must stand in for it.
        return metric + torch.diag_embed(metric.diagonal(dim1=1, dim2=2) == 0)

    def downhill(self) -> Downhill | None:
        """A way off a saddle, if one can be found."""
        if not self.dense:
            found = self._conjugate_gradients(0 * self._identity, True)
            return found if isinstance(found, Downhill) else None
        values, vectors = torch.linalg.eigh(self._matrix(True))
        return self._downhill(vectors[:, 0].view_as(self._descent), -float(values[0]))

    def _whiten(self, gradient: Tensor) -> Tensor:
        return torch.einsum("jab,...jb->...ja", self._inverse, self._gauge.adjoint(gradient))

    def _unwhiten(self, move: Tensor) -> Tensor:
        return self._gauge.project(torch.einsum("jab,...ja->...jb", self._inverse, move))

    def _step(self, solution: Tensor, penalty: Tensor, is_minimum: bool) -> Step:
        gain = _dot(solution, self._descent + apply(penalty, solution))
        return Step(self._unwhiten(solution), gain, is_minimum)

    def _downhill(self, direction: Tensor, bend: float) -> Downhill:
        sign = math.copysign(1, _dot(direction, self._descent))
        return Downhill(self._unwhiten(sign * direction / direction.norm()), bend)

    def _matrix(self, exact: bool) -> Tensor:
        if exact not in self._matrices:
            matrix = self._problem.hessian(self._point, exact)
            for _ in range(2):
                matrix = self._whiten(matrix.reshape(-1, *self._descent.shape)).flatten(1).T
            self._matrices[exact] = matrix
        return self._matrices[exact]

    def _factored(self, penalty: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
        """The Cholesky factor with `penalty` on each diagonal block, and whether that failed."""
        matrix = self._matrix(exact).clone(memory_format=torch.contiguous_format)
        diagonal_blocks(matrix, len(self._blocks)).add_(penalty)
        return torch.linalg.cholesky_ex(matrix)

    def _conjugate_gradients(
        self, penalty: Tensor, exact: bool, is_proof: bool = True
    ) -> Step | Downhill:
        preconditioner = inverse_factor(self._identity + penalty)
        size, gain = float(apply(preconditioner, self._descent).square().sum()), 0.0
        # Solve more closely as the optimum nears, or Newton's quick finish is lost.
        enough = size * min(0.1, (size / self._point.chi2) ** 0.2)
        certain = MARGIN * self._negligible if is_proof else max(enough, self._negligible / 100)
        solution, most = (
            torch.zeros_like(self._descent),
            int(min(self._problem.hessian_cost, _MOST_PRODUCTS)),
        )
        steps = read_ahead(
            islice(self._iterates(penalty, preconditioner, exact), most), penalty.device
        )
        for _ in range(most):
            if size <= (enough if gain > self._negligible else certain):
                return self._step(solution, penalty, True)
            (solution, direction, bent), (curvature, next_size) = next(steps)
            if not curvature > 0:
                return self._downhill(
                    direction, -_dot(direction, bent) / _dot(direction, direction)
                )
            gain, size = gain + size * size / curvature, next_size
        return self._step(solution, penalty, False)

    def _iterates(
        self, penalty: Tensor, preconditioner: Tensor, exact: bool
    ) -> Iterator[tuple[tuple[Tensor, ...], tuple[Tensor, ...]]]:
        solution, residual = torch.zeros_like(self._descent), self._descent
        direction = solve(preconditioner, residual)
        size = (direction * residual).sum()
        while True:
            bent = self._problem.curvature(self._point, self._unwhiten(direction), exact)
            bent = self._whiten(bent)
            product = bent + apply(penalty, direction)
            curvature = (direction * product).sum()
            length = (size / curvature).nan_to_num(0, 0, 0)  # a step too many must stay finite
            solution, residual = solution + length * direction, residual - length * product
            steepest = solve(preconditioner, residual)
            size, previous = (steepest * residual).sum(), size
            yield (solution, direction, bent), (curvature, size)
            direction = steepest + (size / previous).nan_to_num(0, 0, 0) * direction


def _dot(first: Tensor, second: Tensor) -> float:
    return float((first * second).sum())
