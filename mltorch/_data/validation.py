"""Validation before a fit: refuse bad cells, count the observed ones, and choose the units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells, Stacked, is_observed, row_blocks
from mltorch_kernels.choice import loaded_forms
from mltorch_kernels.dispatch import using
from mltorch_kernels.survey import survey

if TYPE_CHECKING:  # the error structures import this module
    from mltorch.noise._precision import Precision


class Observations(NamedTuple):
    """Valid cells, and how many of them were observed."""

    cells: Cells
    row_counts: Tensor  # (m,), of this member's rows
    column_counts: Tensor  # (n,), or the shape of all further modes
    sd_range: tuple[float, float]  # over the observed cells
    flipped: bool = False  # whether this is the transpose of the user's matrix
    precision: Precision | None = None  # in the user's order; the cells then hold marginal sd

    @property
    def sd_spread(self) -> float:
        return self.sd_range[1] / self.sd_range[0]

    @property
    def weight_ratio(self) -> float:
        """The least weight over the largest, which is zero if a cell is missing.

        It bounds the ratio of an unconstrained bilinear model's Gauss-Newton matrix to its ALS
        normal equations, since both lie between those of equal weights at these two values.
        """
        is_bounded = self.cells.complete and self.precision is None and self.cells.loss is None
        return self.sd_spread**-2 if is_bounded else 0.0

    @property
    def n_observed(self) -> int:
        """The observed cells of all processes; for a batch, the mean over its members."""
        if self.cells.complete:
            return self.cells.n_cells
        return int(self.column_counts.sum()) // self.cells.n_sources

    @property
    def is_batch(self) -> bool:
        """Whether the cells are a batch. The counts then have the batch axis in front."""
        return isinstance(self.cells, Stacked)

    def transpose(self) -> Observations:
        return Observations(
            self.cells.transpose(),
            self.column_counts,
            self.row_counts,
            self.sd_range,
            not self.flipped,
            self.precision,
        )

    def slice_counts(self) -> list[Tensor]:
        """For each mode, how many cells of each slice were observed."""
        further, lead = self.column_counts, int(self.is_batch)
        if further.ndim == lead + 1:
            return [self.row_counts, further]
        by_mode = (further.movedim(k, lead).unsqueeze(-1) for k in range(lead, further.ndim))
        return [self.row_counts, *(each.flatten(lead + 1).sum(-1) for each in by_mode)]

    def to_chi2(self, scaled: Tensor) -> Tensor:
        """A chi² from the kernels, in the user's units."""
        ratio = self.cells.value_unit / self.cells.sd_unit
        return scaled * ratio * ratio


def validate(given: Cells) -> Observations:
    """`given` need not be valid yet, and its units are ignored."""
    is_by_columns = given.is_whole and given.values.ndim == 2 and _runs_down(given.values)
    cells = given.transpose() if is_by_columns else given  # read in memory's order
    (m, n), device, dtype = cells.shape, cells.device, cells.dtype
    row_counts = torch.full((m,), n, device=device)
    column_counts = torch.full(cells.values.shape[1:], m, device=device)
    largest, least_sd, most_sd, complete = 0.0, math.inf, 0.0, True
    with using(loaded_forms(device)):
        for rows, values, sd in _raw_blocks(cells):
            found = survey(values, sd, row_counts[rows], column_counts)
            if not found.least_sd > 0:
                refuse(given, lambda _, sd: ~(sd > 0), _BAD_SD)
            if math.isinf(found.largest):
                refuse(given, lambda values, _: values.isinf(), _BAD_VALUE)
            largest, complete = max(largest, found.largest), complete and found.complete
            least_sd, most_sd = min(least_sd, found.least_sd), max(most_sd, found.most_sd)
    sizes, lows, highs, completes = cells.team.table([largest, least_sd, most_sd, complete])
    largest, least_sd, most_sd = max(sizes), min(lows), max(highs)
    if largest / least_sd > torch.finfo(dtype).max ** 0.45:
        raise ValueError(
            f"X reaches {largest:.0e} and sd falls to {least_sd:.0e}, so chi² is out of the range "
            f"of {dtype}. Give sd in the units of X, and mark missing cells with NaN."
        )
    units = _unit(largest, dtype), _unit(least_sd, dtype)
    cells = replace(cells, value_unit=units[0], sd_unit=units[1], complete=all(completes))
    counts = row_counts, cells.team.sum(column_counts)
    observations = Observations(cells, *counts, (least_sd, most_sd), is_by_columns)
    return observations.transpose() if is_by_columns else observations


def _runs_down(matrix: Tensor) -> bool:
    return matrix.stride(0) < matrix.stride(1)


def _raw_blocks(cells: Cells) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """``(rows, values, sd)`` as they were given, for all of this member's rows in turn."""
    for rows, chunk in cells.parts():
        for own in row_blocks(*chunk.shape, chunk.device):
            yield slice(rows.start + own.start, rows.start + own.stop), *chunk.fetch(own)


def _unit(size: float, dtype: torch.dtype) -> float:
    """A power of two near `size`, so that dividing by it rounds nothing."""
    if not 0 < size < math.inf:
        return 1.0
    return max(math.ldexp(0.5, math.frexp(size)[1]), torch.finfo(dtype).tiny)


_BAD_SD = (
    "sd is zero, negative or NaN in {cells}, first at {position}, where it is {sd}. Give a "
    "positive sd, or mark the cell as missing with NaN in X or an infinite sd. For counts, give "
    'loss="poisson" in place of sd, since their zeros are data too.'
)
_BAD_VALUE = (
    "X is infinite in {cells}, first at {position}. Correct the value, or mark the cell as missing "
    "with NaN."
)


class BadCells(ValueError):
    """Observed cells that cannot be fitted. The message has a ``{position}`` for the first."""

    def __init__(self, message: str, position: tuple[int, ...]) -> None:
        super().__init__(message, position)
        self.message, self.position = message, position

    def __str__(self) -> str:
        return self.message.format(position=self.position)


@contextmanager
def counting_from(first_row: int) -> Iterator[None]:
    """Make errors raised for a chunk of rows report their position in the whole of X."""
    try:
        yield
    except BadCells as error:
        row, *rest = error.position
        raise BadCells(error.message, (first_row + row, *rest)) from None


def refuse(cells: Cells, is_bad: Callable[[Tensor, Tensor], Tensor], message: str) -> None:
    """Raise if there is any such observed cell."""
    count, position, first_sd = 0, [], math.nan
    for rows, values, sd in _raw_blocks(cells):
        bad = is_bad(values, sd) & is_observed(values, sd)
        if not count and bad.any():
            position = list(map(int, torch.unravel_index(bad.flatten().byte().argmax(), bad.shape)))
            first_sd = float(sd[tuple(position)])
            position[0] += rows.start
        count += int(bad.count_nonzero())
    if not count:
        return
    counted = f"{count} observed cell{'s' * (count > 1)}"
    message = message.format(cells=counted, position="{position}", sd=first_sd)
    raise BadCells(message, tuple(position))
