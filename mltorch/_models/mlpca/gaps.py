"""Rows and columns with too few observations.

One with fewer observations than unknowns can be fitted exactly whatever the rest of the model is,
so it says nothing about the rest. It is set aside for the fit and filled in afterwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._data.sampling import random_normal
from mltorch._data.validation import Observations
from mltorch._models.bilinear import Layout
from mltorch._models.method import TooFewCells
from mltorch._models.short import fit_short_rows
from mltorch._utils.warnings import UnderdeterminedWarning, warn
from mltorch_kernels.cells import Cells, is_observed, row_blocks
from mltorch_kernels.team import ALONE


class Core(NamedTuple):
    """The part of the data that determines the model. Pairs are (rows, columns)."""

    observations: Observations  # with only the kept cells weighted
    kept: tuple[Tensor, Tensor]
    set_aside: list[tuple[int, Tensor]]  # (axis, indices), in the order they were dropped
    n_observed: int
    dof: Any  # a number, or one for each member of a batch

    def transpose(self) -> Core:
        set_aside = [(1 - axis, indices) for axis, indices in self.set_aside]
        observations = self.observations.transpose()
        return self._replace(observations=observations, kept=self.kept[::-1], set_aside=set_aside)


def find_core(observations: Observations, layout: Layout) -> Core:
    cells, needed = observations.cells, (layout.per_row, layout.per_column)
    if cells.complete:  # the rank has been checked against the shape
        rows, columns = (torch.ones(n, dtype=torch.bool, device=cells.device) for n in cells.shape)
        dof = cells.n_cells - layout.n_parameters(cells.n_rows, cells.shape[1])
        return Core(observations, (rows, columns), [], cells.n_cells, dof)
    team, counts = cells.team, (observations.row_counts.clone(), observations.column_counts.clone())
    kept = (
        torch.ones_like(counts[0], dtype=torch.bool),
        torch.ones_like(counts[1], dtype=torch.bool),
    )

    def falls_short(axis: int) -> Tensor:
        return kept[axis] & (counts[axis] < needed[axis])

    set_aside: list[tuple[int, Tensor]] = []
    # Dropping a row takes observations from its columns, which may then fall short in turn.
    while team.count(falls_short(0).any() | falls_short(1).any()):
        for axis in (0, 1):
            short = falls_short(axis).nonzero()[:, 0]
            kept[axis][short] = False
            set_aside.append((axis, short))
            counts[1 - axis].sub_(_counts_across(cells, axis, short[counts[axis][short] > 0]))
    m, n = team.count(kept[0].sum()), int(kept[1].sum())
    n_observed = int(counts[1][kept[1]].sum())
    dof = n_observed - layout.n_parameters(m, n)
    if n_observed == 0 or dof < 0:
        raise TooFewCells(
            f"X has too few observed cells ({observations.n_observed} of {cells.n_cells}) to "
            f"determine a model of rank {layout.rank}. Lower the rank, or check for cells wrongly "
            "marked as missing by NaN in X or an infinite sd."
        )
    if not _is_connected(cells, kept, counts[0] * kept[0]):
        warn(
            "X falls into blocks that share no observed row or column. Nothing ties them together, "
            "so the components and the values between the blocks are arbitrary. Fit each alone.",
            UnderdeterminedWarning,
        )
    if set_aside:
        cells = replace(cells, kept_rows=kept[0], kept_columns=kept[1])
    return Core(observations._replace(cells=cells), kept, set_aside, n_observed, dof)


def _counts_across(cells: Cells, axis: int, indices: Tensor, until: Tensor | None = None) -> Tensor:
    """For each column, its observations in some rows; or for each row, those in some columns.

    It may stop counting once it has found one for each that is set in `until`.
    """
    counts = indices.new_zeros(cells.shape[1 - axis])
    for span, view in _views(cells, axis) if len(indices) else ():
        for block in row_blocks(len(indices), view.shape[1], cells.device, view.rows_at_once):
            counts[span] += is_observed(*view.fetch(indices[block])).sum(0)
            if until is not None and ((counts[span] > 0) | ~until[span]).all():
                break
    return counts if axis else cells.team.sum(counts)


def _views(cells: Cells, axis: int) -> Iterator[tuple[slice, Cells]]:
    """Matrices whose rows run along `axis`, and where their columns lie along the other."""
    if axis == 0:
        return iter([(slice(None), cells)])
    return ((rows, part.transpose()) for rows, part in cells.parts())


def _is_connected(cells: Cells, kept: tuple[Tensor, Tensor], row_counts: Tensor) -> bool:
    team, n = cells.team, int(kept[1].sum())
    ends = row_counts.where(kept[0], n).min(), row_counts.max()
    fewest, most = team.table(list(map(float, ends)))
    if min(fewest) + max(most) > n:  # every row then overlaps the fullest
        return True
    unreached = kept[0].clone(), kept[1].clone()
    has_fullest = team.place == most.index(max(most))
    axis, frontier = 0, row_counts.argmax()[None][: int(has_fullest)]
    while team.count(len(frontier)):
        touched = _counts_across(cells, axis, frontier, unreached[1 - axis]) > 0
        axis = 1 - axis
        frontier = (touched & unreached[axis]).nonzero()[:, 0]
        unreached[axis][frontier] = False
        if not team.count(unreached[axis].any()):
            return True
    return False


def is_connected_closely(observed: Tensor) -> Tensor:
    """For each of a batch, whether four overlaps at most link any two rows or columns."""
    seen = (observed if observed.shape[1] >= observed.shape[2] else observed.mT).float()
    reach = (seen.mT @ seen).sign_()
    for _ in range(2):
        reach = (reach @ reach).sign_()
    return reach.amin((1, 2)) > 0


def fill_set_aside(
    cells: Cells, core: Core, layout: Layout, unknowns: tuple[Tensor, Tensor]
) -> Tensor:
    """Complete `unknowns`, each side's as parameters, in place. Returns the chi² this adds."""
    layouts, teams = (layout, layout.transpose()), (cells.team, ALONE)
    usable = core.kept[0].clone(), core.kept[1].clone()
    added, generator = unknowns[0].new_zeros(()), torch.Generator("cpu").manual_seed(0)
    for axis, indices in reversed(core.set_aside):
        team = teams[axis]
        own, total = team.span(len(indices))
        if not total:
            continue
        # Anchors of ordinary size, but in line with no other row.
        kept = unknowns[axis][core.kept[axis]]
        mean, drawn = team.mean(kept), random_normal((total, kept.shape[1]), kept, generator)[own]
        typical = mean + team.mean((kept - mean).square_()).sqrt() * drawn
        view, places, others, is_usable = cells, indices, unknowns[1 - axis], usable[1 - axis]
        if axis and cells.is_whole:
            view = cells.transpose()
        elif axis:
            view, others, is_usable = _gathered_columns(cells, indices, others, is_usable)
            places = torch.arange(len(indices), device=cells.device)
        basis = layouts[axis].basis(others)
        coefficients, chi2 = fit_short_rows(
            view, places, basis, is_usable, typical.roll(basis.n_pinned, 1)
        )
        solved = layouts[axis].swap(coefficients)
        unknowns[axis][indices] = cells.team.broadcast(solved) if axis else solved
        usable[axis][indices] = True
        added += cells.team.broadcast(chi2.sum()) if axis else team.sum(chi2.sum())
    return added


def _gathered_columns(
    cells: Cells, columns: Tensor, unknowns: Tensor, usable: Tensor
) -> tuple[Cells, Tensor, Tensor]:
    """These as rows, over only the few rows that observe them, with what belongs to those."""
    is_wanted = _counts_across(cells, 1, columns) > 0
    is_wanted[0] = True  # so that there is one
    rows = is_wanted.nonzero()[:, 0]
    blocks = row_blocks(len(rows), cells.shape[1], cells.device, cells.rows_at_once)
    pairs = [[each[:, columns] for each in cells.fetch(rows[block])] for block in blocks]
    values, sd = (
        cells.team.gather(torch.cat(each).to(cells.dtype)).T for each in zip(*pairs, strict=True)
    )
    view = Cells(values, sd, cells.dtype, cells.value_unit, cells.sd_unit)
    return view, cells.team.gather(unknowns[rows]), cells.team.gather(usable[rows])
