"""The automatic solver: which route an MLPCA problem takes, and from where."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._models.mlpca.closed_form import LONGEST_SHORT_SIDE, closed_form
from mltorch._models.mlpca.gaps import Core, fill_set_aside
from mltorch._models.mlpca.starts import Starts
from mltorch._models.mlpca.together import members_per_batch, started
from mltorch._solvers.alternating import Alternating
from mltorch._solvers.batch.descent import descend
from mltorch._solvers.bilinear import NEARLY_EXACT, Bilinear, Layout
from mltorch._solvers.checkpoint import Journal
from mltorch._solvers.driver import Options, minimise
from mltorch._solvers.outcome import Outcome, Status
from mltorch._solvers.separable import Point
from mltorch._solvers.variable_projection import VariableProjection
from mltorch.noise._profile import is_separable, sample_rows
from mltorch.noise._reach import refuse_overwhelming
from mltorch.noise._survey import Observations
from mltorch_kernels.cells import Cells
from mltorch_kernels.choice import choose
from mltorch_kernels.interface import Backend
from mltorch_kernels.summed import over_all_rows

_SAMPLED_PER_UNKNOWN = 30
_EXACT = 1e3  # chi², in units of its own rounding error


class Guess(NamedTuple):
    """A user's start for one side of the model. It may have fewer vectors than the rank."""

    vectors: Tensor
    offset: Tensor | None
    is_of_rows: bool


class Solved(NamedTuple):
    """Each side's factor and then its offset, with the data divided by their `value_unit`."""

    rows: Tensor
    columns: Tensor
    outcome: Outcome[Any]
    to_chi2: Callable[[Tensor], Tensor]  # from that of the outcome to the user's
    kernels: str


def is_wide(cells: Cells) -> bool:
    """Whether the columns are the side to eliminate."""
    return cells.is_whole and cells.shape[0] < cells.shape[1]


def solve_independent(
    given: Observations, core: Core, layout: Layout, init: str | Guess, options: Options
) -> Solved:
    """The longer side is eliminated, which leaves the solver the fewest parameters."""
    if is_wide(given.cells):
        solved = solve_independent(*_transposed(given, core, layout, init), options)
        return solved._replace(rows=solved.columns, columns=solved.rows)
    kernels = choose(given.cells.n_cells, given.cells.device, given.cells.dtype)
    outcome = search(core, layout, kernels.backend, init, options)
    unknowns = layout.swap(outcome.point.coefficients), outcome.point.parameters
    added = fill_set_aside(given.cells, core, layout, unknowns)
    return Solved(*unknowns, outcome, lambda chi2: given.to_chi2(added + chi2), kernels.name)


def independent_starts(
    given: Observations, core: Core, layout: Layout, init: str | Guess, options: Options
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each start's rows and columns as in `Solved`, from the cells' own sd alone."""
    if is_wide(given.cells):
        return (
            pair[::-1]
            for pair in independent_starts(*_transposed(given, core, layout, init), options)
        )
    backend = choose(given.cells.n_cells, given.cells.device, given.cells.dtype).backend
    points = _in_turn(*_prepare(core, layout, backend, options), init)
    return ((layout.swap(point.coefficients), point.parameters) for point in points)


def _transposed(
    given: Observations, core: Core, layout: Layout, init: str | Guess
) -> tuple[Observations, Core, Layout, str | Guess]:
    init = init if isinstance(init, str) else init._replace(is_of_rows=not init.is_of_rows)
    return given.transpose(), core.transpose(), layout.transpose(), init


def _prepare(
    core: Core, layout: Layout, backend: Backend, options: Options
) -> tuple[Bilinear, Starts]:
    cells = core.observations.cells
    m, n = cells.n_rows, cells.shape[1]
    # Enough rows for every column to be seen many times, but few beside the data.
    wanted = _SAMPLED_PER_UNKNOWN * layout.per_column * m * n // core.n_observed
    sample = sample_rows(cells, max(min(wanted, m // 8), 4 * layout.per_column))
    refuse_overwhelming(core.observations, sample, layout.per_row)
    # Both matrices lie between those of equal weights at the smallest and at the largest value.
    least_curvature = core.observations.sd_spread**-2 if cells.complete else 0.0
    summed = over_all_rows(cells, backend)
    problem = Bilinear(
        cells, summed, layout, sample.column_weight, core.n_observed, least_curvature
    )
    return problem, Starts(sample, layout, backend, options.generator())


def search(
    core: Core, layout: Layout, backend: Backend, init: str | Guess, options: Options
) -> Outcome[Point]:
    """Minimise chi² over the columns' unknowns. The columns should be the shorter side."""
    cells = core.observations.cells
    if cells.shape[1] <= LONGEST_SHORT_SIDE and is_separable(cells):
        parameters, column_weight = closed_form(cells, layout)
        summed = over_all_rows(cells, backend)
        problem = Bilinear(cells, summed, layout, column_weight, core.n_observed)
        point = problem.evaluate(problem.normalise(parameters))
        return Outcome(point, Status.CONVERGED, [point.chi2])

    problem, starts = _prepare(core, layout, backend, options)
    ratio = cells.value_unit / cells.sd_unit
    points: Iterator[Point | Outcome[Point]] = _in_turn(problem, starts, init)
    if (
        options.n_starts > 2
        and cells.is_whole
        and members_per_batch(*cells.shape, layout, cells.device)
    ):
        # The first goes alone, so that more starts can never end worse than one.
        points = chain([next(points)], _as_batch(problem, options, starts.generator))
    stages = [partial(stage, problem, options.tol) for stage in (Alternating, VariableProjection)]
    outcome = minimise(points, stages, options, ratio * ratio, _journal(problem, options, ratio))

    # If noise-free data have a lower rank, a spare component is free to fill the gaps with
    # anything, and has no optimum to converge to. It should be zero.
    point = outcome.point
    is_doubtful = not cells.complete or outcome.status is Status.STALLED
    if is_doubtful and layout.rank > 1 and point.chi2 <= NEARLY_EXACT * point.resolution:
        unkept = replace(options, checkpoint=None)
        lower = search(core, layout._replace(rank=layout.rank - 1), backend, "svd", unkept)
        if lower.status is Status.CONVERGED and lower.point.chi2 <= _EXACT * point.resolution:
            vectors, shift = lower.point.parameters.tensor_split([layout.rank - 1], 1)
            padded = torch.cat((vectors, starts.unsettled()[:, :1], shift), 1)
            point = problem.evaluate(problem.normalise(padded))
            return Outcome(point, Status.CONVERGED, [*lower.history[:-1], point.chi2])
    return outcome


def _journal(problem: Bilinear, options: Options, ratio: float) -> Journal[Point] | None:
    if options.checkpoint is None:
        return None
    like = problem.column_weight[:, None].expand(-1, problem.layout.per_column)
    return Journal(
        options.checkpoint,
        problem.cells.team,
        ratio * ratio,
        [like],
        lambda point: [point.parameters],
        lambda saved: problem.evaluate(problem.normalise(saved[0])),
    )


def _in_turn(problem: Bilinear, starts: Starts, init: str | Guess) -> Iterator[Point]:
    if isinstance(init, Guess):
        yield problem.evaluate(problem.normalise(_follow(problem, init, starts.unsettled())))
    elif init == "svd":
        yield problem.evaluate(problem.normalise(starts.svd()))
    while True:
        yield problem.evaluate(problem.normalise(starts.random()))


def _as_batch(
    problem: Bilinear, options: Options, generator: torch.Generator | None
) -> Iterator[Outcome[Point]]:
    """Each start after the first, taken as far as the batched solver can."""
    cells, layout = problem.cells, problem.layout
    used = problem.column_weight > 0
    w, x = (each[:, used] for each in cells.load(slice(None)))
    w, x = (each[w.any(1)] for each in (w, x))
    step = members_per_batch(*cells.shape, layout, cells.device)
    for first in range(1, options.n_starts, step):
        count = min(step, options.n_starts - first)
        is_random = torch.ones(count, dtype=torch.bool, device=cells.device)
        batch, parameters = started(
            w.expand(count, -1, -1), x.expand(count, -1, -1), layout, is_random, generator
        )
        ends = descend(batch, parameters, options.tol, options.max_iter)
        whole = w.new_zeros(count, len(used), layout.per_column)
        whole[:, used] = ends.parameters
        summaries = (each.tolist() for each in (ends.history, ends.n_iter, ends.converged))
        for own, history, n_iter, converged in zip(whole, *summaries, strict=True):
            point = problem.evaluate(problem.normalise(own.nan_to_num(0, 0, 0)))
            status = Status.CONVERGED if converged else Status.HAND_OVER
            yield Outcome(point, status, [*history[: n_iter - 1], point.chi2])


def _follow(problem: Bilinear, guess: Guess, drawn: Tensor) -> Tensor:
    """Parameters from a guess, with `drawn` standing in for whatever it lacks."""
    layout, cells = problem.layout, problem.cells
    vectors = guess.vectors[:, : layout.rank].to(drawn).nan_to_num(0, 0, 0)
    vectors = (vectors / vectors.abs().amax(0)).nan_to_num(0)
    rank, offset = vectors.shape[1], guess.offset
    if offset is not None:
        offset = offset.to(drawn).nan_to_num(0, 0, 0) / cells.value_unit
    if guess.is_of_rows:  # half a sweep turns it into a guess of the columns
        other = Layout(rank, layout.column_offset, layout.row_offset and offset is not None)
        known = vectors if offset is None else torch.column_stack((vectors, offset))
        sweep = problem.backend.sweep(cells.transpose(), other.basis(known))
        solved = other.swap(sweep.coefficients)
        vectors, offset = solved[:, :rank], solved[:, -1]
    drawn[:, :rank] = vectors
    if layout.column_offset and offset is not None:
        drawn[:, -1] = offset
    return drawn
