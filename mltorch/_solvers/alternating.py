"""Alternating least squares, accelerated, for as long as it is quick."""

from __future__ import annotations

from torch import Tensor

from mltorch._solvers.anderson import Anderson
from mltorch._solvers.driver import Status
from mltorch._solvers.quadratic import MARGIN, reduced_blocks, starts_dense
from mltorch._solvers.separable import Point, Separable
from mltorch_kernels.small import apply, inverse_factor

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
        self._mixer = Anderson()
        self._frozen: Tensor | None = None  # the blocks' inverse factors, once settled
        self._promises: list[float] = []
        self._plan()

    def _plan(self) -> None:
        """The next step, and the fall in chi² that it promises."""
        inverse = inverse_factor(self.point.gram) if self._frozen is None else self._frozen
        self._residual = apply(inverse, self.point.descent)
        self._image = self.point.parameters + apply(inverse.mT, self._residual)
        self._inverse = inverse
        self._promises.append(float(self._residual.square().sum()))

    def _accelerate(self) -> None:
        if self._problem.least_curvature > _EVEN_ENOUGH:  # no cell is precise enough to matter
            self._frozen = self._inverse
            del self._promises[:-1]
        else:
            self._frozen = inverse_factor(reduced_blocks(self._problem, self.point))
            self._promises.clear()
            self._plan()

    def step(self) -> Status:
        problem, point, promises = self._problem, self.point, self._promises
        if self._frozen is None and promises[-1] < SETTLED * point.chi2:
            self._accelerate()
        if self._frozen is None:
            trial = problem.evaluate(problem.normalise(self._image, point))
        else:  # normalising would change the coordinates that the blocks and the mixer are in
            trial = problem.evaluate(self._mixer.mix(self._image, self._residual))
        if not trial.chi2 <= point.chi2 + point.resolution:
            return Status.HAND_OVER
        self.point = trial
        self._plan()
        crawling = len(promises) > _WINDOW and promises[-1] > _SLOWEST_FALL * promises[-1 - _WINDOW]
        if crawling or trial.chi2 <= trial.resolution:
            return Status.HAND_OVER
        if promises[-1] > self._margin * trial.negligible(self._tol):
            return Status.RUNNING
        is_proved = self._frozen is not None and len(promises) > _WINDOW
        return Status.CONVERGED if is_proved and not starts_dense(problem) else Status.HAND_OVER
