"""One look at every cell before a fit: refuse the bad, count the observed, choose the units."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from mltorch.noise._precision import Precision
from mltorch_kernels.cells import Cells, distinct, is_observed, row_blocks


class Observations(NamedTuple):
    """Valid cells, and how many of them were observed."""

    cells: Cells
    row_counts: Tensor  # (m,)
    column_counts: Tensor  # (n,), or the shape of all further modes
    sd_range: tuple[float, float]  # over the observed cells
    flipped: bool = False  # whether this is the transpose of the user's matrix
    precision: Precision | None = None  # in the user's order; the cells then hold marginal sd

    @property
    def sd_spread(self) -> float:
        return self.sd_range[1] / self.sd_range[0]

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
        further = self.column_counts
        by_mode = (further.movedim(k, 0).reshape(size, -1) for k, size in enumerate(further.shape))
        return [self.row_counts, *(each.sum(1) for each in by_mode)]

    def to_chi2(self, scaled: Tensor) -> Tensor:
        """A chi² from the kernels, in the user's units."""
        ratio = self.cells.value_unit / self.cells.sd_unit
        return scaled * ratio * ratio


def survey(values: Tensor, sd: Tensor, dtype: torch.dtype) -> Observations:
    flipped = values.ndim == 2 and values.stride(0) < values.stride(1)  # read in memory's order
    X, errors = (values.T, sd.T) if flipped else (values, sd)
    m, n, device = len(X), X[0].numel(), X.device
    row_counts = torch.full((m,), n, device=device)
    column_counts = torch.full(X.shape[1:], m, device=device)
    largest, least_sd, most_sd, complete = 0.0, math.inf, 0.0, True
    for rows in row_blocks(m, n, device):
        block, block_sd = X[rows].contiguous(), errors[rows]
        low, high, low_sd, high_sd = _extremes(block, block_sd)
        if not (math.isfinite(low) and math.isfinite(high) and 0 < low_sd <= high_sd < math.inf):
            complete = False
            missing = ~is_observed(block, block_sd)
            row_counts[rows] -= missing.reshape(-1, n).sum(1, dtype=torch.int32)
            column_counts -= missing.sum(0, dtype=torch.int32)
            if missing.all():
                continue
            low, high = map(float, block.masked_fill(missing, 0).aminmax())
            if not 0 < low_sd == high_sd < math.inf:
                block_sd = block_sd.masked_fill(missing, math.inf)
                low_sd = float(block_sd.min())
                high_sd = float(block_sd.masked_fill_(missing, 0).max())
            if not low_sd > 0:
                _refuse(values, sd, lambda _, errors: ~(errors > 0), _BAD_SD)
            if math.isinf(low) or math.isinf(high):
                _refuse(values, sd, lambda block, _: block.isinf(), _BAD_VALUE)
        largest = max(largest, -low, high)
        least_sd, most_sd = min(least_sd, low_sd), max(most_sd, high_sd)
    if largest / least_sd > torch.finfo(dtype).max ** 0.45:
        raise ValueError(
            f"X reaches {largest:.0e} and sd falls to {least_sd:.0e}, so chi² is out of the range "
            f"of {dtype}. Give sd in the units of X, and mark missing cells with NaN."
        )
    cells = Cells(X, errors, dtype, _unit(largest, dtype), _unit(least_sd, dtype), complete)
    observations = Observations(cells, row_counts, column_counts, (least_sd, most_sd), flipped)
    return observations.transpose() if flipped else observations


def _extremes(block: Tensor, sd: Tensor) -> list[float]:
    """The range of each, NaN if it holds one."""
    return [float(end) for each in (block, distinct(sd)) for end in each.aminmax()]


def _unit(size: float, dtype: torch.dtype) -> float:
    """A power of two near `size`, so that dividing by it rounds nothing."""
    if not 0 < size < math.inf:
        return 1.0
    return max(math.ldexp(0.5, math.frexp(size)[1]), torch.finfo(dtype).tiny)


_BAD_SD = (
    "sd is zero, negative or NaN in {cells}, first at {position}, where it is {sd}. Give a "
    "positive sd, or mark the cell as missing with NaN in X or an infinite sd."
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


def _refuse(
    values: Tensor, sd: Tensor, is_bad: Callable[[Tensor, Tensor], Tensor], message: str
) -> NoReturn:
    bad = is_bad(values, sd) & is_observed(values, sd)
    count = int(bad.count_nonzero())
    first = torch.unravel_index(bad.flatten().byte().argmax(), bad.shape)
    position = tuple(map(int, first))
    cells = f"{count} observed cell{'s' * (count > 1)}"
    message = message.format(cells=cells, position="{position}", sd=float(sd[position]))
    raise BadCells(message, position)
