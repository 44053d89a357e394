"""The one loop that runs every solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status, is_outrun
from mltorch._utils.settings import note_route
from mltorch_kernels.host import Array

STRIDE = 50  # iterations; enough to spread the cost of a call into compiled code


class Solver(Protocol):
    """One stage at work on a batch."""

    problem: Any
    point: Any

    @property
    def status(self) -> list[Status]: ...

    def step(self, most: int) -> list[list[float]]:
        """Take up to `most` iterations, and return each member's chi² after those that it kept."""

    def keep(self, members: Array) -> None:
        """Let the others leave the batch."""


class Stage(Protocol):
    @property
    def name(self) -> str: ...

    def begin(self, problem: Any, point: Any, tol: float) -> Solver: ...


class Rivals:
    """The lowest minimum proved so far for each set of data, of which members are starts."""

    def __init__(self, proved: Array) -> None:
        self._proved = proved.tolist()

    def outrun(self, member: int, history: list[float]) -> bool:
        return is_outrun(history, self._proved[member % len(self._proved)])

    def note(self, member: int, chi2: float) -> None:
        source = member % len(self._proved)
        self._proved[source] = min(self._proved[source], chi2)


def minimise(
    start: Solution,
    stages: Sequence[Stage],
    tol: float,
    max_iter: int,
    rivals: Rivals | None = None,
    watch: Callable[[Any, list[float]], None] | None = None,
    stride: int = STRIDE,
) -> Solution:
    """Take each member through the stages in turn, for as long as it is handed over.

    After at most `stride` iterations, `watch` gets the point and the first member's history.
    """
    for stage in stages:
        is_due = start.has(Status.HAND_OVER)
        if not is_due.any():
            break
        note_route(stage.name)
        due, others = is_due.nonzero()[0], (~is_due).nonzero()[0]
        parts, places = _run(stage, start.take(due), due, tol, max_iter, rivals, watch, stride)
        if len(others):
            parts, places = [*parts, start.take(others)], [*places, others]
        start = Solution.joined(start.problem, parts, np.concatenate(places).argsort())
    return start


def _run(
    stage: Stage,
    start: Solution,
    places: Array,
    tol: float,
    max_iter: int,
    rivals: Rivals | None,
    watch: Callable[[Any, list[float]], None] | None,
    stride: int,
) -> tuple[list[Solution], list[Array]]:
    """The members in the order in which they finish, and their places."""
    histories = [list(each) for each in start.history]
    routes = [(*each, stage.name) for each in start.route]
    solver, parts, taken = stage.begin(start.problem, start.point, tol), [], []
    while True:
        statuses = list(solver.status)
        for k, (place, history) in enumerate(zip(places.tolist(), histories, strict=True)):
            if rivals and statuses[k] is Status.CONVERGED:
                rivals.note(place, history[-1])
            is_cut = len(history) >= max_iter or (rivals and rivals.outrun(place, history))
            if is_cut and statuses[k] in (Status.RUNNING, Status.HAND_OVER):
                statuses[k] = Status.OUT_OF_STEPS
        going = [k for k, each in enumerate(statuses) if each is Status.RUNNING]
        if len(going) < len(statuses):
            done = [k for k, each in enumerate(statuses) if each is not Status.RUNNING]
            point = solver.point.take(np.array(done)) if going else solver.point
            lists: Any = ([each[k] for k in done] for each in (statuses, histories, routes))
            parts.append(Solution(None, point, *lists))
            taken.append(places[done])
            if not going:
                return parts, taken
            solver.keep(np.array(going))
            places, histories, routes = (
                places[going],
                [histories[k] for k in going],
                [routes[k] for k in going],
            )

        steps = solver.step(min(stride, max_iter - max(map(len, histories))))
        for history, values in zip(histories, steps, strict=True):
            for chi2 in values:  # a step may be kept although rounding makes it look higher
                history.append(chi2 if math.isnan(history[-1]) else min(chi2, history[-1]))
        if watch and steps[0]:
            watch(solver.point, histories[0])
