"""Levenberg-Marquardt on the parameters: the second-order solver, and the judge of convergence.

Each member's damping follows `_Member.search`, a generator that asks for one linear solve or one
trial point at a time. The batch answers all members' requests together.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from mltorch._objective.problem import Point, Problem
from mltorch._solvers.linearisation import Linearisation
from mltorch._solvers.quadratic import Damping, Quadratic
from mltorch._solvers.revival import revive
from mltorch._solvers.stopping import Status, negligible
from mltorch._utils.settings import note_route, settings
from mltorch_kernels.host import Array, select
from mltorch_kernels.iterative import add_scaled


class Form(NamedTuple):
    """See `Damping`."""

    exact: bool
    even: bool


# With many gaps, bold and evenly damped Gauss-Newton steps find the best minimum far more often
# than Newton steps do (Hong and Fitzgibbon 2015). But they crawl where a component fits noise.
_EXPLORING = Form(exact=False, even=True)
_NEWTON = Form(exact=True, even=False)
_GAUSS_NEWTON = Form(exact=False, even=False)


class _Solve(NamedTuple):
    """A request for a damped step. The answer is a `_Step`."""

    damping: float
    form: Form
    is_proof: bool


class _Step(NamedTuple):
    predicted: float
    is_minimum: bool
    stronger: float


class _Try(NamedTuple):
    """A request to go along the last direction. The answer is the reduction, if it moved."""

    length: float
    least_reduction: float


_DOWNHILL = "a request for a direction of negative curvature, and the gain along it"
Requests = Generator[Any, Any, Any]


class _Member:
    def __init__(self, chi2: float, resolution: float, tol: float, gradient_size: float) -> None:
        self.chi2, self.resolution, self._tol, self._limits = chi2, resolution, tol, settings()
        self._damping = self._limits.first_damping
        self._floor = 0.0  # what the Hessian lately needed to be definite
        self._form = _NEWTON if gradient_size < self._limits.near * chi2 else _EXPLORING
        if gradient_size <= self._negligible():
            self._damping = self._limits.least_damping

    def _negligible(self, margin: float = 1.0) -> float:
        return float(negligible(self.chi2, self.resolution, margin * self._tol))

    def search(self, is_bounded: bool) -> Requests:
        while math.isfinite(self.chi2):
            if self.chi2 <= self.resolution:
                return Status.CONVERGED
            is_undamped = self._form == _NEWTON and self._damping <= self._limits.least_damping
            if not is_undamped and (yield from self._advance(self._negligible())):
                continue
            if (status := (yield from self._judge(is_bounded))) is not Status.RUNNING:
                return status
        return Status.STALLED

    def _advance(self, least_reduction: float, judged: _Step | None = None) -> Requests:
        """Raise the damping until a step lowers chi², or predicts less than `least_reduction`.

        `judged` is the step at the present damping, if `_judge` has solved for it. Before that, a
        small prediction only calls the judge, so it need not be proved.
        """
        step, is_proof = judged, judged is not None
        while self._damping < self._limits.most_damping:
            step = step or (yield _Solve(self._damping, self._form, is_proof))
            if math.isnan(step.predicted):
                self._damping = step.stronger
                self._floor = step.stronger if self._form.exact else self._floor
            elif step.predicted <= least_reduction:
                break
            elif reduction := (yield _Try(1.0, 0.0)):
                ratio, length = reduction / step.predicted, 2.0
                while self._is_short(step, ratio) and (more := (yield _Try(length, 0.0))):
                    reduction, length = reduction + more, 2 * length
                self._adapt(ratio, reduction / (self.chi2 + reduction))
                return True
            elif self._form.exact and (yield from self._backtrack()):
                return True
            else:
                self._damping = max(10 * self._damping, 0 if self._form.even else step.stronger)
            step = None
        return False

    def _is_short(self, step: _Step, ratio: float) -> bool:
        """Whether chi² curves less than the model does, or the model less than the damping."""
        is_held_back = self._form.exact and ratio > 0.75 and step.stronger < 3 * self._damping
        return is_held_back or ratio > self._limits.longer_from

    def _backtrack(self) -> Requests:
        """Near a saddle, a little more damping turns a step that is far too long into one that is
        far too short. So a part of the long one is tried first (Nocedal and Yuan 1998).
        """
        for length in self._limits.backtracking:
            if (yield _Try(length, 0.0)):
                return True
        return False

    def _adapt(self, ratio: float, decrease: float) -> None:
        """`ratio` is a step's actual over its predicted reduction; `decrease` is relative."""
        limits = self._limits
        if self._form == _EXPLORING:
            self._damping /= 10
            # More than was predicted shows that chi² is flatter than Gauss-Newton believes.
            if decrease < (limits.near if ratio > 1.1 else limits.near**2):
                self._form = _NEWTON
        else:
            self._damping *= (
                0.1 if abs(ratio - 1) < 0.1 else 0.3 if ratio > 0.75 else 0.7 if ratio > 0.25 else 2
            )
            self._floor *= limits.floor_decay
            self._damping = max(self._damping, self._floor)
            self._form = _EXPLORING if decrease > 10 * limits.near else _NEWTON
            # Residuals in very precise cells can curve the Hessian so that it misleads.
            if self._damping > 0.3 and decrease < limits.near / 100:
                self._damping, self._form = limits.first_damping, _EXPLORING
        self._damping = max(self._damping, limits.least_damping)

    def _judge(self, is_bounded: bool) -> Requests:
        """Tell an optimum from a saddle, and from a valley that the damping hid."""
        limits = self._limits
        damping, form, slack = (
            limits.least_damping,
            _NEWTON,
            limits.rounding_slack * self.resolution,
        )
        step = yield _Solve(damping, form, True)
        if math.isnan(step.predicted) and (yield from self._leave_saddle()):
            return Status.RUNNING
        while math.isnan(step.predicted):
            # The Gauss-Newton matrix can be indefinite only by rounding.
            damping, form = damping if form.exact else 10 * damping, _GAUSS_NEWTON
            if damping > 1:
                return Status.STALLED
            step = yield _Solve(damping, form, True)

        if step.is_minimum and step.predicted <= self._negligible(limits.newton_margin):
            if self._tol <= limits.polished_tol and not is_bounded:
                yield _Try(1.0, -slack)
            elif step.predicted > self.resolution:
                yield _Try(1.0, 0.0)
            return Status.CONVERGED
        self._damping, self._form = damping, form
        if (yield from self._advance(self.resolution, step)):
            return Status.RUNNING
        is_small = step.predicted <= self._negligible() + slack
        return Status.CONVERGED if step.is_minimum and is_small else Status.STALLED

    def _leave_saddle(self) -> Requests:
        gain, hope = (yield _DOWNHILL), self.chi2 / 10
        while gain > 0 and hope > self._negligible():
            if (yield _Try(math.sqrt(hope / gain), self._negligible())):
                self._damping = self._limits.first_damping
                return True
            hope /= 30
        return False


class LevenbergMarquardt:
    """A stage. It has converged when the undamped quadratic model predicts a negligible reduction,
    unless a move that no derivative shows does better.
    """

    name = "Levenberg-Marquardt"

    def begin(self, problem: Problem, point: Point, tol: float) -> _Running:
        if problem.has_loss:  # ALS may have left the rows unfinished
            point = problem.evaluate(point.parameters, point)
        return _Running(problem, point, tol)


class _Running:
    def __init__(self, problem: Problem, point: Point, tol: float) -> None:
        self.problem, self.point, self._tol = problem, point, tol
        self._quadratic: Quadratic | None = None
        self._dense, self._origin, self._moves = False, point.parameters, point.parameters
        self.status = [Status.RUNNING] * len(point.chi2)
        self._members: list[Any] = [None] * len(point.chi2)
        self._searches, self._requests = list(self._members), list(self._members)

    def _model(self) -> Quadratic:
        if self._quadratic is None:
            self._quadratic = Quadratic(Linearisation(self.problem, self.point), self._dense)
            self.point = self.point.without_large_gram()
        return self._quadratic

    def _answer(self, k: int, answer: Any) -> None:
        try:
            self._requests[k] = self._searches[k].send(answer)
        except StopIteration as end:
            self._requests[k], self.status[k] = None, end.value

    def _asking(self, kind: type) -> Array:
        return np.array([isinstance(each, kind) for each in self._requests])

    def step(self, most: int) -> list[list[float]]:
        point, before = self.point, self.point.chi2
        for k in (k for k, each in enumerate(self._members) if each is None):
            is_open = point.chi2[k] > point.resolution[k]
            size = self._model().gradient_size[k] if is_open else 0
            self._members[k] = _Member(
                float(before[k]), float(point.resolution[k]), self._tol, size
            )
            self._searches[k] = self._members[k].search(self.problem.model.is_bounded)
            self._answer(k, None)
        self._solve()
        has_moved = np.zeros(len(before), bool)
        while (asking := self._asking(_Try)).any():
            has_moved |= self._try(asking)
        has_moved |= self._escape()
        return [
            [chi2] if moved else []
            for chi2, moved in zip(self.point.chi2.tolist(), has_moved, strict=True)
        ]

    def _solve(self) -> None:
        self._origin = self.point.parameters
        small = negligible(self.point.chi2, self.point.resolution, self._tol)
        if (asking := self._asking(_Solve)).any():
            filler = self._requests[asking.argmax()]
            requests = [
                each if own else filler for each, own in zip(self._requests, asking, strict=True)
            ]
            columns = zip(
                *((size, *form, is_proof) for size, form, is_proof in requests), strict=True
            )
            moves, *numbers = self._model().solve(Damping(*map(np.array, columns)), small)
            self._moves, self._dense = moves, self._model().dense
            steps = list(zip(*(each.tolist() for each in numbers), strict=True))
            for k in asking.nonzero()[0].tolist():
                self._answer(k, _Step(*steps[k]))
        if (asking := self._asking(str)).any():
            note_route("negative curvature")
            moves, gains = self._model().negative_curvature(asking, small)
            self._moves = select(asking, moves, self._moves)
            for k in asking.nonzero()[0].tolist():
                self._answer(k, float(gains[k]))

    def _try(self, asking: Array) -> Array:
        problem, point = self.problem, self.point
        tries = [
            each if own else (0.0, math.inf)
            for each, own in zip(self._requests, asking, strict=True)
        ]
        lengths, least = np.array(tries).T.copy()
        trial = problem.at(add_scaled(self._origin, lengths, self._moves), point)
        # An ALS step makes up for bounds that were crossed. Where no rows are eliminated, it does
        # their job of following a curved valley.
        if problem.model.is_bounded or problem.objective.cells.n_rows == 1:
            trial = problem.at(problem.als_step(trial).parameters, trial)
        reduction = point.chi2 - trial.chi2
        self._move(trial, is_kept := reduction > least)
        for k in asking.nonzero()[0].tolist():
            member = self._members[k]
            member.chi2, member.resolution = (
                float(self.point.chi2[k]),
                float(self.point.resolution[k]),
            )
            self._answer(k, float(reduction[k]) if is_kept[k] else None)
        return is_kept

    def _move(self, trial: Point, is_kept: Array) -> None:
        if is_kept.any():
            self.point, self._quadratic = select(is_kept, trial, self.point), None

    def _escape(self) -> Array:
        """For the members that have ended: moves that no derivative shows, and exact fits."""
        problem, point = self.problem, self.point
        ended = np.array([each is not Status.RUNNING for each in self.status])
        if not ended.any() or (problem.model.is_free and problem.model.is_matrix):
            return ended & False
        is_better = ended & False
        if problem.model.is_bounded:  # a peak may move, for one
            trial = problem.at(problem.als_step(point).parameters, point)
            enough = point.chi2 - negligible(point.chi2, point.resolution, self._tol)
            self._move(trial, is_better := ended & (trial.chi2 < enough))
        trial, is_revived = revive(problem, self.point, ended & ~is_better, self._tol)
        self._move(trial, is_revived)
        for k in (is_better := is_better | is_revived).nonzero()[0]:
            self._members[k], self.status[k] = None, Status.RUNNING
        if Status.STALLED in self.status:
            for k in problem.fits_exactly(self.point).nonzero()[0]:
                self.status[k] = (
                    Status.CONVERGED if self.status[k] is Status.STALLED else self.status[k]
                )
        return is_better

    def keep(self, members: Array) -> None:
        self.problem, self.point = self.problem.take(members), self.point.take(members)
        self._quadratic = None
        self.status, self._members, self._searches, self._requests = (
            [each[k] for k in members]
            for each in (self.status, self._members, self._searches, self._requests)
        )
