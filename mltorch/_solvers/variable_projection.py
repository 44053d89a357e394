"""Damped variable projection: the second-order solver, and the judge of convergence."""

from __future__ import annotations

import math

from mltorch._solvers.driver import Status
from mltorch._solvers.quadratic import Quadratic, Step
from mltorch._solvers.separable import Point, Separable
from torch import Tensor

_LEAST_DAMPING = 1e-8
_FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e8
_NEWTON_BELOW = 1e-3


class VariableProjection:
    """Levenberg steps on the parameters, with the linear unknowns eliminated.

    While chi² falls fast it uses Kaufman's Gauss-Newton form, which finds the best minimum more
    often. Then it uses the true Hessian, since Gauss-Newton crawls where a component fits noise.
    It has converged when the undamped model promises no gain worth having.
    """

    def __init__(self, problem: Separable, tol: float, point: Point) -> None:
        self.point = point
        self._problem, self._tol = problem, tol
        self._damping, self._exact, self._dense = _FIRST_DAMPING, False, False

    def step(self) -> Status:
        point = self.point
        if not math.isfinite(point.chi2):
            return Status.STALLED
        if point.chi2 <= point.resolution:
            return Status.CONVERGED
        model = Quadratic(self._problem, point, point.negligible(self._tol), self._dense)
        status = self._search(model) or self._judge(model)
        self._dense = model.dense
        return status

    def _search(self, model: Quadratic, least_gain: float | None = None) -> Status | None:
        """Raise the damping until a step lowers chi², or promises nothing."""
        point = self.point
        if least_gain is None:
            least_gain = point.negligible(self._tol)
        while self._damping < _MOST_DAMPING:
            step = model.solve(self._damping, self._exact)
            if not isinstance(step, Step):
                self._damping = 3 * max(self._damping, step)
            elif step.gain <= least_gain:
                break
            elif gain := self._try(step.move):
                quality = gain / step.gain
                change = 0.1 if quality > 0.75 else 0.5 if quality > 0.25 else 2
                self._damping = max(self._damping * change, _LEAST_DAMPING)
                self._exact = gain < _NEWTON_BELOW * point.chi2
                return Status.RUNNING
            else:
                self._damping = max(self._damping * 10, 1e-5)
        return None

    def _judge(self, model: Quadratic) -> Status:
        """Tell an optimum from a saddle, and from a valley that the damping hid."""
        negligible = self.point.negligible(self._tol)
        damping, exact = _LEAST_DAMPING, True
        step = model.solve(damping, exact)
        if not isinstance(step, Step) and self._leave_saddle(model):
            return Status.RUNNING
        while not isinstance(step, Step):
            # The Gauss-Newton matrix can be indefinite only by rounding.
            damping, exact = damping if exact else 10 * damping, False
            if damping > 1:
                return Status.STALLED
            step = model.solve(damping, exact)
        if step.gain <= negligible and step.is_minimum:
            if step.gain > self.point.resolution:
                self._try(step.move)
            return Status.CONVERGED
        self._damping, self._exact = damping, exact
        return self._search(model, self.point.resolution) or Status.STALLED

    def _leave_saddle(self, model: Quadratic) -> bool:
        downhill, negligible = model.downhill(), self.point.negligible(self._tol)
        hope = self.point.chi2 / 10
        while downhill and downhill.bend > 0 and hope > negligible:
            if self._try(downhill.move * math.sqrt(hope / downhill.bend), negligible):
                self._damping = _FIRST_DAMPING
                return True
            hope /= 30
        return False

    def _try(self, move: Tensor, least_gain: float = 0.0) -> float:
        """Make the move and return its gain if that is enough. Otherwise stay, and return zero."""
        problem, point = self._problem, self.point
        if not move.isfinite().all():
            return 0.0
        trial = problem.evaluate(problem.normalise(point.parameters + move, point))
        if not point.chi2 - trial.chi2 > least_gain:
            return 0.0
        self.point = trial
        return point.chi2 - trial.chi2
