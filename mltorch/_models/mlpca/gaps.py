"""Rows and columns with too few observations.

One with fewer observations than unknowns can be fitted exactly whatever the rest of the model is,
so it says nothing about the rest. It is set aside for the fit and filled in afterwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._models.short import fit_short_rows
from mltorch._solvers.bilinear import Layout
from mltorch._solvers.driver import random_normal
from mltorch._warnings import UnderdeterminedWarning, warn
from mltorch.noise._survey import Observations
from mltorch_kernels.cells import Cells, is_observed, row_blocks


class TooFewCells(ValueError):
    """No model of this rank is determined."""


class Core(NamedTuple):
    """The part of the data that determines the model. Pairs are (rows, columns)."""

    observations: Observations  # with only the kept cells weighted
    kept: tuple[Tensor, Tensor]
    set_aside: list[tuple[int, Tensor]]  # (axis, indices), in the order they were dropped
    n_observed: int
    dof: int

    def transpose(self) -> Core:
        set_aside = [(1 - axis, indices) for axis, indices in self.set_aside]
        observations = self.observations.transpose()
        return self._replace(observations=observations, kept=self.kept[::-1], set_aside=set_aside)


def find_core(observations: Observations, layout: Layout) -> Core:
    cells = observations.cells
    views, needed = (cells, cells.transpose()), (layout.per_row, layout.per_column)
    counts = observations.row_counts.clone(), observations.column_counts.clone()
    kept = (
        torch.ones_like(counts[0], dtype=torch.bool),
        torch.ones_like(counts[1], dtype=torch.bool),
    )
    set_aside: list[tuple[int, Tensor]] = []
    # Dropping a row takes observations from its columns, which may then fall short in turn.
    while any((kept[axis] & (counts[axis] < needed[axis])).any() for axis in (0, 1)):
        for axis in (0, 1):
            short = (kept[axis] & (counts[axis] < needed[axis])).nonzero()[:, 0]
            kept[axis][short] = False
            set_aside.append((axis, short))
            for seen in _observed(views[axis], short):
                counts[1 - axis].sub_(seen.sum(0))
    m, n = int(kept[0].sum()), int(kept[1].sum())
    n_observed = int(counts[0][kept[0]].sum())
    dof = n_observed - layout.n_parameters(m, n)
    if n_observed == 0 or dof < 0:
        raise TooFewCells(
            f"X has too few observed cells ({int(observations.row_counts.sum())} of "
            f"{cells.values.numel()}) to determine a model of rank {layout.rank}. Lower the rank, "
            "or check for cells wrongly marked as missing by NaN in X or an infinite sd."
        )
    if set_aside:
        cells = replace(cells, kept_rows=kept[0], kept_columns=kept[1])
    if not _is_connected(views, kept, counts[0]):
        warn(
            "X falls into blocks that share no observed row or column. Nothing ties them together, "
            "so the components and the values between the blocks are arbitrary. Fit each alone.",
            UnderdeterminedWarning,
        )
    return Core(observations._replace(cells=cells), kept, set_aside, n_observed, dof)


def _observed(cells: Cells, rows: Tensor) -> Iterator[Tensor]:
    for block in row_blocks(len(rows), cells.shape[1], cells.device):
        yield is_observed(cells.values[rows[block]], cells.sd[rows[block]])


def _is_connected(
    views: tuple[Cells, Cells], kept: tuple[Tensor, Tensor], row_counts: Tensor
) -> bool:
    fewest, most = row_counts[kept[0]].aminmax()
    if fewest + most > kept[1].sum():  # every row then overlaps the fullest
        return True
    unreached = kept[0].clone(), kept[1].clone()
    axis, frontier = 0, (row_counts * kept[0]).argmax()[None]
    while len(frontier):
        touched = torch.zeros_like(unreached[1 - axis])
        for seen in _observed(views[axis], frontier):
            touched |= seen.any(0)
            if (touched | ~unreached[1 - axis]).all():
                return True
        axis = 1 - axis
        frontier = (touched & unreached[axis]).nonzero()[:, 0]
        unreached[axis][frontier] = False
    return False


def fill_set_aside(
    cells: Cells, core: Core, layout: Layout, unknowns: tuple[Tensor, Tensor]
) -> Tensor:
    """Complete `unknowns`, each side's as parameters, in place. Returns the chi² this adds."""
    views, layouts = (cells, cells.transpose()), (layout, layout.transpose())
    usable = core.kept[0].clone(), core.kept[1].clone()
    added, generator = unknowns[0].new_zeros(()), torch.Generator("cpu").manual_seed(0)
    for axis, indices in reversed(core.set_aside):
        # Anchors of ordinary size, but in line with no other row.
        kept = unknowns[axis][core.kept[axis]]
        drawn = random_normal((len(indices), kept.shape[1]), kept, generator)
        typical = kept.mean(0) + kept.std(0, correction=0) * drawn
        basis = layouts[axis].basis(unknowns[1 - axis])
        coefficients, chi2 = fit_short_rows(
            views[axis], indices, basis, usable[1 - axis], typical.roll(basis.n_pinned, 1)
        )
        unknowns[axis][indices] = layouts[axis].swap(coefficients)
        usable[axis][indices] = True
        added += chi2.sum()
    return added
