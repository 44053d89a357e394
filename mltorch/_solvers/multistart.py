"""From several starts to the best end, with progress and checkpoints."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mltorch._objective.correlated import is_written_out
from mltorch._objective.problem import Problem
from mltorch._solvers.als import ALS
from mltorch._solvers.checkpoint import Journal, Progress
from mltorch._solvers.driver import STRIDE, Rivals, Stage, minimise
from mltorch._solvers.levenberg_marquardt import LevenbergMarquardt
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._utils.settings import note_route, settings
from mltorch_kernels.dispatch import compiled_forms
from mltorch_kernels.host import Array

# So many further starts for every set of data. Member k is a start for set ``k % sets``.
Starts = Callable[[int], Solution]
Item = TypeVar("Item")


def first_then(
    first: Callable[[], Item] | None, others: Callable[[int], Item]
) -> Callable[[int], Item]:
    """Starts, of which the first is special."""
    unused = [] if first is None else [first]
    return lambda count: unused.pop()() if unused else others(count)


def default_stages(problem: Problem) -> list[Stage]:
    limits, model, objective = settings(), problem.model, problem.objective
    settling = ALS(limits.matrix_patience, accelerated=False, enough=limits.settled)
    if objective.correlation is None and model.is_matrix and model.is_free:
        if problem.has_loss:  # its weights change as the fit settles, so the blocks are made twice
            early = ALS(limits.complete_patience, preconditioned=True, enough=limits.reweighted)
            return [settling, early, replace(early, enough=0.0), LevenbergMarquardt()]
        # With gaps, Gauss-Newton steps from early on find a lower minimum, and sooner.
        patience = limits.complete_patience if objective.cells.complete else limits.matrix_patience
        return [settling, ALS(patience, preconditioned=True), LevenbergMarquardt()]
    if problem.has_cheap_sweeps:
        return [ALS(limits.cheap_patience), LevenbergMarquardt()]
    # Then a second-order step costs little more than one of ALS.
    is_cheap = objective.correlation is not None and is_written_out(model, objective.cells)
    is_cheap &= model.n_parameters <= limits.largest_direct_factor
    return [ALS(limits.general_patience, enough=limits.settled * is_cheap), LevenbergMarquardt()]


def members_per_batch(problem: Problem, with_hessians: bool = True) -> int:
    """As many as keep the largest array within the limit."""
    limits, cells, size = settings(), problem.objective.cells, problem.model.n_parameters
    (m, n), q = (cells.n_rows, cells.shape[1]), problem.model.width
    with_hessians &= math.isfinite(problem.hessian_cost)
    numbers = max((m + n) * q * q, size * size if with_hessians else size)
    if problem.objective.correlation is not None:
        numbers = max(numbers, m * n * max(q, min(n, size) // 4))
    elif compiled_forms() is None:
        numbers = max(numbers, m * n)
    most = limits.batch_numbers if cells.device.type == "cpu" else limits.device_batch_numbers
    return max(1, most // numbers) if cells.is_whole else 1


def chi2_unit(problem: Problem) -> float:
    cells = problem.objective.cells
    return (cells.value_unit / cells.sd_unit) * (cells.value_unit / cells.sd_unit)


def best_of(problem: Problem, starts: Starts, options: Options) -> Solution:
    """The best end for each set of data."""
    cells, unit = problem.objective.cells, chi2_unit(problem)
    journal = Journal(options.checkpoint, problem, unit) if options.checkpoint else None
    # A checkpoint holds one start at a time.
    at_once = 1 if journal else max(1, members_per_batch(problem) // cells.n_sources)
    resumed = journal.resumed() if journal else None
    return search(starts, default_stages(problem), options, unit, at_once, journal, resumed)


def search(
    starts: Starts,
    stages: Sequence[Stage],
    options: Options,
    unit: float,
    at_once: int = 1,
    journal: Journal | None = None,
    resumed: Progress | None = None,
) -> Solution:
    """The first start goes alone, so that more starts can never end worse than one."""
    ends: list[Array] = []  # for each start, the last chi² for each set of data
    proved: list[Array] = []
    best, current = None, None
    if resumed:
        ends, current = [np.array([each]) for each in resumed.ends], resumed.current
        best = resumed.best and minimise(resumed.best, stages, options.tol, options.max_iter)
        proved = [np.zeros(1, bool)] * len(ends)  # a checkpoint does not say
        for _ in range(len(ends) + 1 if options.count > len(ends) + 1 else 0):
            starts(1)  # so that the later ones are those of an unbroken run

    with journal.keeping() if journal else nullcontext() as note:
        while current or len(ends) < options.count:
            count = min(at_once, options.count - len(ends)) if best and not current else 1
            note_route(f"{count} starts together" if count > 1 else "one start")
            # No name is left to hold the start's normal equations through the later stages.
            pending, current, rivals = [current or starts(count)], None, None
            if best:
                rivals = Rivals(np.where(best.has(Status.CONVERGED), best.point.chi2, math.inf))
            with progress_bar(
                options.progress, f"start {len(ends) + count}/{options.count}", unit
            ) as show:
                watch = watcher(show, note, ends, best)
                limits, stride = (options.tol, options.max_iter), 1 if journal else STRIDE
                end = minimise(pending.pop(), stages, *limits, rivals, watch, stride)
            ends += list(end.start_chi2.reshape(count, -1))
            proved += list(end.is_proved.reshape(count, -1))
            best = better(best, end, options.tol) if best else end
    assert best is not None
    return replace(best, ends=np.stack(ends, 1), proved=np.stack(proved, 1))


def better(best: Solution, others: Solution, tol: float) -> Solution:
    """Of two ends that `tol` cannot tell apart, the converged one is the answer."""
    merits = [each.point.chi2 * (1 + tol * ~each.has(Status.CONVERGED)) for each in (best, others)]
    table = np.concatenate(merits).reshape(-1, len(best))
    chosen = np.where(np.isnan(table), math.inf, table).argmin(0)
    if not chosen.any():
        return best
    return Solution.joined(best.problem, [best, others], chosen * len(best) + np.arange(len(best)))


def watcher(
    show: Callable[[list[float]], None],
    note: Callable[[Progress], None] | None,
    ends: list[Array],
    best: Solution | None,
) -> Callable[[Any, list[float]], None]:
    """What `minimise` tells of a start that follows those with these `ends`."""
    return partial(_report, show, note, list(ends), best)


def _report(
    show: Callable[[list[float]], None],
    note: Callable[[Progress], None] | None,
    ends: list[Array],
    best: Solution | None,
    point: Any,
    history: list[float],
) -> None:
    show(history)
    if note:
        current = Solution(None, point, [Status.RUNNING], [list(history)], [()])
        note(Progress([float(each[0]) for each in ends], best, current))


@contextmanager
def progress_bar(
    wanted: bool | None, label: str, unit: float
) -> Iterator[Callable[[list[float]], None]]:
    """A bar if wanted. By default, only on a terminal and once the fit has proved long."""
    if not (wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda history: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else settings().quiet_seconds
    with tqdm(desc=label, initial=1, delay=delay, leave=bool(wanted)) as bar:

        def report(history: list[float]) -> None:
            bar.set_postfix_str(f"chi2={history[-1] * unit:.10g}", refresh=False)
            bar.update(len(history) - bar.n)

        yield report
