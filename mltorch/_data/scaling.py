"""Approximating the weights by the outer product of row weights and column weights."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._utils.settings import settings
from mltorch_kernels.cells import Cells, row_blocks
from mltorch_kernels.survey import separable_weights

_SAMPLE_CELLS = 2**16
# Taken at its limit, a censored cell would bend a start. This share of its weight was measured.
_CENSORED_WEIGHT = 1e-4
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def first_sd(cells: Cells) -> Tensor:
    """The sd of the first row, broadcast from rank 0."""
    return cells.team.broadcast(cells.fetch(slice(1))[1][0].to(cells.dtype))


def is_separable(cells: Cells) -> bool:
    """Whether nothing is missing and, to rounding, ``sd[i, j] = a[i] * b[j]``."""
    if cells.loss or not cells.complete:
        return False
    if cells.is_whole and min(cells.shape) > 1:  # the corners nearly always settle it
        (a, b), (c, d) = cells.sd[:: cells.shape[0] - 1, :: cells.shape[1] - 1].tolist()
        if not math.isclose(a / b, c / d, rel_tol=1e-3):
            return False
    first = first_sd(cells)
    follows = all(_follows(chunk.sd, first / first[0]) for _, chunk in cells.parts())
    return not cells.team.count(not follows)


def _follows(sd: Tensor, columns: Tensor) -> bool:
    slack, sd = 16 * torch.finfo(sd.dtype).eps, sd[:1] if 0 in sd.stride() else sd
    return all(
        ((sd[rows] / sd[rows, :1] / columns - 1).abs() <= slack).all()
        for rows in (slice(1, 2), *row_blocks(len(sd), len(columns), sd.device))
    )


class Sample(NamedTuple):
    """Some rows of the data, with typical weights such that ``w ≈ row_weight ⊗ column_weight``."""

    w: Tensor  # (k, n)
    x: Tensor  # (k, n)
    row_weight: Tensor  # (k,)
    column_weight: Tensor  # (n,), zero for a column that is not kept
    is_whole: bool
    has_mild_weights: bool = False  # no gaps, and no weight far from the others

    def batched(self) -> Sample:
        """With a leading batch axis, of size one unless it has one already."""
        if self.w.ndim == 3:
            return self
        w, x, rows, columns = (each[None] for each in self[:4])
        return Sample(w, x, rows, columns, self.is_whole, self.has_mild_weights)


def sample_rows(cells: Cells, wanted: int = 0) -> Sample:
    """All the kept rows of a small matrix, or an even spread of a large one's.

    Every member of a team gets the sample that one process would take of all their rows.
    """
    rows, is_whole = sampled_rows(cells, wanted)
    block = cells.block(rows)
    w, x = map(cells.team.gather, cells.as_gaussian(block))
    row_weight, column_weight, is_mild = separable_weights(w, x, cells.sd_unit / cells.value_unit)
    if cells.kept_columns is not None:
        column_weight = column_weight * cells.kept_columns
    if block.side is not None and (is_censored := cells.team.gather(block.side) != 0).any():
        w, is_mild = w.where(~is_censored, _CENSORED_WEIGHT * w), False
    return Sample(w, x, row_weight, column_weight, is_whole, is_mild)


def sampled_rows(cells: Cells, wanted: int) -> tuple[slice | Tensor, bool]:
    """Those of `sample_rows`, and whether they are all."""
    (m, n), team = cells.shape, cells.team
    room = min(team.table([max(cells.rows_at_once, settings().sample_allowance // n)])[0])
    count = max(min(max(_SAMPLE_CELLS // n, wanted), int(room)), 8)
    is_whole = cells.kept_rows is None and cells.is_whole and m <= count
    return (slice(None), True) if is_whole else _spread(cells, count)


def _spread(cells: Cells, count: int) -> tuple[slice | Tensor, bool]:
    """This member's share of about so many kept rows, and whether that is all of them."""
    rows = torch.arange(cells.shape[0], device=cells.device)
    if cells.kept_rows is not None:
        rows = rows[cells.kept_rows]
    own, total = cells.team.span(len(rows))
    if total <= count:
        return rows, True
    # An irrational stride cannot alias with a periodic design.
    places = torch.arange(count, dtype=torch.float64, device="cpu") * _GOLDEN_RATIO % 1
    places = (places * total).long().unique() - own.start
    return rows[places[(places >= 0) & (places < len(rows))].to(cells.device)], False
