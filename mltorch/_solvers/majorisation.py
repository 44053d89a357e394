"""Iterative majorisation (Bro, Sidiropoulos and Smilde 2002), with Anderson mixing.

With W the precision and β its largest eigenvalue, chi² lies below β times the squared distance
from the target ``M + W (X - M) / β``, plus a constant, and touches that bound at M. So a
least-squares fit to the target cannot raise chi².
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.anderson import Anderson
from mltorch._solvers.outcome import Status

_DEEPEST, _SHALLOWEST, _MIXER_NUMBERS = 20, 4, 2**24
_PATIENCE = 100
_ROUNDINGS = 16  # what an inner fit may lose
_UNSEEN = 1e-3  # the margin for what cannot be bounded: gaps, and an inner fit that stops early


class Trial(NamedTuple):
    """A target and the least-squares fit to it."""

    target: Tensor
    fitted: Tensor
    state: Any  # the inner fit's own
    eps: float  # of the dtype that it works in
    next_target: Tensor
    chi2: float
    resolution: float


class Weights(NamedTuple):
    """The precision W."""

    weigh: Callable[[Tensor], tuple[Tensor, Tensor]]  # W times a residual, and the terms of chi²
    diagonal: Tensor  # roughly
    least: float  # bounds on its eigenvalues over the observed cells
    most: float


@dataclass(frozen=True)
class Majorised:
    x: Tensor  # zero in the gaps
    weights: Weights
    has_gaps: bool
    inner: Callable[[Tensor, Any], tuple[Tensor, Any, float]]  # the start of a `Trial`
    is_warm: bool  # whether `inner` depends on the state

    def evaluate(self, target: Tensor, state: Any) -> Trial:
        fitted, state, eps = self.inner(target, state)
        pull, terms = self.weights.weigh(self.x - fitted)
        chi2 = float(terms.sum())
        unit = _ROUNDINGS * eps
        rounding = unit**2 * float((self.weights.diagonal * fitted * fitted).sum())
        resolution = (
            rounding
            + 2 * unit * float((pull * fitted).norm())
            + 4 * torch.finfo(pull.dtype).eps * chi2
        )
        next_target = torch.add(fitted, pull, alpha=1 / self.weights.most)
        return Trial(target, fitted, state, eps, next_target, chi2, resolution)


class Majorisation:
    """Each step is one inner fit. `point` is the best so far, so the history never rises.

    A step gains little when the weights are wide, however far off the optimum is, so the gain is
    not the test. The change s from a target to the next bounds the gradient, and with it what is
    left to gain: at most ``β² |s|²`` over the least weight.
    """

    def __init__(self, problem: Majorised, tol: float, point: Trial) -> None:
        self.point = self._current = point
        self._problem, self._tol = problem, max(tol, 8 * point.eps)
        self._depth = min(max(_MIXER_NUMBERS // point.target.numel() // 4, _SHALLOWEST), _DEEPEST)
        self._mixer, self._least_promise, self._idle = Anderson(self._depth), math.inf, 0
        self._plan = self._mixer.mix(point.next_target, point.next_target - point.target)

    def step(self) -> Status:
        current = self._current
        trial = self._problem.evaluate(self._plan, current.state)
        if not trial.chi2 <= self.point.chi2 + self.point.resolution:
            if self._plan is current.next_target:  # only an inexact inner fit can fail at this
                return self._verdict(self._promise(current, trial), Status.STALLED)
            self._mixer, self._plan = Anderson(self._depth), current.next_target
            self._mixer.mix(current.next_target, current.next_target - current.target)
            return Status.RUNNING
        promise = self._promise(trial, current)
        is_progress = (
            promise < self._least_promise or trial.chi2 < self.point.chi2 - trial.resolution
        )
        self._least_promise = min(self._least_promise, promise)
        self._idle = 0 if is_progress else self._idle + 1
        self._current, self.point = trial, min(trial, self.point, key=lambda each: each.chi2)
        self._plan = self._mixer.mix(trial.next_target, trial.next_target - trial.target)
        return self._verdict(promise, Status.STALLED if self._idle > _PATIENCE else Status.RUNNING)

    def _promise(self, trial: Trial, neighbour: Trial) -> float:
        problem = self._problem
        size = float(trial.next_target.dist(trial.target)) ** 2
        if problem.is_warm:  # the inner fit may still be on its way to a target that stands still
            size = max(size, float(trial.fitted.dist(neighbour.fitted)) ** 2)
        margin = _UNSEEN if problem.has_gaps or problem.is_warm else 1
        return size * problem.weights.most**2 / problem.weights.least / margin

    def _verdict(self, promise: float, otherwise: Status) -> Status:
        chi2, resolution = self.point.chi2, self.point.resolution
        return (
            Status.CONVERGED if min(promise, chi2) <= self._tol * chi2 + resolution else otherwise
        )
