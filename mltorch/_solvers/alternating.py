"""Alternating least squares, accelerated, for as long as it is quick."""

from __future__ import annotations

from mltorch._solvers.anderson import Anderson
from mltorch._solvers.driver import Status
from mltorch._solvers.quadratic import MARGIN
from mltorch._solvers.separable import Point, Separable
from mltorch_kernels.small import apply, inverse_factor

_PLAIN_SWEEPS = 2
_WINDOW = 2
_SLOWEST_FALL = 1e-3  # of the gain over a window


class Alternating:
    """Never declares convergence: a sweep can gain almost nothing far from the optimum."""

    def __init__(self, problem: Separable, tol: float, point: Point) -> None:
        self.point = point
        self._problem, self._tol = problem, tol
        self._mixer = Anderson()
        self._gains: list[float] = []
        self._plan()

    def _plan(self) -> None:
        """The plain step from the current point, and the fall in chi² that it is sure of."""
        inverse = inverse_factor(self.point.gram)
        self._residual = apply(inverse, self.point.descent)
        self._image = self.point.parameters + apply(inverse.mT, self._residual)
        self._gains.append(float(self._residual.square().sum()))

    def step(self) -> Status:
        problem, point, gains = self._problem, self.point, self._gains
        # Mixing needs the same coordinates from sweep to sweep, and normalising changes them.
        mixes = len(gains) > _PLAIN_SWEEPS
        if mixes:
            trial = problem.evaluate(self._mixer.mix(self._image, self._residual))
        if not (mixes and trial.chi2 <= point.chi2 + point.resolution):
            self._mixer.forget()
            trial = problem.evaluate(problem.normalise(self._image, point))
            if not trial.chi2 <= point.chi2 + point.resolution:
                return Status.HAND_OVER
        self.point = trial
        self._plan()
        finished = gains[-1] <= MARGIN * trial.negligible(self._tol) or trial.chi2 <= trial.resolution
        crawling = len(gains) > _WINDOW and not gains[-1] < _SLOWEST_FALL * gains[-1 - _WINDOW]
        return Status.HAND_OVER if finished or crawling else Status.RUNNING
