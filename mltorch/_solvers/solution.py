"""Where a batch of members stands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from mltorch._solvers.linearisation import Linearisation
from mltorch._solvers.quadratic import Quadratic
from mltorch._solvers.stopping import Status, agrees
from mltorch_kernels.host import Array


def padded(rows: Sequence[Any]) -> Array:
    """As a table, with NaN after the end of each short row."""
    table = np.full((len(rows), max(map(len, rows))), math.nan)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


@dataclass(frozen=True, eq=False)
class Solution:
    """`problem` and `point` are a `Problem` and a `Point`, except in MILES, which has its own."""

    problem: Any
    point: Any
    status: list[Status]
    history: list[list[float]]  # chi² after each iteration
    route: list[tuple[str, ...]]  # the stages that each member passed through
    # (members, starts), if there were several: the last chi² of each, padded with NaN, and whether
    # it was proved to be a minimum.
    ends: Array | None = None
    proved: Array | None = None

    @staticmethod
    def at(problem: Any, point: Any, status: Status = Status.HAND_OVER) -> Solution:
        count, history = len(point.chi2), [[each] for each in point.chi2.tolist()]
        return Solution(problem, point, [status] * count, history, [()] * count)

    def __len__(self) -> int:
        return len(self.status)

    def has(self, status: Status) -> Array:
        return np.array([each is status for each in self.status])

    @property
    def start_chi2(self) -> Array:
        return np.array([each[-1:] for each in self.history]) if self.ends is None else self.ends

    @property
    def is_proved(self) -> Array:
        """Shaped like `start_chi2`."""
        if self.ends is None:
            return self.has(Status.CONVERGED)[:, None]
        return np.zeros(self.ends.shape, bool) if self.proved is None else self.proved

    @property
    def other_minima(self) -> Array:
        """The chi² of the distinct minima above the best, in rising order and padded with NaN."""
        if self.ends is None or self.ends.shape[1] == 1:
            return np.empty((len(self), 0))
        ends = np.sort(np.where(self.is_proved, self.ends, math.nan), 1)
        chi2, resolution = self.point.chi2[:, None], self.point.resolution[:, None]
        below = np.maximum(np.c_[chi2, ends[:, :-1]], chi2)
        is_new = (ends > below) & ~agrees(ends, below, resolution)
        return padded([own[mask] for own, mask in zip(ends, is_new, strict=True)])

    @property
    def n_agreed(self) -> Array:
        """How many starts ended at the chi² of the best."""
        ends, chi2 = self.start_chi2, self.point.chi2[:, None]
        reached = (ends < chi2) | agrees(ends, chi2, self.point.resolution[:, None])
        return np.maximum(reached.sum(1), 1)

    def take(self, members: Array) -> Solution:
        if np.array_equal(members, np.arange(len(self))):
            return self
        lists: list[Any] = [
            [each[k] for k in members] for each in (self.status, self.history, self.route)
        ]
        lists += [None if each is None else each[members] for each in (self.ends, self.proved)]
        return Solution(self.problem.take(members), self.point.take(members), *lists)

    def member(self, k: int) -> Solution:
        """Without its problem, to be `joined` with others later."""
        point = self.point.take(np.array([k]))
        return Solution(None, point, [self.status[k]], [self.history[k]], [self.route[k]])

    @staticmethod
    def joined(problem: Any, parts: Sequence[Solution], order: Array) -> Solution:
        """Member k is ``order[k]`` of all the parts' members in a row. `problem` is theirs."""
        point = (
            parts[0].point if len(parts) == 1 else parts[0].point.joined([a.point for a in parts])
        )
        if not np.array_equal(order, np.arange(len(point.chi2))):
            point = point.take(order)
        lists: Any = []
        for name in "status", "history", "route":
            items = [item for part in parts for item in getattr(part, name)]
            lists.append([items[k] for k in order])
        return Solution(problem, point, *lists)

    def restarted(self, point: Any) -> Solution:
        """To go on from `point`, which takes the place of the last iteration."""
        history = [
            [*old[:-1], new] for old, new in zip(self.history, point.chi2.tolist(), strict=True)
        ]
        return replace(self, point=point, history=history, status=[Status.HAND_OVER] * len(self))

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.problem, self.point)

    def solve_hessian(self, vector: Tensor, tolerance: float = 1e-18) -> Tensor | None:
        """``H⁻¹ vector``, with H half the Hessian of chi² in the parameters, gauge removed.

        The rows are eliminated from H, and active constraints stay active. `tolerance` is for the
        squared residual. None if `vector` points along a direction in which chi² is flat.
        """
        return Quadratic(self.linearisation, False).solve_exactly(vector, tolerance)
