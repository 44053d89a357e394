"""MLPCA under correlated errors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._models.mlpca.gaps import find_core
from mltorch._models.mlpca.search import Solved, solve_independent
from mltorch._models.multiway.model import Model
from mltorch._models.multiway.search import search_from
from mltorch._solvers.bilinear import Layout
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.driver import Options
from mltorch.noise._independent import Independent
from mltorch.noise._separable import along
from mltorch.noise._survey import Observations
from mltorch.noise._whitened import whitened
from mltorch_kernels.cells import Index, Pair


def can_whiten(given: Observations, layout: Layout) -> bool:
    """A row offset is taken out beforehand, which needs all rows at hand."""
    return given.cells.is_whole or not layout.row_offset


def solve_whitened(
    given: Observations, roots: list[Tensor], layout: Layout, options: Options
) -> Solved:
    """Whitening both sides keeps the rank, and turns an offset's vector of ones into another."""
    if not given.cells.is_whole:
        rest = whitened(given, roots)
        solved = solve_independent(rest, find_core(rest, layout), layout, "svd", options)
        columns = given.cells.team.leaders(along(roots[1], solved.columns, 0, "L"))
        ratio = rest.cells.value_unit / given.cells.value_unit
        columns[:, layout.rank :] *= ratio
        return solved._replace(rows=solved.rows * ratio, columns=columns)
    x = given.cells.load(slice(None))[1]
    white = along(roots[0], along(roots[1], x, 1, "L⁻¹"), 0, "L⁻¹")
    offsets: list[list[Tensor]] = [[], []]  # the rows' and the columns'
    for axis, is_wanted in enumerate((layout.column_offset, layout.row_offset)):
        if is_wanted:
            ones = along(roots[axis], x.new_ones(x.shape[axis]), 0, "L⁻¹")
            ones, length = ones / ones.abs().max(), ones.abs().max()
            levels = white.movedim(axis, -1) @ ones / (ones @ ones)
            white.movedim(axis, -1).addr_(levels, ones, alpha=-1)
            offsets[1 - axis].append(levels / length)
    plain, rest = Layout(layout.rank, False, False), Independent(1.0)._observe(white)
    solved = solve_independent(rest, find_core(rest, plain), plain, "svd", options)
    factors = solved.rows * rest.cells.value_unit, solved.columns
    rows, columns = (
        along(root, torch.column_stack((factor, *offset)), 0, "L")
        for root, factor, offset in zip(roots, factors, offsets, strict=True)
    )
    unit = given.cells.value_unit
    return solved._replace(
        rows=rows, columns=columns, to_chi2=lambda chi2: solved.to_chi2(chi2) * unit * unit
    )


def solve_coupled(
    given: Observations, layout: Layout, starts: Iterator[tuple[Tensor, Tensor]], options: Options
) -> Solved:
    """As a sum of outer products, in which an offset's partner is known to be all ones.

    `starts` are the rows' and columns' unknowns, as in `Solved`.
    """
    cells, rank, unit = given.cells, layout.rank, given.cells.value_unit
    first = next(starts)
    # A large offset would swamp the equations, so only what the first start's lacks is fitted.
    levels = [each[:, rank:] for each in first]

    def less_levels(rows: Index, values: Tensor, sd: Tensor) -> Pair:
        return values - unit * (levels[0][rows].sum(1)[:, None] + levels[1].sum(1)), sd

    def models() -> Iterator[Model]:
        for start in chain([first], starts):
            rows, columns = (
                each - pad(level, (rank, 0)) for each, level in zip(start, levels, strict=True)
            )
            columns[:, rank:] *= unit
            yield as_outer_products(rows * unit, columns, layout)

    constraints, width = known_ones(*first, layout), layout.per_row + layout.column_offset
    centred = given._replace(cells=cells.mapped(less_levels))
    found = search_from(centred, [width] * 2, constraints, models(), options)
    rows, columns = found.model.factors
    rows = rows[:, : layout.per_row] / unit
    columns = torch.cat((columns[:, :rank], columns[:, layout.per_row :] / unit), 1)
    rows, columns = (
        each + pad(level, (rank, 0)) for each, level in zip((rows, columns), levels, strict=True)
    )
    return Solved(rows, columns, found.outcome, given.to_chi2, "torch")


def as_outer_products(rows: Tensor, columns: Tensor, layout: Layout, partner: float = 1.0) -> Model:
    """The components, then the rows' offset, then the columns'."""
    ones = columns.new_full((len(columns), int(layout.row_offset)), partner)
    columns = torch.cat((columns[:, : layout.rank], ones, columns[:, layout.rank :]), 1)
    return Model([pad(rows, (0, int(layout.column_offset)), value=partner), columns])


def known_ones(rows: Tensor, columns: Tensor, layout: Layout) -> list[Constraint]:
    blank = torch.full_like(rows[:1], math.nan), torch.full_like(columns, math.nan)
    known = as_outer_products(*blank, layout).factors
    return [Constraint(known=None if each.isnan().all() else each) for each in known]
