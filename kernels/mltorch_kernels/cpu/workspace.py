"""What compiled code works on and in: the data's `Source`, and each thread's scratch arrays."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from mltorch_kernels.cells import Cells, Stacked
from mltorch_kernels.cpu import compiled, jobs
from mltorch_kernels.cpu.bands import Source, Strided, band_height
from mltorch_kernels.cpu.jobs import Job, Work
from mltorch_kernels.cpu.records import zeros
from mltorch_kernels.host import as_array
from mltorch_kernels.tails import tail_of

Item = TypeVar("Item")
LARGEST_STORED = 2**19  # cells; their weights and values then take 8 MB
_MOST_KEPT, _LARGEST_KEPT = 32, 2**16  # scratch records that a thread keeps, and numbers in each

_kept = threading.local()
_sources: WeakKeyDictionary[Cells, Source] = WeakKeyDictionary()


def kept(key: Hashable, size: int, make: Callable[[], Item], cells: Cells | None = None) -> Item:
    """This thread's scratch of about `size` numbers. If large, it lasts only as long as `cells`."""
    if size > _LARGEST_KEPT and cells is None:
        return make()
    owner = _kept if cells is None or size <= _LARGEST_KEPT else _shared(cells).scratch
    spaces: dict[Any, Any] = vars(owner)
    found: Item = spaces.pop(key, None) or make()
    spaces[key] = found
    if len(spaces) > _MOST_KEPT:
        del spaces[next(iter(spaces))]
    return found


def work_for(cells: Cells, q: int, r: int, n_pinned: int) -> Work:
    """This thread's."""
    shape = (n := cells.shape[1]), (t := _shared(cells).t), q, r, n_pinned, cells.loss is not None
    return kept(shape, n * (t + q * q), lambda: Work.of(*shape), cells)


class _Shared:
    """What some cells have in common with all that are taken from them."""

    def __init__(self, cells: Cells) -> None:
        (m, n), (values, sd) = cells.shape, _strided_pair(cells)
        self.n_sets = len(cells.stack[0]) if isinstance(cells, Stacked) else 1
        self.t, self.scratch, self.n_passes = band_height(m, n), threading.local(), 0
        self.fields: dict[str, Any] = {"m": m, "n": n, "t": self.t, "values": values, "sd": sd}
        self.fields |= {"value_scale": 1 / cells.value_unit, "sd_unit": cells.sd_unit}
        for name in "kept_rows", "kept_columns":
            if (mask := getattr(cells, name)) is not None:
                self.fields[name] = np.ascontiguousarray(mask.numpy())
        if loss := cells.loss:
            self.fields |= {"loss_kind": loss.kind, "loss": np.array(loss[1:])}
        if loss and cells.limits:
            (lower, upper), tail = _strided_pair(cells.limits), tail_of(loss.kind, loss.size)
            self.fields |= {"lower": lower, "upper": upper, "tail": tail.pieces}
            self.fields |= {"tail_density": tail.density, "last_piece": len(tail.pieces) // 2 - 1}
        self.is_small = 0 < self.n_sets * m * n <= LARGEST_STORED


def _strided_pair(cells: Cells) -> list[Strided]:
    pair = cells.stack if isinstance(cells, Stacked) else (cells.values, cells.sd)
    pairs = zip(pair, cells.column_offsets, strict=True)
    return [_strided(*each, isinstance(cells, Stacked)) for each in pairs]


def _strided(tensor: Tensor, columns: int | Tensor, is_stack: bool) -> Strided:
    size, steps = tensor.element_size(), tensor.stride()[:2] if is_stack else (0, tensor.stride(0))
    strided = Strided(start=tensor.data_ptr(), item_size=size)
    strided.set(source_step=size * steps[0], row_step=size * steps[1])
    if isinstance(columns, int):
        strided.set(column_step=size * columns)
    else:
        strided.set(column_offsets=columns.numpy())
    return strided


def _shared(cells: Cells) -> _Shared:
    shared: _Shared | None = vars(cells).get("_compiled")
    return shared or vars(cells).setdefault("_compiled", _Shared(cells))


def source_of(cells: Cells, n_passes: int = 1) -> Source:
    """For so many passes. Small data that are read more than once are stored as the passes like."""
    shared = _shared(cells)
    if (source := _sources.get(cells)) is None:
        source = _sources[cells] = Source(**shared.fields)
        if isinstance(cells, Stacked):
            source.set(sources=np.ascontiguousarray(as_array(cells.sources)))
        if cells.row_weights is not None:
            source.set(row_weights=np.ascontiguousarray(as_array(cells.row_weights), float))
    shared.n_passes += n_passes
    if shared.is_small and shared.n_passes > 1 and "stored" not in vars(source):
        if "stored" not in shared.fields:
            m, n = cells.shape
            height = (3 if cells.limits else 2) * n
            source.set(stored=zeros(shared.n_sets, -(-m // shared.t), height, shared.t))
            job, work = Job(task=jobs.STORE), work_for(cells, 1, 1, 0)
            compiled.load().run(jobs.VISIT, source, job, work, (0, shared.n_sets), (0, m))
            shared.fields["stored"] = source.stored
        source.set(stored=shared.fields["stored"])
    return source
