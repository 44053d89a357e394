"""MLPCA under correlated errors."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._constraints.constraint import Constraint
from mltorch._data.validation import Observations
from mltorch._models.bilinear import Layout
from mltorch._models.factorisation import Factorisation
from mltorch._models.mlpca.gaps import Core, find_core
from mltorch._models.mlpca.latent import solve_latent
from mltorch._models.mlpca.search import Unknowns, independent_starts, solve_independent
from mltorch._models.mlpca.starts import Guess
from mltorch._models.multiway.search import search_from
from mltorch._objective.choice import solving
from mltorch._solvers.multistart import first_then
from mltorch._solvers.options import Options
from mltorch._utils.settings import note_route
from mltorch.noise._independent import Independent
from mltorch.noise._separable import along
from mltorch.noise._whitened import whitened
from mltorch_kernels.cells import Index, Pair


def solve_correlated(
    given: Observations, core: Core, layout: Layout, init: str | Guess, options: Options
) -> Unknowns:
    assert given.precision is not None
    # A row offset is taken out beforehand, which needs all rows at hand.
    can_whiten = not given.is_batch and (given.cells.is_whole or not layout.row_offset)
    if can_whiten and (roots := given.precision.separable_roots()):
        note_route("whitened")
        return _solve_whitened(given, roots, layout, options)
    if (solved := solve_latent(given, core, layout, init, options)) is not None:
        return solved
    with solving(given.cells):
        starts = independent_starts(given, core, layout, init, options)
        return _solve_coupled(given, layout, starts, options)


def _solve_whitened(
    given: Observations, roots: list[Tensor], layout: Layout, options: Options
) -> Unknowns:
    """Whitening both sides keeps the rank, and turns an offset's vector of ones into another."""
    if not given.cells.is_whole:
        rest = whitened(given, roots)
        solved = solve_independent(rest, find_core(rest, layout), layout, "svd", options)
        columns = given.cells.team.broadcast(along(roots[1], solved.columns, 1, "L"))
        ratio = rest.cells.value_unit / given.cells.value_unit
        columns[..., layout.rank :] *= ratio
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
    factors = solved.rows[0] * rest.cells.value_unit, solved.columns[0]
    rows, columns = (
        along(root, torch.column_stack((factor, *offset)), 0, "L")[None]
        for root, factor, offset in zip(roots, factors, offsets, strict=True)
    )
    unit = given.cells.value_unit
    return solved._replace(
        rows=rows, columns=columns, to_chi2=lambda chi2: solved.to_chi2(chi2) * unit * unit
    )


def _solve_coupled(
    given: Observations, layout: Layout, starts: Callable[[int], Pair], options: Options
) -> Unknowns:
    """As a sum of outer products, in which an offset's partner is known to be all ones."""
    cells, rank, unit = given.cells, layout.rank, given.cells.value_unit
    first = starts(1)
    # A large offset would swamp the equations, so only what the first start's lacks is fitted.
    levels = [each[..., rank:] for each in first]

    def less_levels(rows: Index, values: Tensor, sd: Tensor) -> Pair:
        both = levels[0][:, rows].sum(2, keepdim=True) + levels[1].sum(2)[:, None]
        return values - unit * both.view(values.shape), sd

    def as_model(start: Pair) -> Factorisation:
        rows, columns = (
            each - pad(level, (rank, 0)).repeat(len(each) // len(level), 1, 1)
            for each, level in zip(start, levels, strict=True)
        )
        columns[..., rank:] *= unit
        return as_outer_products(rows * unit, columns, layout)

    models = first_then(lambda: as_model(first), lambda count: as_model(starts(count)))
    constraints, width = (
        known_ones(first[0][0], first[1][0], layout),
        layout.per_row + layout.column_offset,
    )
    centred = given._replace(cells=cells.mapped(less_levels))
    found = search_from(centred, [width] * 2, constraints, models, options)
    rows, columns = (each.view(-1, *each.shape[-2:]) for each in found.model.factors)
    rows = rows[..., : layout.per_row] / unit
    columns = torch.cat((columns[..., :rank], columns[..., layout.per_row :] / unit), 2)
    rows, columns = (
        each + pad(level, (rank, 0)) for each, level in zip((rows, columns), levels, strict=True)
    )
    return Unknowns(rows, columns, found.solution, given.to_chi2, "torch")


def as_outer_products(
    rows: Tensor, columns: Tensor, layout: Layout, partner: float = 1.0
) -> Factorisation:
    """The components, then the rows' offset, then the columns'."""
    ones = columns.new_full((*columns.shape[:-1], int(layout.row_offset)), partner)
    columns = torch.cat((columns[..., : layout.rank], ones, columns[..., layout.rank :]), -1)
    return Factorisation([pad(rows, (0, int(layout.column_offset)), value=partner), columns])


def known_ones(rows: Tensor, columns: Tensor, layout: Layout) -> list[Constraint]:
    blank = torch.full_like(rows[:1], math.nan), torch.full_like(columns, math.nan)
    known = as_outer_products(*blank, layout).factors
    return [Constraint(known=None if each.isnan().all() else each) for each in known]
