"""``n_starts="auto"``: one start, and a search for a lower minimum unless there can be none."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from mltorch._objective.problem import Problem
from mltorch._solvers.checkpoint import Journal, Progress
from mltorch._solvers.doubt import may_be_local
from mltorch._solvers.driver import STRIDE, Rivals, minimise
from mltorch._solvers.multistart import (
    Starts,
    best_of,
    better,
    chi2_unit,
    default_stages,
    progress_bar,
    search,
    watcher,
)
from mltorch._solvers.options import Options
from mltorch._solvers.race import Prepare, nearest_start, race
from mltorch._solvers.sampled import needs_sample, sampled_race
from mltorch._solvers.solution import Solution, padded
from mltorch._solvers.stopping import Status, agrees
from mltorch._utils.settings import settings
from mltorch_kernels.host import Array


def best_end(
    problem: Problem, starts: Starts, options: Options, prepare: Prepare = nearest_start
) -> Solution:
    """For each set of data, by a search or from the number of starts that `options` gives."""
    if not options.searches:
        return best_of(problem, starts, options)
    stages, unit = default_stages(problem), chi2_unit(problem)
    journal = Journal(options.checkpoint, problem, unit) if options.checkpoint else None
    # A checkpoint holds the first start and then the search's winner. The search is run again.
    resumed, pending = journal.resumed() if journal else None, None
    if resumed and resumed.best:
        first = minimise(resumed.best, stages, options.tol, options.max_iter)
        pending = resumed.current
    else:
        first = search(starts, stages, replace(options, n_starts=1), unit, 1, journal, resumed)
    first = replace(first, problem=problem, ends=None, proved=None)
    is_doubtful = may_be_local(first, options)
    if not (is_doubtful.any() or pending):
        return first

    with (
        journal.keeping() if journal else nullcontext() as note,
        progress_bar(options.progress, "search", unit) as bar,
    ):
        shown: list[float] = []

        def show(chi2: float) -> None:
            shown.append(chi2)
            bar(shown)

        def finished(start: Solution) -> Solution:
            if (
                pending
                and not start.point.chi2[0] * (1 + settings().agreement) < pending.point.chi2[0]
            ):
                start = pending
            ends = [first.point.chi2]
            if note and start.point.chi2[0] != ends[0][0]:
                note(Progress([float(ends[0][0])], first, start))
            proved = np.where(first.has(Status.CONVERGED), first.point.chi2, math.inf)
            watch = watcher(lambda history: show(history[-1]), note, ends, first)
            limits, stride = (options.tol, options.max_iter), 1 if journal else STRIDE
            return minimise(start, stages, *limits, Rivals(proved), watch, stride)

        if needs_sample(problem):
            return _from_sample(first, prepare, options, show, finished)
        return _from_race(first, is_doubtful.nonzero()[0], prepare, options, show, finished)


def _from_race(
    first: Solution,
    sets: Array,
    prepare: Prepare,
    options: Options,
    show: Callable[[float], None],
    finished: Callable[[Solution], Solution],
) -> Solution:
    found = race(first.take(sets), prepare, options, show) if len(sets) else []
    winners: list[Solution] = []
    order = np.arange(len(first))
    for k, minima in zip(sets, found, strict=True):
        if (winner := minima.best.solution) and minima.best is not minima.ends[0]:
            is_cut = winner.status[0] is Status.OUT_OF_STEPS
            order[k] = len(first) + len(winners)
            winners.append(winner.restarted(winner.point) if is_cut else winner)
    last = finished(Solution.joined(first.problem, [first, *winners], order))

    ends, is_proved = first.point.chi2[:, None].tolist(), first.is_proved.tolist()
    for k, minima in zip(sets, found, strict=True):
        ends[k] = [each.chi2 for each in minima.ends]
        is_proved[k] = [each.is_proved for each in minima.ends]
        place = minima.ends.index(minima.best)
        ends[k][place], is_proved[k][place] = last.history[k][-1], bool(last.is_proved[k, 0])
    return replace(last, ends=padded(ends), proved=padded(is_proved) == 1)


def _from_sample(
    first: Solution,
    prepare: Prepare,
    options: Options,
    show: Callable[[float], None],
    finished: Callable[[Solution], Solution],
) -> Solution:
    """A start that led to neither the first's minimum nor the winner's has no chi² on all rows."""
    start, places = sampled_race(first, prepare, options, show)
    last = finished(start or first)
    ends = np.array([first.history[0][-1], last.history[0][-1], math.inf])[places]
    is_proved = np.array([first.is_proved[0, 0], last.is_proved[0, 0], False])[places]
    is_same = agrees(last.point.chi2, first.point.chi2, first.point.resolution)[0]
    best = first if is_same and first.is_proved[0, 0] else better(first, last, options.tol)
    return replace(best, ends=ends[None], proved=is_proved[None])
