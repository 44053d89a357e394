"""Iterative majorisation (Bro, Sidiropoulos and Smilde 2002), with Anderson mixing.

With W the precision and β its largest eigenvalue, chi² lies below β times the squared distance
from the target ``M + W (X - M) / β``, plus a constant, and touches that bound at M. So a
least-squares fit to the target cannot raise chi².
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch._solvers.stopping import Status, negligible
from mltorch_kernels.acceleration import Mixer
from mltorch_kernels.cells import Pair
from mltorch_kernels.host import Array

# Anderson mixing keeps as many steps as fit in so many numbers, and in float32 past so many cells.
# Four steps cost four times the data, and need a fifth more inner fits than twenty; measured.
_DEEPEST, _SHALLOWEST, _MIXER_NUMBERS, _MOST_IN_FULL = 20, 4, 2**22, 2**17
_PATIENCE = 100
_ROUNDINGS = 16  # what an inner fit may lose
_UNSEEN = 1e-3  # the margin for what cannot be bounded: gaps, and an inner fit that stops early


class Trial(NamedTuple):
    """The least-squares fit to a target. It holds no array of the data's size for long."""

    fitted: Callable[[], Tensor]
    state: Any  # the inner fit's own
    eps: float  # of the dtype that it works in
    onward: list[Tensor]  # the next target and the change to it, until the mixer takes them
    change: float  # its sum of squares
    chi2: Array  # (1,), as for a batch of one
    resolution: Array

    @staticmethod
    def joined(trials: Sequence[Trial]) -> _Choice:
        return _Choice(trials, np.concatenate([each.chi2 for each in trials]))


class _Choice(NamedTuple):
    """An inner fit's state cannot be batched, so trials are joined only to take one."""

    trials: Sequence[Trial]
    chi2: Array

    def take(self, members: Array) -> Trial:
        return self.trials[int(members.item())]


class Weights(NamedTuple):
    """The precision W."""

    weigh: Callable[[slice, Tensor], Pair]  # of some rows' residual: W times it, and chi²
    blocks: Sequence[slice]  # rows that W treats apart
    energy: float  # roughly the chi² of a model of zero
    least: float  # bounds on its eigenvalues over the observed cells
    most: float


@dataclass(frozen=True)
class Majorised:
    x: Tensor  # zero in the gaps
    weights: Weights
    has_gaps: bool
    # From a target and a state: the fitted values, and the start of a `Trial`.
    inner: Callable[[Tensor, Any], tuple[Tensor, Callable[[], Tensor], Any, float]]
    is_warm: bool  # whether `inner` depends on the state

    def evaluate(self, target: Tensor, state: Any) -> Trial:
        """The `target` is overwritten with the next one."""
        fitted, again, state, eps = self.inner(target, state)
        x, weights = self.x, self.weights
        sums: list[Tensor] = []
        change = torch.empty_like(x, dtype=None if x.numel() <= _MOST_IN_FULL else torch.float32)
        for rows in weights.blocks:
            weighted, chi2 = weights.weigh(rows, scratch := x[rows] - (own := fitted[rows]))
            sums += chi2, _squares(torch.mul(weighted, own, out=scratch))
            image = torch.add(own, weighted, alpha=1 / weights.most, out=weighted)
            change[rows] = torch.sub(image, target[rows], out=scratch)
            target[rows] = image
            sums.append(_squares(scratch))
        total, slope, size = torch.stack(sums).view(-1, 3).sum(0).tolist()
        unit, own_eps = _ROUNDINGS * eps, torch.finfo(x.dtype).eps
        resolution = unit**2 * weights.energy + 2 * unit * slope**0.5 + 4 * own_eps * total
        numbers = np.array([[total], [resolution]])
        return Trial(again, state, eps, [target, change], size, *numbers)


def _squares(values: Tensor) -> Tensor:
    return (flat := values.reshape(-1)) @ flat


class Majorisation:
    """A stage, each of whose iterations is one inner fit. Its point is the best so far.

    A step gains little when the weights are wide, however far off the optimum is, so the gain is
    not the test. The change s from a target to the next bounds the gradient, and with it what is
    left to gain: at most ``β² |s|²`` over the least weight.
    """

    name = "majorisation"

    def begin(self, problem: Majorised, point: Trial, tol: float) -> _Running:
        return _Running(problem, point, tol)


class _Running:
    def __init__(self, problem: Majorised, point: Trial, tol: float) -> None:
        self.point = self._current = point
        self.problem, self._tol, self.status = problem, max(tol, 8 * point.eps), [Status.RUNNING]
        size = problem.x.numel()
        depth = min(max(_MIXER_NUMBERS // size, _SHALLOWEST), _DEEPEST)
        self._mixer = Mixer(point.onward.pop(0), point.onward.pop(), depth)
        self._least_bound, self._idle = math.inf, 0

    def step(self, most: int) -> list[list[float]]:
        self.status = [self._step()]
        return [self.point.chi2.tolist()]

    def keep(self, members: Array) -> None:
        """There is only one."""

    def _step(self) -> Status:
        current = self._current
        trial = self.problem.evaluate(self._mixer.mixed(), current.state)
        if not trial.chi2 <= self.point.chi2 + self.point.resolution:
            if self._mixer.is_plain:  # only an inexact inner fit can fail at a plain step
                return self._verdict(self._bound(current, trial), Status.STALLED)
            self._mixer.restart()
            return Status.RUNNING

        bound = self._bound(trial, current)
        is_progress = bound < self._least_bound or trial.chi2 < self.point.chi2 - trial.resolution
        self._least_bound = min(self._least_bound, bound)
        self._idle = 0 if is_progress else self._idle + 1
        self._current, self.point = trial, trial if trial.chi2 <= self.point.chi2 else self.point
        self._mixer.add(trial.onward.pop(0), trial.onward.pop())
        return self._verdict(bound, Status.STALLED if self._idle > _PATIENCE else Status.RUNNING)

    def _bound(self, trial: Trial, neighbour: Trial) -> float:
        """On the reduction that is still to come."""
        problem, size = self.problem, trial.change
        if problem.is_warm:  # the inner fit may still be on its way to a target that stands still
            size = max(size, float(trial.fitted().dist(neighbour.fitted())) ** 2)
        margin = _UNSEEN if problem.has_gaps or problem.is_warm else 1
        return size * problem.weights.most**2 / problem.weights.least / margin

    def _verdict(self, bound: float, otherwise: Status) -> Status:
        chi2, resolution = self.point.chi2[0], self.point.resolution[0]
        is_converged = min(bound, chi2) <= negligible(chi2, resolution, self._tol)
        return Status.CONVERGED if is_converged else otherwise
