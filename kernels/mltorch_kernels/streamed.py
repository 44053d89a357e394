"""Data that stay on the host or on disk, and visit the device a part at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from mltorch_kernels.cells import Cells, Change, Index, Pair, distinct, row_blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class Streamed(Cells):
    """`values` and `sd` are meta tensors, so that whatever would read them whole fails."""

    read: Callable[[Index], Pair]  # some rows of each, wherever they are kept
    target: torch.device
    part_rows: int
    changes: tuple[Change, ...] = ()

    @property
    def device(self) -> torch.device:
        return self.target

    @property
    def is_whole(self) -> bool:
        return False

    @property
    def rows_at_once(self) -> int:
        return self.part_rows

    def mapped(self, change: Change) -> Streamed:
        return replace(self, changes=(*self.changes, change))

    def permuted(self, order: Sequence[int]) -> Streamed:
        assert list(order) == sorted(order), "the rows of streamed data cannot move"
        return self

    def fetch(self, rows: Index) -> Pair:
        return self._changed(rows, _moved(self.read(rows), lambda each: each.to(self.target)))

    def parts(self) -> Iterator[tuple[slice, Cells]]:
        m, step = self.shape[0], self.part_rows
        slices = [slice(first, min(first + step, m)) for first in range(0, m, step)]
        for pair, rows in zip(conveyed(map(self.read, slices), self.target), slices, strict=True):
            kept = None if self.kept_rows is None else self.kept_rows[rows]
            values, sd = self._changed(rows, pair)
            units = self.dtype, self.value_unit, self.sd_unit, self.complete
            limits = self.limits and Cells(*self.limits.fetch(rows), self.dtype)
            part = Cells(values, sd, *units, kept, self.kept_columns, loss=self.loss, limits=limits)
            yield rows, part

    def blocks(
        self, numbers_per_cell: int = 1, n_members: int = 1
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        numbers_per_cell *= n_members
        most = max(1, self.part_rows // numbers_per_cell)
        for rows, part in self.parts():
            m, n = part.shape
            for own in row_blocks(m, n * numbers_per_cell, self.target, most):
                yield slice(rows.start + own.start, rows.start + own.stop), *part.load(own)

    def _changed(self, rows: Index, pair: Pair) -> Pair:
        for change in self.changes:
            pair = change(rows, *pair)
        return pair


def _moved(pair: Pair, move: Callable[[Tensor], Tensor]) -> Pair:
    values, sd = (move(distinct(each)).expand(each.shape) for each in pair)
    return values, sd


def conveyed(pairs: Iterable[Pair], device: torch.device) -> Iterator[Pair]:
    """Each in turn on the device."""
    if device.type == "cuda":
        return _overlapped(pairs, device)
    return (_moved(pair, lambda each: each.to(device)) for pair in pairs)


def _overlapped(pairs: Iterable[Pair], device: torch.device) -> Iterator[Pair]:
    """The next pair is copied on a stream of its own while this one is in use.

    This has not run on a GPU. torch reuses a pinned buffer only once its copy has finished.
    """
    copying, computing = _copy_stream(device), torch.cuda.current_stream(device)
    arriving: deque[tuple[Pair, torch.cuda.Event]] = deque()
    used: deque[torch.cuda.Event] = deque()

    def send(tensor: Tensor) -> Tensor:
        if tensor.device == device:
            return tensor
        with torch.cuda.stream(copying):
            sent = _pinned(tensor).to(device, non_blocking=True)
        sent.record_stream(computing)
        return sent

    def hand_over() -> Iterator[Pair]:
        pair, has_arrived = arriving.popleft()
        computing.wait_event(has_arrived)
        yield pair
        used.append(computing.record_event())

    for pair in pairs:
        if len(used) > 1:  # or the host would run ahead, and fill the device with parts
            used.popleft().synchronize()
        arriving.append((_moved(pair, send), copying.record_event()))
        if len(arriving) > 1:
            yield from hand_over()
    while arriving:
        yield from hand_over()


def _pinned(tensor: Tensor) -> Tensor:
    return torch.empty_like(tensor, device="cpu", pin_memory=True).copy_(tensor)


@cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    """Always the same, because torch keeps a separate pool of memory for each stream."""
    return torch.cuda.Stream(device)
