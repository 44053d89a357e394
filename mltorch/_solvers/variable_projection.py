"""Damped variable projection: the second-order solver, and the judge of convergence."""

from __future__ import annotations

import math

from torch import Tensor

from mltorch._solvers.outcome import Status
from mltorch._solvers.quadratic import Form, Quadratic, Step
from mltorch._solvers.separable import ROUNDING_SLACK, Curved, Point

LEAST_DAMPING, FIRST_DAMPING, _MOST_DAMPING = 1e-8, 1e-4, 1e8
COLLAPSE = 1e-3
POLISHED = 1e-13  # the tol from which the last step is taken even if chi² cannot show its gain

# With many gaps, bold and evenly damped Gauss-Newton steps find the best minimum far more often
# than Newton steps do. But they crawl where a component fits noise, and Newton steps do not.
_EXPLORING = Form(exact=False, even=True)
_NEWTON = Form(exact=True, even=False)
_GAUSS_NEWTON = Form(exact=False, even=False)


class VariableProjection:
    """Levenberg steps on the parameters, with the linear unknowns eliminated.

    It has converged when the undamped quadratic model promises no gain worth having.
    """

    def __init__(self, problem: Curved, tol: float, point: Point, is_near: bool = False) -> None:
        self.point = point
        self._problem, self._tol = problem, tol
        self._damping, self._dense = FIRST_DAMPING, False
        self._form = _NEWTON if is_near else _EXPLORING

    def step(self) -> Status:
        point, negligible = self.point, self.point.negligible(self._tol)
        if not math.isfinite(point.chi2):
            return Status.STALLED
        if point.chi2 <= point.resolution:
            return Status.CONVERGED
        model = Quadratic(self._problem, point, negligible, self._dense)
        status = Status.RUNNING if self._advance(model, negligible) else self._judge(model)
        self._dense = model.dense
        return status

    def _advance(self, model: Quadratic, least_gain: float, judged: Step | None = None) -> bool:
        """Raise the damping until a step lowers chi², or promises less than `least_gain`.

        `judged` is the step at the present damping, if `_judge` has solved for it. Before that, a
        small gain only calls the judge, so it need not be proved.
        """
        ready, is_proof = judged, judged is not None
        while self._damping < _MOST_DAMPING:
            step, ready = ready or model.solve(self._damping, self._form, is_proof), None
            if not isinstance(step, Step):
                self._damping = 2 * step
            elif step.gain <= least_gain:
                break
            elif gain := self._try(step.move):
                self._adapt(gain / step.gain, gain / (self.point.chi2 + gain))
                return True
            else:
                self._damping *= 10
        return False

    def _adapt(self, quality: float, fall: float) -> None:
        """`quality` is a step's gain over its promise, and `fall` its gain over chi²."""
        if self._form == _EXPLORING:
            self._damping /= 10
            # Gaining more than promised shows that chi² is flatter than Gauss-Newton believes.
            if fall < (1e-3 if quality > 1.1 else 1e-6):
                self._form = _NEWTON
        else:
            self._damping *= 0.3 if quality > 0.75 else 0.7 if quality > 0.25 else 2
            self._form = _EXPLORING if fall > 1e-2 else _NEWTON
            # Residuals in very precise cells can bend the Hessian so that it misleads.
            if self._damping > 0.3 and fall < 1e-5:
                self._damping, self._form = FIRST_DAMPING, _EXPLORING
        self._damping = max(self._damping, LEAST_DAMPING)

    def _judge(self, model: Quadratic) -> Status:
        """Tell an optimum from a saddle, and from a valley that the damping hid."""
        damping, form = LEAST_DAMPING, _NEWTON
        step = model.solve(damping, form)
        if not isinstance(step, Step) and self._leave_saddle(model):
            return Status.RUNNING
        while not isinstance(step, Step):
            # The Gauss-Newton matrix can be indefinite only by rounding.
            damping, form = damping if form.exact else 10 * damping, _GAUSS_NEWTON
            if damping > 1:
                return Status.STALLED
            step = model.solve(damping, form)
        point = self.point
        # Near a true minimum the promises collapse. Along a narrow, bent valley they stay small.
        if step.is_minimum and step.gain <= point.negligible(COLLAPSE * self._tol):
            if self._tol <= POLISHED and self._problem.bounds(point) is None:
                self._try(step.move, -ROUNDING_SLACK * point.resolution)
            elif step.gain > point.resolution:
                self._try(step.move)
            return Status.CONVERGED
        self._damping, self._form = damping, form
        if self._advance(model, point.resolution, step):
            return Status.RUNNING
        is_small = step.gain <= point.negligible(self._tol) + ROUNDING_SLACK * point.resolution
        return Status.CONVERGED if step.is_minimum and is_small else Status.STALLED

    def _leave_saddle(self, model: Quadratic) -> bool:
        downhill, negligible = model.downhill(), self.point.negligible(self._tol)
        hope = self.point.chi2 / 10
        while downhill and downhill.bend > 0 and hope > negligible:
            if self._try(downhill.move * math.sqrt(hope / downhill.bend), negligible):
                self._damping = FIRST_DAMPING
                return True
            hope /= 30
        return False

    def _try(self, move: Tensor, least_gain: float = 0.0) -> float:
        """Make the move and return its gain if that is enough. Otherwise stay, and return zero."""
        problem, point = self._problem, self.point
        if not move.isfinite().all():
            return 0.0
        trial = problem.move(point, move)
        if not point.chi2 - trial.chi2 > least_gain:
            return 0.0
        self.point = trial
        return point.chi2 - trial.chi2
