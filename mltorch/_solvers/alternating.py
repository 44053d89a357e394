"""Alternating least squares, accelerated, for as long as it is quick."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from mltorch._solvers.anderson import Anderson
from mltorch._solvers.outcome import Status
from mltorch._solvers.quadratic import MARGIN, reduced_blocks, starts_dense
from mltorch._solvers.separable import Point, Separable
from mltorch_kernels.host import Number, read_ahead
from mltorch_kernels.small import apply, inverse_factor, solve

SETTLED = 0.02  # a sweep's promised gain, over chi²
_WINDOW = 2
_SLOWEST_FALL = 0.02  # of the promised gain, over a window
_EVEN_ENOUGH = 1e-3


class Alternating:
    """Plain sweeps until the model has roughly settled, then accelerated ones.

    A plain sweep overrates a precise cell, whose row will follow wherever its column goes.
    Accelerated sweeps allow for that by using the reduced blocks, and add Anderson mixing.

    A sweep can gain almost nothing far from the optimum, so a small gain proves little. This
    solver claims convergence only when the gain, still falling fast, would be negligible even
    along the flattest valley that the problem may have.
    """

    def __init__(self, problem: Separable, tol: float, point: Point) -> None:
        self.point = point
        self._problem, self._tol = problem, tol
        self._margin = max(MARGIN, problem.least_curvature / 10)
        self._accelerated: Iterator[tuple[Point, list[float]]] | None = None
        self._inverse = inverse_factor(point.gram)
        self._promises = [_promise(self._inverse, point)]

    def _accelerate(self) -> None:
        if self._problem.least_curvature <= _EVEN_ENOUGH:  # some cell is precise enough to matter
            self._inverse = inverse_factor(reduced_blocks(self._problem, self.point))
        self._promises = [_promise(self._inverse, self.point)]
        sweeps = _mixed_sweeps(self._problem, self.point, self._inverse)
        self._accelerated = read_ahead(sweeps, self._inverse.device)

    def _sweep(self) -> tuple[Point, float]:
        """Where it leads, and the fall in chi² that the one after it promises."""
        problem, point = self._problem, self.point
        if self._accelerated is not None:
            trial, (chi2, resolution, promise) = next(self._accelerated)
            return trial._replace(chi2=chi2, resolution=resolution), promise
        image = point.parameters + solve(self._inverse, point.descent)
        trial = problem.evaluate(problem.normalise(image, point))
        self._inverse = inverse_factor(trial.gram)
        return trial, _promise(self._inverse, trial)

    def step(self) -> Status:
        problem, point = self._problem, self.point
        if self._accelerated is None and self._promises[-1] < SETTLED * point.chi2:
            self._accelerate()
        trial, promise = self._sweep()
        if not trial.chi2 <= point.chi2 + point.resolution:
            return Status.HAND_OVER
        self.point, promises = trial, self._promises
        promises.append(promise)
        crawling = len(promises) > _WINDOW and promises[-1] > _SLOWEST_FALL * promises[-1 - _WINDOW]
        if crawling or trial.chi2 <= trial.resolution:
            return Status.HAND_OVER
        if promises[-1] > self._margin * trial.negligible(self._tol):
            return Status.RUNNING
        is_proved = self._accelerated is not None and len(promises) > _WINDOW
        return Status.CONVERGED if is_proved and not starts_dense(problem) else Status.HAND_OVER


def _promise(inverse: Tensor, point: Point) -> float:
    return float(apply(inverse, point.descent).square().sum())


def _mixed_sweeps(
    problem: Separable, point: Point, inverse: Tensor
) -> Iterator[tuple[Point, tuple[Number, ...]]]:
    """Not normalised, since that would change the coordinates of the blocks and the mixer."""
    mixer, residual = Anderson(), apply(inverse, point.descent)
    while True:
        point = problem.attempt(mixer.mix(point.parameters + apply(inverse.mT, residual), residual))
        residual = apply(inverse, point.descent)
        yield point, (point.chi2, point.resolution, residual.square().sum())
