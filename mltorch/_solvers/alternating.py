"""Alternating least squares, accelerated, for as long as it is quick."""

from __future__ import annotations

from torch import Tensor

from mltorch._solvers.anderson import Anderson
from mltorch._solvers.driver import Status
from mltorch._solvers.quadratic import MARGIN, reduced_blocks
from mltorch._solvers.separable import Point, Separable
from mltorch_kernels.small import apply, inverse_factor

_SETTLED = 0.02  # a sweep's promised gain, over chi²
_WINDOW = 2
_SLOWEST_FALL = 0.02  # of the promised gain, over a window


class Alternating:
    """Plain sweeps until the model has roughly settled, then accelerated ones.

    A plain sweep overrates a precise cell, whose row will follow wherever its column goes.
    Accelerated sweeps allow for that by using the reduced blocks, and add Anderson mixing.
    This solver never declares convergence: a sweep can gain almost nothing far from the optimum.
    """

    def __init__(self, problem: Separable, tol: float, point: Point) -> None:
        self.point = point
        self._problem, self._tol = problem, tol
        self._mixer = Anderson()
        self._reduced: Tensor | None = None
        self._promises: list[float] = []
        self._plan()

    def _plan(self) -> None:
        """The next step, and the fall in chi² that it promises."""
        inverse = inverse_factor(self.point.gram) if self._reduced is None else self._reduced
        self._residual = apply(inverse, self.point.descent)
        self._image = self.point.parameters + apply(inverse.mT, self._residual)
        self._promises.append(float(self._residual.square().sum()))

    def step(self) -> Status:
        problem, point, promises = self._problem, self.point, self._promises
        if self._reduced is None and promises[-1] < _SETTLED * point.chi2:
            self._reduced = inverse_factor(reduced_blocks(problem, point))
            promises.clear()
            self._plan()
        if self._reduced is None:
            trial = problem.evaluate(problem.normalise(self._image, point))
        else:  # normalising would change the coordinates that the blocks and the mixer are in
            trial = problem.evaluate(self._mixer.mix(self._image, self._residual))
        if not trial.chi2 <= point.chi2 + point.resolution:
            return Status.HAND_OVER
        self.point = trial
        self._plan()
        finished = promises[-1] <= MARGIN / 2 * trial.negligible(self._tol)
        crawling = len(promises) > _WINDOW and promises[-1] > _SLOWEST_FALL * promises[-1 - _WINDOW]
        is_exact = trial.chi2 <= trial.resolution
        return Status.HAND_OVER if finished or crawling or is_exact else Status.RUNNING
