"""The one loop that runs every solver: starts, stopping, history and progress."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any, Protocol

import torch
from torch import Tensor

from mltorch._samples import seeded
from mltorch._solvers.checkpoint import Journal, Plan
from mltorch._solvers.outcome import AGREEMENT, Outcome, Progress, State, Status
from mltorch._tensors import whole_number

_QUIET_SECONDS = 2.0
_PATIENCE, _STILL_FOR = 50, 4


@dataclass(frozen=True)
class Options:
    """The settings that every fit takes."""

    n_starts: int
    seed: int | None
    tol: float
    max_iter: int
    progress: bool | None
    checkpoint: Plan | None = None

    def __post_init__(self) -> None:
        whole_number(self.n_starts, "n_starts", 1)
        whole_number(self.max_iter, "max_iter", 1)
        if self.seed is not None:
            whole_number(self.seed, "seed", 0)
        if not (isinstance(self.tol, numbers.Real) and 0 <= self.tol < 1):
            raise ValueError(f"tol is a fraction of chi², from 0 to below 1, not {self.tol!r}.")

    def generator(self) -> torch.Generator | None:
        return seeded(self.seed)


def check_passed_on(settings: Mapping[str, Any], function: str, also: Sequence[str] = ()) -> None:
    """For a function built on fits. With `group`, say, its own work would miss the others' rows."""
    allowed = ["init", "n_starts", "seed", "tol", "max_iter", "progress", *also]
    if others := [name for name in settings if name not in allowed]:
        raise TypeError(
            f"{function} takes no {others[0]}. Of its fits' settings, it passes on "
            f"{', '.join(allowed)}."
        )


def random_normal(
    shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Drawn on the CPU, so that a seed means the same numbers on every device."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


class Solver(Protocol[State]):
    point: State

    def step(self) -> Status:
        """Replace `point` by one that is no worse, or leave it and say why."""


def minimise(
    starts: Iterator[State | Outcome[State]],
    stages: Sequence[Callable[[State], Solver[State]]],
    options: Options,
    chi2_unit: float,
    journal: Journal[State] | None = None,
) -> Outcome[State]:
    """Take each start through the stages in turn, and return the best end.

    A start may be an outcome so far. Unless it has converged, it goes on from there.
    """
    ends: list[float] = []
    best: Outcome[State] | None = None
    if resumed := journal and journal.resumed():
        ends, best = resumed.ends, resumed.best
        best = best and _descend(best, stages, options.max_iter, None, lambda _: None)
        starts = chain([resumed.current], islice(starts, len(ends) + 1, None))
    with journal.keeping() if journal else nullcontext() as note:
        for index in range(len(ends), max(options.n_starts, len(ends) + 1)):
            label = f"start {index + 1}/{options.n_starts}"
            with _progress(options.progress, label, chi2_unit) as show:
                watch = partial(_tell, show, note, ends, best)
                outcome = _descend(next(starts), stages, options.max_iter, best, watch)
            ends = [*ends, outcome.point.chi2]
            if best is None or _merit(outcome, options.tol) < _merit(best, options.tol):
                best = outcome
    assert best is not None
    return replace(best, ends=tuple(ends))


def _tell(
    show: Callable[[float], None],
    note: Callable[[Progress[State]], None] | None,
    ends: list[float],
    best: Outcome[State] | None,
    current: Outcome[State],
) -> None:
    show(current.point.chi2)
    if note:
        note(Progress(ends, best, replace(current, history=list(current.history))))


def _merit(outcome: Outcome[State], tol: float) -> float:
    """Of two ends that `tol` cannot tell apart, the converged one is the answer."""
    chi2 = outcome.point.chi2 * (1 + tol * (outcome.status is not Status.CONVERGED))
    return math.inf if math.isnan(chi2) else chi2


def _descend(
    start: State | Outcome[State],
    stages: Sequence[Callable[[State], Solver[State]]],
    max_iter: int,
    rival: Outcome[State] | None,
    watch: Callable[[Outcome[State]], None],
) -> Outcome[State]:
    if isinstance(start, Outcome) and start.status is Status.CONVERGED:
        return start
    point, history = (
        (start.point, start.history) if isinstance(start, Outcome) else (start, [start.chi2])
    )
    if _is_outrun(history, rival):
        return Outcome(point, Status.OUT_OF_STEPS, history)
    for stage in stages:
        solver, status = stage(point), Status.RUNNING
        while status is Status.RUNNING:
            if len(history) >= max_iter or _is_outrun(history, rival):
                return Outcome(point, Status.OUT_OF_STEPS, history)
            status = solver.step()
            point = solver.point
            history.append(point.chi2)
            watch(Outcome(point, status, history))
        if status is not Status.HAND_OVER:
            break
    return Outcome(point, status, history)


def _is_outrun(history: list[float], rival: Outcome[State] | None) -> bool:
    """Whether a descent rests at a minimum that is already proved, or creeps along far above it."""
    if rival is None or rival.status is not Status.CONVERGED or len(history) < _STILL_FOR:
        return False
    excess = history[-1] - rival.point.chi2
    if excess >= 0 and history[-_STILL_FOR] <= rival.point.chi2 * (1 + AGREEMENT):
        return True
    return len(history) > 2 * _PATIENCE and excess > 100 * (history[-1 - _PATIENCE] - history[-1])


@contextmanager
def _progress(
    wanted: bool | None, label: str, chi2_unit: float
) -> Iterator[Callable[[float], None]]:
    """A bar if wanted. By default, only on a terminal and once the fit has proved long."""
    if not (wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda chi2: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else _QUIET_SECONDS
    with tqdm(desc=label, initial=1, delay=delay, leave=bool(wanted)) as bar:

        def report(chi2: float) -> None:
            bar.set_postfix_str(f"chi2={chi2 * chi2_unit:.10g}", refresh=False)
            bar.update()

        yield report
