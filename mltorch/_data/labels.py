"""The labels of an input's axes, in one form whichever library they came from."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mltorch._data.containers import Array, as_array, is_instance, is_pandas

# For each place in a result, the place to take it from. None leaves an axis as it is.
Order = Array | None


@dataclass(frozen=True, eq=False)
class Axis:
    """What is known of one axis. The fields' names are part of the saved format.

    Attributes
    ----------
    labels : (size,) or None
        Numbers, dates and durations keep their dtype. Anything else is an object, and those of a
        MultiIndex are tuples.
    name
        That of the index or dimension; for a MultiIndex, a tuple of its levels' names.
    time_zone
        If there is one, the labels are in UTC.
    is_dimension
        Whether `name` says which mode this is, wherever it stands, as in xarray.
    is_default
        Whether it had the index 0, 1, 2, ..., which counts as no labels.
    file_order
        1 if it runs as in the file that it was read from, -1 if it was reversed, 0 if no file.
    """

    size: int
    labels: Array | None = None
    name: Any = None
    time_zone: str | None = None
    is_dimension: bool = False
    is_default: bool = False
    file_order: int = 0

    def taken(self, order: Order) -> Axis:
        if order is None:
            return self
        labels = None if self.labels is None else self.labels[order]
        file_order = -self.file_order if _is_reversal(order, self.size) else 0
        return replace(
            self, size=len(order), labels=labels, is_default=False, file_order=file_order
        )

    @property
    def is_blank(self) -> bool:
        return self.labels is None and not (self.name or self.is_default or self.file_order)


Axes = tuple[Axis, ...]
# By the name of the argument that had them: "X", "y" and so on. "response" has a Series' name.
Labels = dict[str, Axes]


class HasAxes:
    """The base of the library's own labelled arrays."""

    values: Any

    def _axes(self) -> Axes:
        raise NotImplementedError

    def _censored(self) -> str:
        """Words about the cells that hold a limit in place of a measurement, if any do."""
        return ""


def refuse_unheeded_limits(arguments: Mapping[str, Any]) -> None:
    """A table's limits must not pass for measurements."""
    for name, value in arguments.items():
        is_heeded = name == "X" and arguments.get("limits") is not None
        if isinstance(value, HasAxes) and not is_heeded and (censored := value._censored()):
            raise ValueError(
                f"{censored}. In {name}, each limit would be taken for a measurement. To a call "
                "that takes it, pass limits=table.limits. Otherwise put numbers or NaN in those "
                "cells of table.values, and pass that."
            )


@dataclass(frozen=True, eq=False)
class Labelled(HasAxes):
    """Values with their labels, for an adapter that has converted or moved the values."""

    values: Any
    axes: Axes

    def _axes(self) -> Axes:
        return self.axes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)


def is_labelled_array(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray | int | float):  # all that torch.compile has to trace
        return False
    return (
        isinstance(value, HasAxes) or is_pandas(value) or is_instance(value, "xarray", "DataArray")
    )


def axes_of(value: Any) -> Axes | None:
    """None unless it is a DataFrame, a Series, a DataArray or a Table."""
    if not is_labelled_array(value):
        return None
    if isinstance(value, HasAxes):
        return value._axes()
    if is_pandas(value):
        return tuple(map(_of_index, value.axes))
    axes = []
    for dim, size in zip(value.dims, value.shape, strict=True):
        axis = _of_index(value.indexes[dim]) if dim in value.indexes else Axis(size)
        is_named = not re.fullmatch(r"dim_\d+", str(dim))  # xarray's default
        axes.append(replace(axis, name=dim if is_named else None, is_dimension=is_named))
    return tuple(axes)


def _of_index(index: Any) -> Axis:
    size, name = len(index), index.name if index.nlevels == 1 else tuple(index.names)
    if index.dtype.kind in "iu" and index.equals(_counting(size)):
        return Axis(size, name=name, is_default=True)
    if (zone := getattr(index, "tz", None)) is not None:
        return Axis(size, np.array(index.tz_convert(None)), name, str(zone))
    labels = np.array(index)
    if labels.dtype == object and index.nlevels == 1:
        labels[index.isna()] = None  # NaN and pd.NA do not equal themselves
    return Axis(size, labels, name)


def _counting(size: int) -> Any:
    from pandas import RangeIndex  # there is an index, so pandas is loaded

    return RangeIndex(size)


def values_of(value: Any) -> Any:
    """Without labels, and without a copy if they are all of one dtype."""
    if isinstance(value, HasAxes):
        return value.values
    return as_array(value) if is_labelled_array(value) else value


def taken(values: Any, order: Order, axis: int) -> Any:
    """Reorder one axis of an array or a tensor.

    A reversed array is a view, so that a memory-mapped file stays on disk.
    """
    if order is None:
        return values
    if isinstance(values, Tensor):
        return values.index_select(axis, torch.tensor(order.copy(), device=values.device))
    if _is_reversal(order, values.shape[axis]):
        return np.flip(values, axis)
    return values.take(order, axis)


def reversal(size: int) -> Array:
    return np.arange(size - 1, -1, -1)


def _is_reversal(order: Array, size: int) -> bool:
    return np.array_equal(order, reversal(size))
