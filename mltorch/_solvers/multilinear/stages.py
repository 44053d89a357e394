"""The two solvers that a multiway fit passes through."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch._solvers.anderson import Anderson
from mltorch._solvers.driver import Status
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.multilinear.revival import revive
from mltorch._solvers.multilinear.second_order import SecondOrder
from mltorch._solvers.variable_projection import VariableProjection

_WINDOW = 4
_SLOWEST_FALL = 0.1  # of the gain, from one window to the next
_SETTLED = 0.05  # a sweep's gain over chi²


class BlockDescent:
    """Weighted ALS with Anderson mixing, while it is quick. It never claims convergence."""

    def __init__(self, problem: Multilinear, tol: float, point: State) -> None:
        self.point = point
        self._problem, self._tol = problem, tol
        self._history, self._revivals = [point.chi2], 2 * sum(problem.network.ranks)
        self._forget()

    def _forget(self) -> None:
        self._mixer = Anderson()
        self._metric: Tensor | None = None

    def step(self) -> Status:
        point, negligible = self.point, self.point.negligible(self._tol)
        if not point.chi2 > point.resolution:
            return Status.HAND_OVER
        trial = self._sweep()
        if not trial.chi2 <= point.chi2:
            return Status.HAND_OVER
        if self._revivals and (revived := revive(self._problem, trial, negligible)):
            trial, self._revivals = revived, self._revivals - 1
            self._forget()
        self.point = trial
        self._history.append(trial.chi2)
        is_done = point.chi2 - trial.chi2 <= negligible
        return Status.HAND_OVER if is_done or self._is_crawling() else Status.RUNNING

    def _sweep(self) -> State:
        problem, point, history = self._problem, self.point, self._history
        parts, stiffness = problem.relax(point)
        if len(history) < 2 or history[-2] - history[-1] > _SETTLED * history[-1]:
            self._forget()
        if self._metric is None:
            self._metric, is_first = _flat(stiffness).clamp(min=0).sqrt(), True
        else:
            is_first = False
        image = _flat(problem.scales.normalise(parts))
        mixed = self._mixer.mix(image, (image - _flat(point.parts)) * self._metric)
        if not is_first and mixed.isfinite().all():
            pieces = zip(mixed.split([each.numel() for each in parts]), parts, strict=True)
            trial = problem.evaluate(problem.feasible([a.view(b.shape) for a, b in pieces]), point)
            if trial.chi2 < point.chi2:
                return trial
            del trial
            self._forget()
        return problem.evaluate(parts, point)

    def _is_crawling(self) -> bool:
        if len(self._history) <= 2 * _WINDOW:
            return False
        earliest, middle, latest = self._history[-1 - 2 * _WINDOW :: _WINDOW]
        gain = middle - latest
        return _SLOWEST_FALL * (earliest - middle) < gain < _SETTLED * _WINDOW * latest


class Refinement:
    """Variable projection, whose verdict stands unless a move that it cannot see does better."""

    def __init__(self, problem: Multilinear, tol: float, point: State) -> None:
        self._problem, self._tol, self._shape = problem, tol, SecondOrder(problem)
        self._begin(point)

    def _begin(self, point: State) -> None:
        self.point = point
        self._solver = VariableProjection(self._shape, self._tol, self._shape.point(point))

    def step(self) -> Status:
        status = self._solver.step()
        self.point = self._solver.point.detail.state
        if status is not Status.RUNNING and (better := self._jump()):
            self._begin(better)
            return Status.RUNNING
        return status

    def _jump(self) -> State | None:
        problem, point = self._problem, self.point
        negligible = point.negligible(self._tol)
        if problem.is_bounded and point.chi2 > point.resolution:  # a peak may move, for one
            swept = problem.evaluate(problem.relax(point).parts, point)
            if swept.chi2 < point.chi2 - negligible:
                return swept
        return revive(problem, point, negligible)


def _flat(parts: list[Tensor]) -> Tensor:
    return torch.cat([each.flatten() for each in parts])
