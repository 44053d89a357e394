"""The data as every kernel sees it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mltorch_kernels.dispatch import kernel
from mltorch_kernels.host import Array, take
from mltorch_kernels.losses import HUBER, STUDENT, Loss, stand_in
from mltorch_kernels.team import ALONE, Team

Index = slice | Tensor
Pair = tuple[Tensor, Tensor]
Change = Callable[[Index, Tensor, Tensor], Pair]  # from some rows, their values and sd, to new ones

# A CPU block should stay in cache; a GPU block should outweigh the cost of its launches.
_CPU_BLOCK = 2**17
_GPU_BLOCK = 2**24
_MEMBERS = 16  # up to so many share a block whole: shorter blocks would make the products too thin


def row_blocks(
    n_rows: int, row_size: int, device: torch.device, most: int | None = None
) -> Iterator[slice]:
    """Slices of rows, short enough that temporaries of `row_size` numbers a row stay small."""
    step = max(1, (_CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK) // max(1, row_size))
    step = step if most is None else min(step, most)
    return (slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step))


def is_observed(values: Tensor, sd: Tensor) -> Tensor:
    return (values == values).logical_and_(distinct(sd) != math.inf)


@kernel
def weigh(values: Tensor, sd: Tensor, value_unit: float, sd_unit: float, complete: bool) -> Pair:
    """New tensors ``(w, x)`` as `Cells` defines them, with zeros in the missing cells."""
    w, x = (sd / sd_unit).pow_(-2), values / value_unit
    if not complete:
        missing = ~is_observed(values, sd)
        w.masked_fill_(missing, 0)
        x.masked_fill_(missing, 0)
    return w, x


def distinct(broadcast: Tensor) -> Tensor:
    """A view with size 1 along the axes where it only repeats itself."""
    return broadcast[tuple(slice(None) if step else slice(1) for step in broadcast.stride())]


class Block(NamedTuple):
    """Some rows, as a loss takes them."""

    w: Tensor
    x: Tensor  # the limit, in a cell that lies past one
    side: Tensor | None  # -1 in a cell that is only known to lie below x, 1 above it, and else 0
    counts: Tensor | None  # (members, rows, 1): `Cells.row_weights`


@dataclass(frozen=True, eq=False)
class Cells:
    """A matrix and its standard deviations, left where the caller has them.

    Kernels derive weights a block at a time, so a fit makes no data-sized copy and `sd` may be a
    broadcast view. They work on ``x = values / value_unit`` and ``w = (sd_unit / sd)²`` in
    `dtype`; the units keep both in range. A cell has ``w = 0`` if its value is NaN, its sd is
    infinite, or its row or column is not kept. All other cells must already be valid.

    A tensor of more ways stands for the matrix whose columns run over all modes but the first.
    If the rows are shared among a `team`, these are this member's, and the units are everyone's.
    """

    values: Tensor  # (m, n) or (m, n1, n2, ...), float32 or float64, any strides
    sd: Tensor  # likewise
    dtype: torch.dtype = torch.float64
    value_unit: float = 1.0
    sd_unit: float = 1.0
    complete: bool = False  # a promise that no value is NaN and no sd infinite
    kept_rows: Tensor | None = None  # (m,) bool
    kept_columns: Tensor | None = None  # (n,) bool
    team: Team = ALONE
    row_weights: Tensor | None = None  # (members, m): how often each member counts each row
    loss: Loss | None = None  # if the objective is not the sum of squares
    # Laid out like these cells, with the lower limits as `values` and the upper as `sd`.
    limits: Cells | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], math.prod(self.values.shape[1:])

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def n_rows(self) -> int:
        """The whole team's. Any choice of route must rest on this, so that all take the same."""
        return self.shape[0] + self.team.other_rows

    @property
    def n_cells(self) -> int:
        return self.n_rows * self.shape[1]

    @property
    def is_whole(self) -> bool:
        """Whether all rows are here on the device. If not, only the rows can be eliminated."""
        return self.team.size == 1

    @property
    def has_robust_loss(self) -> bool:
        return self.loss is not None and self.loss.kind in (HUBER, STUDENT)

    @property
    def rows_at_once(self) -> int:
        """The most that may be fetched together."""
        return self.n_rows

    @property
    def n_sources(self) -> int:
        """How many sets of data there are. A batch's members share one, or have one each."""
        return 1

    def take(self, members: Array) -> Self:
        """For some members of the batch, which may repeat."""
        return self if self.row_weights is None else self._taken(members, "row_weights")

    def _taken(self, members: Array, *names: str) -> Self:
        """A copy keeps what has been worked out about the layout."""
        taken = copy.copy(self)
        vars(taken).pop("_whole", None)
        vars(taken).update({name: take(getattr(self, name), members) for name in names})
        return taken

    def fetch(self, rows: Index) -> Pair:
        """Their values and sd."""
        if isinstance(rows, slice) and rows in (slice(None), slice(0, self.shape[0])):
            return self.values, self.sd
        return self.values[rows], self.sd[rows]

    def parts(self) -> Iterator[tuple[slice, Cells]]:
        """This member's rows, in pieces that are on the device."""
        yield slice(0, len(self.values)), self

    def mapped(self, change: Change) -> Cells:
        values, sd = change(slice(None), self.values, self.sd)
        limits = self.limits and self.limits.mapped(_shaped_like(values))
        return replace(self, values=values, sd=sd, limits=limits)

    def picked(self, rows: Index) -> Cells:
        """Some rows of each process's, all on the device."""
        values, sd = (self.team.gather(each.contiguous()) for each in self.fetch(rows))
        units, limits = (self.dtype, self.value_unit, self.sd_unit), self.limits
        limits = limits and replace(limits, team=self.team).picked(rows)
        return Cells(
            values, sd, *units, kept_columns=self.kept_columns, loss=self.loss, limits=limits
        )

    @cached_property
    def column_offsets(self) -> tuple[int | Tensor, ...]:
        """For `values` and `sd`: the step between columns or, if uneven, where each one starts."""
        return _column_offsets(self.values), _column_offsets(self.sd)

    def permuted(self, order: Sequence[int]) -> Cells:
        values, sd = self.values.permute(*order), self.sd.permute(*order)
        return replace(
            self, values=values, sd=sd, limits=self.limits and self.limits.permuted(order)
        )

    def transpose(self) -> Cells:
        """Of a matrix only."""
        turned = self.permuted((1, 0))
        return replace(turned, kept_rows=self.kept_columns, kept_columns=self.kept_rows)

    def _unfolded(self, rows: Index) -> Pair:
        n_axes = self.values.ndim - 1
        values, sd = (
            (each.flatten(-n_axes) if n_axes else each[..., None]).to(self.dtype)
            for each in self.fetch(rows)
        )
        return values, sd

    def block(self, rows: Index) -> Block:
        """New tensors, with no NaN in them."""
        (values, sd), side = self._unfolded(rows), None
        if self.limits is not None:
            lower, upper = self.limits._unfolded(rows)
            side = (values >= upper).to(self.dtype).sub_((values <= lower).to(self.dtype))
            values = values.clamp(lower, upper)
        w, x = weigh(values, sd, self.value_unit, self.sd_unit, self.complete)
        if self.kept_rows is not None:
            w *= self.kept_rows[rows, None]
        if self.kept_columns is not None:
            w *= self.kept_columns
        counts = None if self.row_weights is None else self.row_weights[:, rows, None]
        return Block(w, x, None if side is None else side.mul_(w > 0), counts)

    def load(self, rows: Index) -> Pair:
        """New tensors ``(w, x)`` for some rows."""
        return self.as_gaussian(self.block(rows))

    def as_gaussian(self, block: Block) -> Pair:
        """Its ``(w, x)``. Under a loss they are its `stand_in`."""
        w, x, _, counts = block
        if self.loss is not None:
            w, x = stand_in(self.loss, w, x)
        return w if counts is None else w * counts, x

    def spans(self, numbers_per_cell: int = 1, n_members: int = 1) -> Iterator[slice]:
        m, n = self.shape
        return row_blocks(m, n * numbers_per_cell * max(1, n_members // _MEMBERS), self.device)

    def blocks(
        self, numbers_per_cell: int = 1, n_members: int = 1
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """``(rows, w, x)`` for all rows in turn. The tensors must not be written to."""
        for rows in self.spans(numbers_per_cell, n_members):
            yield rows, *(self._whole if rows == slice(0, self.shape[0]) else self.load(rows))

    @cached_property
    def _whole(self) -> tuple[Tensor, Tensor]:
        return self.load(slice(None))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stacked(Cells):
    """Members with data of their own. `values` and `sd` are one set's, and give the layout."""

    stack: Pair  # the values and sd of all sets, along a first axis
    sources: Tensor  # (members,): the set of each

    @staticmethod
    def of(stacked: Cells) -> Stacked:
        """One member for each slice along the first axis of `stacked`."""
        values, sd, sources = (
            stacked.values,
            stacked.sd,
            torch.arange(len(stacked.values), device=stacked.device),
        )
        units = stacked.dtype, stacked.value_unit, stacked.sd_unit, stacked.complete
        loss, limits = stacked.loss, stacked.limits and Stacked.of(stacked.limits)
        return Stacked(
            values[0], sd[0], *units, loss=loss, limits=limits, stack=(values, sd), sources=sources
        )

    @property
    def n_sources(self) -> int:
        return self.sources.shape[0]

    def take(self, members: Array) -> Self:
        taken = self._taken(members, "row_weights", "sources")
        vars(taken)["limits"] = self.limits and self.limits.take(members)
        return taken

    def fetch(self, rows: Index) -> Pair:
        values, sd = (each[:, rows][self.sources] for each in self.stack)
        return values, sd

    def mapped(self, change: Change) -> Stacked:
        values, sd = change(slice(None), *self.fetch(slice(None)))
        sources = torch.arange(len(values), device=self.device)
        limits = self.limits and self.limits.mapped(_shaped_like(values))
        return replace(
            self, values=values[0], sd=sd[0], limits=limits, stack=(values, sd), sources=sources
        )

    def permuted(self, order: Sequence[int]) -> Stacked:
        values, sd = (each.permute(0, *(mode + 1 for mode in order)) for each in self.stack)
        limits = self.limits and self.limits.permuted(order)
        return replace(self, values=values[0], sd=sd[0], limits=limits, stack=(values, sd))


def _shaped_like(values: Tensor) -> Change:
    return lambda _, lower, upper: (lower.view(values.shape), upper.view(values.shape))


def _column_offsets(tensor: Tensor) -> int | Tensor:
    sizes, steps = tensor.shape[1:], tensor.stride()[1:]
    modes = [(size, step) for size, step in zip(sizes, steps, strict=True) if size > 1] or [(1, 1)]
    if all(outer == size * inner for (_, outer), (size, inner) in pairwise(modes)):
        return modes[-1][1]
    offsets = torch.zeros((), dtype=torch.int64, device=tensor.device)
    for size, step in modes:
        offsets = offsets[..., None] + step * torch.arange(size, device=tensor.device)
    return offsets.flatten()
