"""The automatic solver: which route an MLPCA problem takes, and from where."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._models.mlpca import starts
from mltorch._models.mlpca.closed_form import LONGEST_SHORT_SIDE, closed_form
from mltorch._models.mlpca.gaps import Core
from mltorch._solvers.alternating import Alternating
from mltorch._solvers.bilinear import Bilinear, Layout
from mltorch._solvers.driver import Options, Outcome, Status, minimise
from mltorch._solvers.separable import Point
from mltorch._solvers.variable_projection import VariableProjection
from mltorch.noise._profile import is_separable, sample_rows
from mltorch_kernels.interface import Backend

_SAMPLED_PER_UNKNOWN = 30


class Guess(NamedTuple):
    """A user's start for one side of the model. It may have fewer vectors than the rank."""

    vectors: Tensor
    offset: Tensor | None
    is_of_rows: bool


def search(
    core: Core, layout: Layout, backend: Backend, init: str | Guess, options: Options
) -> Outcome[Point]:
    """Minimise chi² over the columns' unknowns. The columns should be the shorter side."""
    cells, (m, n) = core.cells, core.cells.shape
    if n <= LONGEST_SHORT_SIDE and is_separable(cells):
        parameters, column_weight = closed_form(cells, layout)
        problem = Bilinear(cells, backend, layout, column_weight, core.n_observed)
        point = problem.evaluate(problem.normalise(parameters))
        return Outcome(point, Status.CONVERGED, [point.chi2])

    # Enough rows for every column to be seen many times, but few beside the data.
    wanted = _SAMPLED_PER_UNKNOWN * layout.per_column * m * n // core.n_observed
    sample = sample_rows(cells, max(min(wanted, m // 8), 4 * layout.per_column))
    problem = Bilinear(cells, backend, layout, sample.column_weight, core.n_observed)
    first = starts.robust_svd(sample, layout)
    del sample
    ratio = cells.value_unit / cells.sd_unit
    return minimise(
        _starts(problem, first, init, options.generator()),
        [partial(stage, problem, options.tol) for stage in (Alternating, VariableProjection)],
        options,
        ratio * ratio,
    )


def _starts(
    problem: Bilinear, first: Tensor, init: str | Guess, generator: torch.Generator | None
) -> Iterator[Point]:
    at_random = partial(starts.at_random, first, problem.column_weight, problem.layout.rank)
    if isinstance(init, Guess):
        chosen = [_follow(problem, init, at_random(generator))]
    else:
        chosen = [first] if init == "svd" else []
    for parameters in itertools.chain(chosen, map(at_random, itertools.repeat(generator))):
        yield problem.evaluate(problem.normalise(parameters))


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
