"""Numbers with their labels, and matching one table to another."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]
Labels = list[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What `read` returns. It can be passed wherever an array can, and printing it says what it is.

    Attributes
    ----------
    values : array
        Samples first, with NaN in the gaps.
    labels : a list of str, or None, for each mode
    names : a str for each mode
        What the labels are, such as "emission". It may be empty.
    path : Path
    """

    path: Path
    values: Array
    labels: tuple[Labels, ...]
    names: tuple[str, ...]
    _reversed: tuple[int, ...] = ()  # the modes whose axis fell in the file

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def axis(self, mode: int) -> Array | None:
        """A mode's labels as numbers, such as wavelengths. None unless they all are numbers."""
        keys = list(map(label_key, self.labels[mode] or [""]))
        return np.array(keys) if all(isinstance(key, float) for key in keys) else None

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
            title = (
                "samples"
                if not mode
                else "variables"
                if self.values.ndim == 2
                else self.names[mode] or f"mode {mode}"
            )
            span = f"{labels[0]!r} to {labels[-1]!r}" if labels else "unlabelled"
            lines[title + " " * (title in lines) * mode] = (
                f"{size}, {span}" + ", put in rising order" * (mode in self._reversed)
            )
        return lines | {"missing": str(self._n_missing())}

    def _n_missing(self) -> int:
        step = max(1, 2**22 * len(self.values) // self.values.size)
        return sum(
            int(np.isnan(self.values[first : first + step]).sum())
            for first in range(0, len(self.values), step)
        )

    def __repr__(self) -> str:
        return "\n".join(
            (
                f"Table from {self.path}",
                *(f"{name:10} {text}" for name, text in self._lines().items()),
            )
        )


def mode_kinds(n_modes: int) -> list[str]:
    return (
        ["row", "column"]
        if n_modes <= 2
        else ["sample", *(f"mode {k} entry" for k in range(1, n_modes))]
    )


def label_key(label: str) -> str | float:
    """So that 400, 400.0 and 400,0 are one label."""
    try:
        number = float(label.replace(",", "."))
    except ValueError:
        return label
    return number if abs(number) < 1e15 and "_" not in label else label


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
    for axis, mode in (modes or {k: k + extra for k in range(values.ndim)}).items():
        own, wanted, kind = table.labels[axis], data.labels[mode], mode_kinds(values.ndim)[axis]
        size, needed = values.shape[axis], data.values.shape[mode]
        if (
            size == 1
            and spreads
            and not (own and wanted and label_key(own[0]) in map(label_key, wanted) and needed > 1)
        ):
            continue
        if own and wanted:
            order = _order(table, data, kind, own, wanted)
            values = values if order is None else values.take(order, axis)
        elif size != needed:
            raise ValueError(
                f"{table.path} has {size} {kind}s of numbers, but {data.path} has {needed}."
            )
        elif (axis in table._reversed) != (
            mode in data._reversed
        ):  # without labels, the files' order holds
            values = np.flip(values, axis)
    return values


def _order(
    table: Table, data: Table, kind: str, own: list[str], wanted: list[str]
) -> list[int] | None:
    if own == wanted:
        return None
    mine, theirs = (list(map(label_key, each)) for each in (own, wanted))
    if mine == theirs:
        return None
    places = {key: place for place, key in enumerate(mine)}
    if absent := [label for label, key in zip(wanted, theirs, strict=True) if key not in places]:
        raise ValueError(
            f"{table.path} has no {kind} {absent[0]!r}, which {data.path} has. Give both the same "
            "labels."
        )
    if len(places) < len(mine):
        raise ValueError(
            f"The {kind} labels of {table.path} and {data.path} differ in order and some "
            "repeat, so they cannot be matched. Put both in the same order."
        )
    return [places[key] for key in theirs]
