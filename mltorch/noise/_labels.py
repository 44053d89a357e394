"""Putting an error structure in the order of the data that it meets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from mltorch._data.keys import as_objects, holds
from mltorch._data.labels import Axes, Axis, Order, taken
from mltorch._data.matching import Mode, Modes, arrangement
from mltorch.noise._base import Noise
from mltorch.noise._correlated import Correlated
from mltorch.noise._full import Full
from mltorch.noise._independent import Independent
from mltorch.noise._kronecker import Kronecker
from mltorch.noise._low_rank import LowRank
from mltorch.noise._rebuild import rebuilt
from mltorch.noise._unknown import Estimated


def matched(errors: Noise, modes: Sequence[Mode]) -> Noise:
    """The structure in the order of `modes`. It is factored again only if that moves it.

    The result has no labels, so that it is not reordered twice.
    """
    if isinstance(errors, Full):
        return _matched_cells(errors, modes)
    tensors = []
    layouts = zip(errors._given, errors._given_axes(), _layout(errors, modes), strict=True)
    for tensor, axes, (name, own, n_exact) in layouts:
        found = arrangement(axes, name, own, n_spreading=len(own) - n_exact)
        tensors.append(found.apply(tensor, name))
    if all(new is old for new, old in zip(tensors, errors._given, strict=True)):
        return _without_labels(errors)
    return rebuilt(errors._recipe(), tensors)


def _without_labels(errors: Noise) -> Noise:
    if errors._labels is None:
        return errors
    bare = object.__new__(type(errors))  # copy.copy would detach its tensors
    vars(bare).update(vars(errors), _labels=None)
    return bare


def _layout(errors: Any, modes: Sequence[Mode]) -> list[tuple[str, Modes, int]]:
    """For each tensor: its name, the modes of its axes, and how many at the end never broadcast."""
    if isinstance(errors, Independent | Estimated):
        return [("sd", modes, 0)]
    if isinstance(errors, Kronecker):
        count = len(errors._given)
        last: Modes = modes[-count:] if len(modes) >= count else [None] * count
        return [
            (
                f"the covariance of mode {k}",
                [last[k] if each.numel() else None] * each.ndim,
                each.ndim,
            )
            for k, each in enumerate(errors._given)
        ]
    others = list(modes)
    mode = others.pop(errors.dim) if -len(modes) <= errors.dim < len(modes) else None
    if isinstance(errors, Correlated):
        return [("the covariance", [*others, mode, mode], 2)]
    assert isinstance(errors, LowRank)
    return [("sd", modes, 0), ("factors", [*others, mode, None], 2)]


def _matched_cells(errors: Full, modes: Sequence[Mode]) -> Noise:
    cells = errors._given_axes()[0][0] if errors._given else Axis(errors._matrix.shape[0])
    order = _order_of_cells(cells, modes, errors.order)
    if order is None:
        return _without_labels(errors)
    if errors._given:
        matrix = taken(taken(errors._given[0], order, 0), order, 1)
    else:
        from mltorch.noise._sparse import as_csr

        matrix = as_csr(getattr(errors, errors._kind), errors._name)[order][:, order]
    if errors.precision is not None and len(order) < cells.size:
        raise ValueError(
            "The precision describes more cells than are used, and a part of a precision is not "
            "the precision of that part. Give the covariance instead."
        )
    return Full(**{errors._kind: matrix}, order=errors.order, ridge=errors.ridge)


def _order_of_cells(cells: Axis, modes: Sequence[Mode], flattening: Any) -> Order:
    """A cell's label is a tuple with one for each mode, as `stack` and `unstack` make them."""
    if len(modes) == 1:
        return modes[0].order_of(cells, "the covariance", "entry")
    is_stacked = isinstance(cells.name, tuple) and len(cells.name) == len(modes)
    if is_stacked and all(mode.axis.labels is not None or mode.axis.is_default for mode in modes):
        step = 1 if flattening == "C" else -1
        names = [
            range(mode.axis.size) if mode.axis.is_default else as_objects(mode.axis)
            for mode in modes
        ]
        wanted = [each[::step] for each in product(*names[::step])]
        stacked, unstacked = (
            Axis(len(wanted), np.fromiter((each[::k] for each in wanted), object)) for k in (1, -1)
        )
        axis = unstacked if holds(cells, unstacked) and not holds(cells, stacked) else stacked
        return Mode(axis, modes[0].owner).order_of(cells, "the covariance", "cell")
    sizes = [(mode.given or mode.axis).size for mode in modes]
    orders = [
        mode.order_of(Axis(size, file_order=cells.file_order), "the covariance", "cell")
        for mode, size in zip(modes, sizes, strict=True)
    ]
    if all(order is None for order in orders):
        return None
    if np.prod(sizes) != cells.size:
        raise ValueError(
            f"The covariance describes {cells.size} cells, but X has the shape {tuple(sizes)}."
        )
    places = np.arange(cells.size).reshape(sizes, order=flattening)
    for number, order in enumerate(orders):
        places = taken(places, order, number)
    return places.ravel(flattening)


def own_modes(errors: Noise, shape: Sequence[int]) -> list[Mode]:
    """The modes of data of this shape, labelled as the structure itself is."""
    modes = [Mode(Axis(size), "the errors") for size in shape]
    if isinstance(errors, Full):
        return modes
    found: dict[Mode, Axis] = {}
    for axes, (_, own, _) in zip(errors._given_axes(), _layout(errors, modes), strict=True):
        for axis, mode in zip(reversed(axes), reversed(own), strict=False):
            if mode and axis.size == mode.axis.size and found.get(mode, mode.axis).labels is None:
                found[mode] = axis
    return [replace(mode, axis=found.get(mode, mode.axis)) for mode in modes]


def inherited(errors: Noise, data: Axes) -> tuple[Axes, ...] | None:
    """The labels of a structure that was worked out from data with these axes."""
    if isinstance(errors, Full):
        return None
    layouts = _layout(errors, [Mode(axis, "X") for axis in data])
    found = []
    for tensor, (_, modes, _) in zip(errors._given, layouts, strict=True):
        pairs = zip(modes[len(modes) - tensor.ndim :], tensor.shape, strict=True)
        found.append(
            tuple(
                replace(mode.axis, is_dimension=mode.axis.is_dimension and modes.count(mode) == 1)
                if mode and mode.axis.size == size
                else Axis(size)
                for mode, size in pairs
            )
        )
    return tuple(found)
