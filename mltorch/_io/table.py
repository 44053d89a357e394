"""Numbers with their labels, and matching one table to another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mltorch._data.keys import label_key
from mltorch._data.labels import Axes, Axis, HasAxes, taken
from mltorch._data.matching import Mode, mode_kinds

Array = np.ndarray[Any, Any]
Labels = list[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Table(HasAxes):
    """What `read` returns. It can be passed wherever an array can, and printing it says what it is.

    Attributes
    ----------
    values : array
        Samples first, with NaN in the gaps. A cell such as ``<0.05`` holds its limit.
    limits : (lower, upper), or None if no cell is censored
        For a fit's `limits`. Each is shaped like `values`, and infinite where a cell has none.
    labels : a list of str, or None, for each mode
    names : a str for each mode
        What the labels are, such as "emission". It may be empty.
    path : Path
    """

    path: Path
    values: Array
    labels: tuple[Labels, ...]
    names: tuple[str, ...]
    _reversed: tuple[int, ...] = ()  # the modes that run the other way in the file
    _sides: Array | None = None  # -1 where a cell lies below its value, 1 above, and otherwise 0

    @property
    def limits(self) -> tuple[Array, Array] | None:
        if self._sides is None or not self._sides.any():
            return None
        lower, upper = (np.where(self._sides == k, self.values, k * np.inf) for k in (-1, 1))
        return lower, upper

    def _rearranged(self, change: Callable[[Array], Array], **fields: Any) -> Table:
        """With the cells moved or picked by `change`."""
        sides = None if self._sides is None else change(self._sides)
        return replace(self, values=change(self.values), _sides=sides, **fields)

    def _censored(self) -> str:
        """How many cells are, and the first. It is empty if none is."""
        if self._sides is None or not len(places := np.argwhere(self._sides)):
            return ""
        first = tuple(places[0])
        spelled = f"{'<' if self._sides[first] < 0 else '>'}{self.values[first]:g}"
        return (
            f"{self.path} has {len(places)} censored cell{'s' * (len(places) > 1)}, first "
            f"{spelled} at {self._name_cell(*first)}"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def axis(self, mode: int) -> Array | None:
        """A mode's labels as numbers, such as wavelengths. None unless they all are numbers."""
        keys = list(map(label_key, self.labels[mode] or [""]))
        return np.array(keys) if all(isinstance(key, float) for key in keys) else None

    def _axes(self) -> Axes:
        together = zip(self.values.shape, self.labels, self.names, strict=True)
        return tuple(
            Axis(
                size,
                np.array(labels, object) if labels else None,
                name or None,
                file_order=-1 if mode in self._reversed else 1,
            )
            for mode, (size, labels, name) in enumerate(together)
        )

    def _name_cell(self, *position: int) -> str:
        kinds = mode_kinds(self.values.ndim)
        together = zip(kinds, self.labels, position, strict=False)
        return ", ".join(
            f"{kind} {repr(labels[index]) if labels else index + 1}"
            for kind, labels, index in together
        )

    def _lines(self) -> dict[str, str]:
        """What was read."""
        lines = {}
        for mode, (size, labels) in enumerate(zip(self.values.shape, self.labels, strict=True)):
            title = self._title(mode)
            span = f"{labels[0]!r} to {labels[-1]!r}" if labels else "unlabelled"
            order = "falling" if falls(self, mode) else "rising"
            note = f", put in {order} order" if mode in self._reversed else ""
            padding = " " * mode if title in lines else ""  # two modes may have one name
            lines[title + padding] = f"{size}, {span}{note}"
        lines["missing"] = str(self._n_missing())
        if self._sides is not None and self._sides.any():
            below, above = (np.count_nonzero(self._sides == side) for side in (-1, 1))
            lines["censored"] = f"{below} below a limit, {above} above"
        return lines

    def _title(self, mode: int) -> str:
        if not mode:
            return "samples"
        return "variables" if self.values.ndim == 2 else self.names[mode] or f"mode {mode}"

    def _n_missing(self) -> int:
        step = max(1, 2**22 * len(self.values) // self.values.size)
        return sum(
            int(np.isnan(self.values[first : first + step]).sum())
            for first in range(0, len(self.values), step)
        )

    def __repr__(self) -> str:
        lines = (f"{name:10} {text}" for name, text in self._lines().items())
        return "\n".join((f"Table from {self.path}", *lines))


def is_monotone(axis: Array) -> bool:
    """Whether it rises at every step, or falls at every step."""
    return bool((axis[1:] > axis[:-1]).all() or (axis[1:] < axis[:-1]).all())


def transposed(table: Table) -> Table:
    """Its last two modes."""
    last = table.values.ndim - 1
    order = [*range(last - 1), last, last - 1]
    return table._rearranged(
        lambda cells: cells.transpose(order),
        labels=tuple(table.labels[k] for k in order),
        names=tuple(table.names[k] for k in order),
        _reversed=tuple(order[k] for k in table._reversed),
    )


def rising(table: Table, modes: list[int]) -> Table:
    """With those of `modes` reversed whose axis falls."""
    for mode in modes:
        table = reversed_along(table, mode) if falls(table, mode) else table
    return table


def falls(table: Table, mode: int) -> bool:
    axis = table.axis(mode)
    return axis is not None and bool(axis[0] > axis[-1]) and is_monotone(axis)


def reversed_along(table: Table, mode: int) -> Table:
    labels = list(table.labels)
    labels[mode] = (labels[mode] or [])[::-1] or None
    return table._rearranged(
        lambda cells: np.flip(cells, mode).copy(),
        labels=tuple(labels),
        _reversed=tuple(sorted({*table._reversed} ^ {mode})),
    )


def aligned(
    table: Table, data: Table, modes: dict[int, int] | None = None, spreads: bool = True
) -> Array:
    """The values of `table` in the order of `data`.

    `modes` pairs its modes with the data's; by default the last with the last. If it `spreads`, a
    mode of size one stands for all.
    """
    values, extra = table.values, data.values.ndim - table.values.ndim
    if modes is None and extra < 0:
        raise ValueError(
            f"{table.path} has {values.ndim} ways, but {data.path} has {data.values.ndim}."
        )
    own_axes, wanted_axes = table._axes(), data._axes()
    for axis, mode in (modes or {k: k + extra for k in range(values.ndim)}).items():
        own, wanted, kind = own_axes[axis], wanted_axes[mode], mode_kinds(values.ndim)[axis]
        is_by_position = own.labels is None or wanted.labels is None
        if is_by_position and own.size != wanted.size and not (own.size == 1 and spreads):
            raise ValueError(
                f"{table.path} has {own.size} {kind}s of numbers, but {data.path} has "
                f"{wanted.size}."
            )
        target = Mode(wanted, str(data.path), remedy="Give both the same labels.")
        values = taken(values, target.order_of(own, str(table.path), kind, spreads), axis)
    return values
