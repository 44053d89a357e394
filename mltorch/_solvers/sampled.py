"""A search on a sample of the rows, for data on which each start would take long."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mltorch._data.scaling import sampled_rows
from mltorch._objective.choice import sample_objective
from mltorch._objective.problem import Problem
from mltorch._solvers.als import ALS
from mltorch._solvers.doubt import leaves_only_noise
from mltorch._solvers.driver import minimise
from mltorch._solvers.multistart import default_stages
from mltorch._solvers.options import Options
from mltorch._solvers.race import Prepare, forecast_of, lightened, nearest_start, race
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._utils.settings import note_route, settings
from mltorch_kernels.cells import Stacked
from mltorch_kernels.host import Array


def rows_wanted(problem: Problem) -> int:
    limits, cells, model = settings().search, problem.objective.cells, problem.model
    observed = limits.sampled_per_parameter * model.n_parameters * cells.n_rows / problem.n_observed
    return math.ceil(max(limits.sampled_cells / cells.shape[1], observed, 4 * model.n_coefficients))


def needs_sample(problem: Problem) -> bool:
    cells = problem.objective.cells
    if isinstance(cells, Stacked):
        return False
    if problem.objective.correlation is not None:
        return not cells.is_whole or cells.n_cells > settings().search.small_cells
    return not cells.is_whole or cells.n_rows > 2 * rows_wanted(problem)


def _on_sample(problem: Problem) -> Problem:
    """The same on every process. Errors count as independent."""
    cells, model = problem.objective.cells, problem.model
    wanted = rows_wanted(problem)
    rows = sampled_rows(cells, wanted if cells.n_rows > 2 * wanted else cells.n_rows)[0]
    n_observed = int((sample := cells.picked(rows)).load(slice(None))[0].count_nonzero())
    sample = replace(sample, complete=n_observed == sample.n_cells)
    if model.rows.known is not None and len(model.rows.known) not in (1, sample.n_rows):
        model = model.relaxed()
    objective = sample_objective(problem.objective, sample)
    return replace(problem, model=model, objective=objective, n_observed=n_observed)


def _finalists(
    first: Solution,
    sample: Problem,
    prepare: Prepare,
    options: Options,
    show: Callable[[float], None],
) -> tuple[Tensor | None, Tensor]:
    """The parameters of the sample's best minima, and which of them each start reached, or -1.

    Minimum 0 is where the `first` leads on the sample.
    """
    limits, like = settings().search, first.point.parameters
    moved = nearest_start(sample, like)
    if leaves_only_noise(replace(moved, status=first.status))[0]:
        return None, like.new_zeros(1)
    stages, most = default_stages(sample), min(limits.brief, options.max_iter)
    moved = minimise(moved, stages, options.tol, most)
    # Its chi² is not the user's.
    (found,) = race(moved, prepare, options, lambda _: show(float(first.point.chi2[0])))
    own = found.ends[0]
    ahead = [
        end
        for end in found.leaders[: limits.polished]
        if end.solution
        and not found.agree(end.chi2, own.chi2)
        and (end.chi2 < own.chi2 or first.status[0] is not Status.CONVERGED)
    ]
    marks = [own, *ahead]
    places = like.new_tensor(
        [
            next((k for k, mark in enumerate(marks) if found.agree(end.chi2, mark.chi2)), -1)
            for end in found.ends
        ]
    )
    parameters = [end.solution.point.parameters for end in ahead if end.solution]
    return torch.cat([moved.point.parameters, *parameters]), places


def sampled_race(
    first: Solution, prepare: Prepare, options: Options, show: Callable[[float], None]
) -> tuple[Solution | None, Array]:
    """A start on all rows that may beat the `first`, and where each start on the sample went.

    That is 0 for the first's minimum, 1 for the new start's, and 2 for any other.
    """
    note_route("sample of rows")
    problem, limits, like = first.problem, settings().search, first.point.parameters
    sample, team = _on_sample(problem), problem.objective.cells.team
    candidates = places = None
    if not team.place:
        candidates, places = _finalists(first, sample, prepare, options, show)
    candidates, places = (team.broadcast_any(each, like) for each in (candidates, places))
    assert places is not None
    marked = np.array(places.tolist())
    if candidates is None:
        return None, np.where(marked == 0, 0, 2)

    # Close minima may come in another order on all rows, which a few sweeps show.
    brief = min(limits.screening_steps, options.max_iter)
    stage = ALS(settings().general_patience, enough=limits.at_rest)
    ends = [
        lightened(minimise(nearest_start(problem, each), [stage], options.tol, brief))
        for each in candidates.split(1)
    ]
    chi2, is_sound = first.point.chi2[0], first.status[0] is Status.CONVERGED
    # Minimum 0 mostly leads back to the first, but the sample may have shown it a way out.
    hopes = [ends[0].history[0][-1] < chi2 * (1 - limits.alike)]
    hopes += [
        forecast_of(end.history[0]) <= chi2 * (1 + limits.near) or not is_sound for end in ends[1:]
    ]
    if not any(hopes):
        return None, np.where(marked == 0, 0, 2)
    chosen = min(np.flatnonzero(hopes), key=lambda k: ends[k].history[0][-1])
    went = np.select([marked == chosen, marked == 0], [1, 0], 2)
    went[0] = 0
    return ends[chosen].restarted(ends[chosen].point), went
