"""The data as every kernel sees it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from mltorch_kernels.dispatch import kernel
from mltorch_kernels.host import Array, take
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
        return replace(self, values=values, sd=sd)

    @cached_property
    def column_offsets(self) -> tuple[int | Tensor, ...]:
        """For `values` and `sd`: the step between columns or, if uneven, where each one starts."""
        return _column_offsets(self.values), _column_offsets(self.sd)

    def permuted(self, order: Sequence[int]) -> Cells:
        return replace(self, values=self.values.permute(*order), sd=self.sd.permute(*order))

    def transpose(self) -> Cells:
        """Of a matrix only."""
        turned = self.permuted((1, 0))
        return replace(turned, kept_rows=self.kept_columns, kept_columns=self.kept_rows)

    def load(self, rows: Index) -> Pair:
        """New tensors ``(w, x)`` for some rows, with no NaN in them."""
        n_axes = self.values.ndim - 1
        values, sd = (
            (each.flatten(-n_axes) if n_axes else each[..., None]).to(self.dtype)
            for each in self.fetch(rows)
        )
        w, x = weigh(values, sd, self.value_unit, self.sd_unit, self.complete)
        if self.kept_rows is not None:
            w *= self.kept_rows[rows, None]
        if self.kept_columns is not None:
            w *= self.kept_columns
        return w if self.row_weights is None else w * self.row_weights[:, rows, None], x

    def blocks(
        self, numbers_per_cell: int = 1, n_members: int = 1
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """``(rows, w, x)`` for all rows in turn. The tensors must not be written to."""
        m, n = self.shape
        for rows in row_blocks(
            m, n * numbers_per_cell * max(1, n_members // _MEMBERS), self.device
        ):
            yield rows, *(self._whole if rows == slice(0, m) else self.load(rows))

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
        return Stacked(values[0], sd[0], *units, stack=(values, sd), sources=sources)

    @property
    def n_sources(self) -> int:
        return self.sources.shape[0]

    def take(self, members: Array) -> Self:
        return self._taken(members, "row_weights", "sources")

    def fetch(self, rows: Index) -> Pair:
        values, sd = (each[:, rows][self.sources] for each in self.stack)
        return values, sd

    def mapped(self, change: Change) -> Stacked:
        values, sd = change(slice(None), *self.fetch(slice(None)))
        sources = torch.arange(len(values), device=self.device)
        return replace(self, values=values[0], sd=sd[0], stack=(values, sd), sources=sources)

    def permuted(self, order: Sequence[int]) -> Stacked:
        values, sd = (each.permute(0, *(mode + 1 for mode in order)) for each in self.stack)
        return replace(self, values=values[0], sd=sd[0], stack=(values, sd))


def _column_offsets(tensor: Tensor) -> int | Tensor:
    sizes, steps = tensor.shape[1:], tensor.stride()[1:]
    modes = [(size, step) for size, step in zip(sizes, steps, strict=True) if size > 1] or [(1, 1)]
    if all(outer == size * inner for (_, outer), (size, inner) in pairwise(modes)):
        return modes[-1][1]
    offsets = torch.zeros((), dtype=torch.int64, device=tensor.device)
    for size, step in modes:
        offsets = offsets[..., None] + step * torch.arange(size, device=tensor.device)
    return offsets.flatten()
