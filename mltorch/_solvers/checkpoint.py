"""A search's progress on disk.

It holds only the parameters that all rows share, so one process writes it, and any number can go on
from it. The names here are part of the saved format.
"""

from __future__ import annotations

import math
import numbers
import os
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch._objective.problem import Problem
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status, agrees
from mltorch._utils.atomic import write_files
from mltorch._utils.format import packed, unpacked

_LOSS_SLACK = 0.05
_NAMES = ("ends", "history", "parameters", "best_history", "best_parameters", "chi2_unit")


@dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """What `mltorch.load` finds in the file. To use it, call the fit again."""

    problem: str
    _tensors: dict[str, Tensor]

    @staticmethod
    def decoded(tree: Any, tensors: dict[str, Tensor]) -> Checkpoint | None:
        if "checkpoint" not in tree:
            return None
        return Checkpoint(tree["checkpoint"], {name: tensors[name] for name in _NAMES})

    @property
    def start(self) -> int:
        """The one under way, counting from 1."""
        return len(self._tensors["ends"]) + 1

    @property
    def n_iter(self) -> int:
        return len(self._tensors["history"])

    @property
    def chi2(self) -> float:
        return float(self._tensors["history"][-1] * self._tensors["chi2_unit"])

    def __repr__(self) -> str:
        return (
            f"Checkpoint({self.problem}, start={self.start}, n_iter={self.n_iter}, "
            f"chi2={self.chi2:.7g})"
        )


@dataclass(frozen=True)
class Plan:
    """Where and how often to write, and what the fit is in words."""

    path: Path
    seconds: float
    problem: str

    @staticmethod
    def checked(path: Any, seconds: Any, problem: str) -> Plan:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        if not (isinstance(seconds, numbers.Real) and float(seconds) >= 0):
            raise ValueError(f"checkpoint_every is in seconds, from 0 up, not {seconds!r}.")
        return Plan(Path(path), float(seconds), problem)

    def earlier(self) -> Checkpoint | None:
        """Anything else at the path is refused, so that it is not written over."""
        if not self.path.exists():
            return None
        found = unpacked(self.path, Checkpoint.decoded)
        if found is None or found.problem != self.problem:
            raise self.mismatch("a saved model" if found is None else found.problem)
        return found

    def mismatch(self, what: str) -> ValueError:
        return ValueError(
            f"{self.path} is no checkpoint of this fit, {self.problem}: it holds {what}. Give "
            "another path, or delete it to start afresh."
        )


class Progress(NamedTuple):
    """Of a search that takes one start at a time."""

    ends: list[float]  # of the starts before the current one
    best: Solution | None  # of those
    current: Solution


class Journal:
    def __init__(self, plan: Plan, problem: Problem, chi2_unit: float) -> None:
        self.plan, self.problem, self.chi2_unit = plan, problem, chi2_unit
        self.team = problem.objective.cells.team

    def resumed(self) -> Progress | None:
        earlier = None if self.team.place else self.plan.earlier()
        if not self.team.count(earlier is not None):
            return None
        like, saved = torch.empty(0, dtype=torch.float64, device="cpu"), {}
        for name in _NAMES:
            found = self.team.broadcast_any(
                None if earlier is None else earlier._tensors[name], like
            )
            assert found is not None
            saved[name] = found
        current = self._solution(saved["parameters"], saved["history"])
        ends = saved["ends"].tolist()
        best = self._solution(saved["best_parameters"], saved["best_history"]) if ends else None
        return Progress(ends, best, current)

    def _solution(self, flat: Tensor, history: Tensor) -> Solution:
        """Convergence is proved anew. chi² shows whether the data are still the same."""
        model = self.problem.model
        sizes = list(map(math.prod, model.shapes))
        if len(flat) != sum(sizes):
            raise self.plan.mismatch("one made with another memory_limit, group or noise")
        pairs = zip(flat.to(model.weights).split(sizes), model.shapes, strict=True)
        point = self.problem.at(model.stack([each.view(1, *shape) for each, shape in pairs]))
        # Under a loss the rows were solved only roughly, and may now find another minimum.
        slack = point.resolution + (_LOSS_SLACK * point.chi2 if self.problem.has_loss else 0)
        if not (
            agrees(float(history[-1]), point.chi2, point.resolution)
            or abs(float(history[-1]) - point.chi2) <= slack
        ):
            raise self.plan.mismatch("one of other data or errors")
        stopped = Solution(self.problem, point, [Status.HAND_OVER], [history.tolist()], [()])
        return stopped.restarted(point)

    @contextmanager
    def keeping(self) -> Iterator[Callable[[Progress], None]]:
        """The first progress is written at once, and the last however the search ends."""
        unwritten: list[Progress] = []
        due = -math.inf

        def note(progress: Progress) -> None:
            nonlocal due
            if self.team.place or not math.isfinite(progress.current.history[0][-1]):
                return
            unwritten[:] = [progress]
            if time.monotonic() >= due:
                self._write(progress)
                due, unwritten[:] = time.monotonic() + self.plan.seconds, []

        try:
            yield note
        finally:
            for progress in unwritten:
                self._write(progress)

    def _write(self, progress: Progress) -> None:
        def as_saved(numbers: Any) -> Tensor:
            return torch.as_tensor(numbers, dtype=torch.float64, device="cpu")

        tensors = {"ends": as_saved(progress.ends), "chi2_unit": as_saved(self.chi2_unit)}
        for prefix, solution in (
            ("", progress.current),
            ("best_", progress.best or progress.current),
        ):
            factors = self.problem.model.split(solution.point.parameters)
            flat = torch.cat([each.flatten() for each in factors])
            tensors[f"{prefix}parameters"] = as_saved(flat.cpu())
            tensors[f"{prefix}history"] = as_saved(solution.history[0])
        path, content = self.plan.path, packed({"checkpoint": self.plan.problem}, tensors)
        write_files(path.parent, {path.name: content})


def in_words(setting: Any) -> str:
    """The same in any process, and for any way of writing the same numbers."""
    if isinstance(setting, Tensor | np.ndarray | np.generic):
        numbers = setting.tolist()
        is_long = np.size(numbers) > 16
        return (
            f"array {zlib.crc32(in_words(numbers).encode()):08x}" if is_long else in_words(numbers)
        )
    if isinstance(setting, Mapping):
        pairs = sorted(f"{key}: {in_words(each)}" for key, each in setting.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(setting, list | tuple | set):
        items = list(map(in_words, setting))
        return f"({', '.join(sorted(items) if isinstance(setting, set) else items)})"
    return str(setting)
