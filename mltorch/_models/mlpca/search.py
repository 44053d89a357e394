"""MLPCA under independent errors: which route a problem takes, and from where."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._data.cleaning import cleaned
from mltorch._data.scaling import is_separable, sample_rows
from mltorch._data.validation import Observations
from mltorch._data.weight_range import refuse_overwhelming
from mltorch._models.bilinear import Bilinear, Layout
from mltorch._models.mlpca.closed_form import LONGEST_SHORT_SIDE, closed_form
from mltorch._models.mlpca.gaps import Core, fill_set_aside
from mltorch._models.mlpca.starts import Guess, Starts
from mltorch._objective.choice import kernels_for, objective_of, solving
from mltorch._objective.problem import Problem
from mltorch._solvers.automatic import best_end
from mltorch._solvers.multistart import first_then
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._utils.settings import note_route, settings
from mltorch_kernels.cells import Cells, Stacked

_SAMPLED_PER_UNKNOWN = 30
_EXACT = 1e3  # chi², in units of its own rounding error


class Unknowns(NamedTuple):
    """Each member's factor and then offset for each side, with the data over their `value_unit`."""

    rows: Tensor
    columns: Tensor
    solution: Solution
    to_chi2: Callable[[Tensor], Tensor]  # from that of the solution to the user's
    kernels: str


def is_wide(cells: Cells) -> bool:
    """Whether the columns are the side to eliminate."""
    return cells.is_whole and cells.shape[0] < cells.shape[1]


def solve_independent(
    given: Observations, core: Core, layout: Layout, init: str | Guess, options: Options
) -> Unknowns:
    """The longer side is eliminated, which leaves the solver the fewest parameters."""
    if is_wide(given.cells) and layout.pinned is None:
        found = solve_independent(*_transposed(given, core, layout, init), options)
        return found._replace(rows=found.columns, columns=found.rows)
    with solving(given.cells):
        solution = _search(core, layout, init, options)
    rows, columns = layout.swap(solution.point.coefficients), solution.point.parameters
    added: Tensor | float = 0.0
    if core.set_aside:
        rows, columns = rows.clone(), columns.clone()
        added = fill_set_aside(given.cells, core, layout, (rows[0], columns[0]))
    name = kernels_for(given.cells).name
    return Unknowns(rows, columns, solution, lambda chi2: given.to_chi2(added + chi2), name)


def independent_starts(
    given: Observations, core: Core, layout: Layout, init: str | Guess, options: Options
) -> Callable[[int], tuple[Tensor, Tensor]]:
    """So many more starts' rows and columns as in `Unknowns`, from the cells' own sd alone."""
    if is_wide(given.cells):
        turned = independent_starts(*_transposed(given, core, layout, init), options)
        return lambda count: turned(count)[::-1]
    starts = _starts(*_prepare(core, layout, options), init)

    def unknowns(count: int) -> tuple[Tensor, Tensor]:
        point = starts(count).point
        return layout.swap(point.coefficients), point.parameters

    return unknowns


def _transposed(
    given: Observations, core: Core, layout: Layout, init: str | Guess
) -> tuple[Observations, Core, Layout, str | Guess]:
    init = init if isinstance(init, str) else init._replace(is_of_rows=not init.is_of_rows)
    return given.transpose(), core.transpose(), layout.transpose(), init


def _prepare(core: Core, layout: Layout, options: Options) -> tuple[Problem, Starts]:
    cells = core.observations.cells
    m, n = cells.n_rows, cells.shape[1]
    # Enough rows for every column to be seen many times, but few beside the data.
    wanted = _SAMPLED_PER_UNKNOWN * layout.per_column * m * n // core.n_observed
    sample = sample_rows(cells, max(min(wanted, m // 8), 4 * layout.per_column))
    refuse_overwhelming(core.observations, sample, layout.per_row)
    sample = cleaned(cells, sample, layout.per_row + layout.column_offset)
    model = Bilinear(layout, sample.column_weight)
    problem = Problem(model, objective_of(cells), core.n_observed, core.observations.weight_ratio)
    return problem, Starts(sample, layout, kernels_for(cells).backend, options.generator())


def _starts(problem: Problem, starts: Starts, init: str | Guess) -> Callable[[int], Solution]:
    def at(parameters: Tensor) -> Solution:
        batch = problem.repeated(len(parameters))
        return Solution.at(batch, batch.at(parameters))

    def first() -> Solution:
        return at(starts.following(init, problem) if isinstance(init, Guess) else starts.svd())

    return first_then(None if init == "random" else first, lambda count: at(starts.random(count)))


def _has_one_minimum(cells: Cells) -> bool:
    """Whether there is a closed form, for every member if this is a batch."""
    if not (isinstance(cells, Stacked) and cells.complete):
        return is_separable(cells)
    sd = cells.fetch(slice(None))[1]
    ratios = sd / sd[:, :1] / (sd[:, :, :1] / sd[:, :1, :1])
    return bool(((ratios - 1).abs() <= 16 * torch.finfo(sd.dtype).eps).all())


def _search(core: Core, layout: Layout, init: str | Guess, options: Options) -> Solution:
    """Minimise chi² over the columns' unknowns. The columns should be the shorter side."""
    cells, is_batch = core.observations.cells, core.observations.is_batch
    if not is_batch and cells.shape[1] <= LONGEST_SHORT_SIDE and is_separable(cells):
        note_route("closed form")
        parameters, column_weight = closed_form(cells, layout)
        problem = Problem(Bilinear(layout, column_weight), objective_of(cells), core.n_observed)
        return Solution.at(problem, problem.at(parameters[None]), Status.CONVERGED)

    problem, starts = _prepare(core, layout, options)
    if options.searches and _has_one_minimum(cells):
        options = replace(options, n_starts=1)
    solution = best_end(problem, _starts(problem, starts, init), options)

    # If noise-free data have a lower rank, a spare component is free to fill the gaps with
    # anything, and has no optimum to converge to. It should be zero.
    chi2, resolution = solution.point.chi2[0], solution.point.resolution[0]
    is_doubtful = not is_batch and (not cells.complete or solution.status[0] is Status.STALLED)
    if is_doubtful and layout.rank > 1 and chi2 <= settings().nearly_exact * resolution:
        unkept = replace(options, n_starts=options.count, checkpoint=None)
        lower = _search(core, layout._replace(rank=layout.rank - 1), "svd", unkept)
        if lower.status[0] is Status.CONVERGED and lower.point.chi2[0] <= _EXACT * resolution:
            vectors, shift = lower.point.parameters.tensor_split([layout.rank - 1], 2)
            point = problem.at(torch.cat((vectors, starts.unsettled()[..., :1], shift), 2))
            return replace(lower.restarted(point), problem=problem, status=lower.status, ends=None)
    return solution
