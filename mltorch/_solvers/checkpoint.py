"""A search's progress on disk.

It holds only the parameters that all rows share, so one process writes it, and any number can go on
from it. The names here are part of the saved format.
"""

from __future__ import annotations

import math
import numbers
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic

import torch
from torch import Tensor

from mltorch._atomic import write_files
from mltorch._format import packed, unpacked
from mltorch._solvers.outcome import Outcome, Progress, State, Status, agrees
from mltorch_kernels.team import Team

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


@dataclass
class Journal(Generic[State]):
    plan: Plan
    team: Team
    chi2_unit: float
    like: Sequence[Tensor]  # the parameters
    parameters_of: Callable[[State], Sequence[Tensor]]
    evaluate: Callable[[list[Tensor]], State]

    def resumed(self) -> Progress[State] | None:
        earlier = None if self.team.place else self.plan.earlier()
        if not self.team.count(earlier is not None):
            return None
        like, saved = torch.empty(0, dtype=torch.float64, device="cpu"), {}
        for name in _NAMES:
            found = self.team.announce(None if earlier is None else earlier._tensors[name], like)
            assert found is not None
            saved[name] = found
        current = self._outcome(saved["parameters"], saved["history"])
        ends = saved["ends"].tolist()
        best = self._outcome(saved["best_parameters"], saved["best_history"]) if ends else None
        return Progress(ends, best, current)

    def _outcome(self, flat: Tensor, history: Tensor) -> Outcome[State]:
        """Convergence is proved anew. chi² shows whether the data are still the same."""
        sizes = [each.numel() for each in self.like]
        if len(flat) != sum(sizes):
            raise self.plan.mismatch("one made with another memory_limit, group or noise")
        pairs = zip(flat.split(sizes), self.like, strict=True)
        point = self.evaluate([each.view(like.shape).to(like) for each, like in pairs])
        if not agrees(float(history[-1]), point):
            raise self.plan.mismatch("one of other data or errors")
        return Outcome(point, Status.HAND_OVER, [*history[:-1].tolist(), point.chi2])

    @contextmanager
    def keeping(self) -> Iterator[Callable[[Progress[State]], None]]:
        """The first progress is written at once, and the last however the search ends."""
        unwritten: list[Progress[State]] = []
        due = -math.inf

        def note(progress: Progress[State]) -> None:
            nonlocal due
            if self.team.place or not math.isfinite(progress.current.point.chi2):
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

    def _write(self, progress: Progress[State]) -> None:
        def as_saved(numbers: Any) -> Tensor:
            return torch.as_tensor(numbers, dtype=torch.float64, device="cpu")

        tensors = {"ends": as_saved(progress.ends), "chi2_unit": as_saved(self.chi2_unit)}
        for prefix, outcome in ("", progress.current), ("best_", progress.best or progress.current):
            flat = torch.cat([each.flatten() for each in self.parameters_of(outcome.point)])
            tensors[f"{prefix}parameters"] = as_saved(flat.cpu())
            tensors[f"{prefix}history"] = as_saved(outcome.history)
        path, content = self.plan.path, packed({"checkpoint": self.plan.problem}, tensors)
        write_files(path.parent, {path.name: content})
