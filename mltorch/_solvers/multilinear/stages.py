"""The two solvers that a multiway fit passes through."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.anderson import Anderson
from mltorch._solvers.multilinear.coupled import Coupled
from mltorch._solvers.multilinear.coupled_order import CoupledSecondOrder
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.multilinear.revival import has_idle, revive
from mltorch._solvers.multilinear.second_order import SecondOrder
from mltorch._solvers.outcome import Status
from mltorch._solvers.variable_projection import VariableProjection
from mltorch_kernels.host import Number, read_ahead
from mltorch_kernels.small import apply, inverse_factor

_WINDOW = 12
_SLOWEST_FALL = 0.2  # of the gain, from one window to the next
_BRISK = 0.02  # a window's gain over chi², above which no fall is asked for
_SETTLED = 0.02  # a sweep's gain over chi², below which cheap second-order steps are quicker
_NEAR = 1e-3  # a sweep's gain over chi², below which Newton steps beat exploring ones


class _Leap(NamedTuple):
    state: State
    plain: list[Tensor] | None  # the parts after the sweep alone, if it leapt beyond them
    image: Tensor  # those, normalised and flat


class BlockDescent:
    """Accelerated weighted ALS, for as long as it is quick. It never claims convergence.

    Anderson mixing finishes fast, but in a swamp it turns back towards the saddle that the sweeps
    are leaving. Whenever it would, momentum takes its place.
    """

    def __init__(self, problem: Multilinear, tol: float, point: State) -> None:
        self.point = point
        self._problem, self._tol = problem, tol
        self._history, self._revivals = [point.chi2], 2 * sum(problem.network.ranks)
        self._last_image: Tensor | None = None
        self._leaps: Iterator[tuple[_Leap, list[float]]] | None = None
        self._forget()

    def _forget(self) -> None:
        self._mixer = Anderson()
        self._metric: Tensor | None = None

    def step(self) -> Status:
        point, negligible = self.point, self.point.negligible(self._tol)
        if not point.chi2 > point.resolution:
            return Status.HAND_OVER
        trial, may_be_idle = self._sweep()
        if not trial.chi2 <= point.chi2:
            return Status.HAND_OVER
        if may_be_idle and self._revivals and (revived := revive(self._problem, trial, negligible)):
            trial, self._revivals, self._last_image = revived, self._revivals - 1, None
            self._leaps = None
            self._forget()
        self.point = trial
        self._history.append(trial.chi2)
        enough = trial.negligible(_SETTLED) if self._problem.has_cheap_hessian else negligible
        is_done = point.chi2 - trial.chi2 <= enough
        return Status.HAND_OVER if is_done or self._is_crawling() else Status.RUNNING

    def _sweep(self) -> tuple[State, bool]:
        problem, point = self._problem, self.point
        if self._leaps is None:
            self._leaps = read_ahead(self._leaping(point, self._last_image), problem.cells.device)
        (trial, plain, self._last_image), numbers = next(self._leaps)
        trial.chi2, trial.resolution, is_onward, is_idle = numbers
        if plain is None or trial.chi2 < point.chi2:
            return trial, bool(is_idle)
        self._leaps, trial.columns = None, None
        if is_onward:
            self._forget()
        return problem.evaluate(plain, point), True

    def _leaping(
        self, point: State, last: Tensor | None
    ) -> Iterator[tuple[_Leap, tuple[Number, ...]]]:
        """Sweeps that take each leap for a success."""
        problem = self._problem
        while True:
            parts, stiffness = problem.relax(point)
            if self._metric is None:
                self._metric = _flat(stiffness).clamp(min=0).sqrt()
            image = _flat(problem.scales.normalise(parts))
            mixed = self._mixer.mix(image, (image - _flat(point.parts)) * self._metric)
            is_onward: Number = 0.0
            target = parts
            if last is not None:
                momentum = image - last
                is_onward = ((mixed - image) * self._metric) @ (momentum * self._metric) > 0
                leap = mixed.where(is_onward, image + momentum).split([a.numel() for a in parts])
                target = problem.feasible(
                    [new.view(old.shape) for new, old in zip(leap, parts, strict=True)]
                )
            point = problem.attempt(target, point)
            numbers = point.chi2, point.resolution, is_onward, has_idle(problem, point)
            yield _Leap(point, None if last is None else parts, image), numbers
            last = image

    def _is_crawling(self) -> bool:
        if len(self._history) <= 2 * _WINDOW:
            return False
        earliest, middle, latest = self._history[-1 - 2 * _WINDOW :: _WINDOW]
        return _SLOWEST_FALL * (earliest - middle) < middle - latest < _BRISK * latest


class Refinement:
    """Variable projection, whose verdict stands unless a move that it cannot see does better."""

    def __init__(self, problem: Multilinear, tol: float, point: State) -> None:
        self._problem, self._tol = problem, tol
        self._shape = second_order(problem)
        self._begin(point)

    def _begin(self, point: State) -> None:
        self.point = point
        start = self._shape.point(point)
        slope = self._shape.gauge(start).adjoint(start.descent)
        is_near = (
            float(apply(inverse_factor(start.gram), slope).square().sum()) < _NEAR * start.chi2
        )
        self._solver = VariableProjection(self._shape, self._tol, start, is_near)

    def step(self) -> Status:
        status = self._solver.step()
        self.point = self._solver.point.detail.state
        if status is not Status.RUNNING and (better := self._jump()):
            self._begin(better)
            return Status.RUNNING
        is_exact = status is Status.STALLED and self._problem.fits_exactly(self.point)
        return Status.CONVERGED if is_exact else status

    def _jump(self) -> State | None:
        problem, point = self._problem, self.point
        negligible = point.negligible(self._tol)
        if problem.is_bounded and point.chi2 > point.resolution:  # a peak may move, for one
            swept = problem.evaluate(problem.relax(point).parts, point)
            if swept.chi2 < point.chi2 - negligible:
                return swept
        return revive(problem, point, negligible)


def second_order(problem: Multilinear) -> SecondOrder:
    return (CoupledSecondOrder if isinstance(problem, Coupled) else SecondOrder)(problem)


def _flat(parts: list[Tensor]) -> Tensor:
    return torch.cat([each.flatten() for each in parts])
