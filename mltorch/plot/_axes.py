"""What the plots share."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from mltorch._io.table import Array, Table

_MOST_NAMED, _MOST_TICKS = 25, 45


def unwrapped(result: Any, *kinds: type) -> Any:
    result = getattr(result, "model_", result)
    result = getattr(result, "_result", result)
    if not isinstance(result, kinds):
        raise TypeError(
            f"This plot takes {' or '.join(each.__name__ for each in kinds)}, not "
            f"{type(result).__name__}."
        )
    return result


def array(values: Any) -> Array:
    return (
        values.detach().cpu().double().numpy()
        if isinstance(values, Tensor)
        else np.asarray(values, float)
    )


def axes(ax: Any, x_label: str, y_label: str) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    return ax


def check_labels(labels: Table | None, mode: int, size: int) -> list[str] | None:
    if labels is None:
        return None
    if (
        not isinstance(labels, Table)
        or mode >= labels.values.ndim
        or labels.values.shape[mode] != size
    ):
        raise ValueError(
            f"labels must be the Table that was fitted, with {size} entries in mode {mode}."
        )
    return labels.labels[mode]


def mode_name(labels: Table | None, mode: int, n_modes: int) -> str:
    return (labels and labels.names[mode]) or (
        "sample" if not mode else "variable" if n_modes == 2 else f"mode {mode}"
    )


def positions(axis: Any, labels: Table | None, mode: int, size: int) -> Array:
    """Where a mode's entries lie along a matplotlib axis, on which it also writes their names."""
    names, numbers = (
        check_labels(labels, mode, size),
        labels.axis(mode) if labels and mode else None,
    )
    if numbers is not None and ((np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all()):
        return numbers
    places = np.arange(1.0, size + 1)
    if names:
        step = -(-size // (_MOST_TICKS if axis.axis_name == "x" else _MOST_NAMED))
        axis.set_ticks(
            places[::step],
            names[::step],
            parse_math=False,
            fontsize="x-small",
            rotation=90 * (axis.axis_name == "x"),
        )
    else:
        axis.get_major_locator().set_params(integer=True)
    return places


def name_points(ax: Any, points: Array, labels: Table | None, oddness: Array) -> None:
    """All of a few points, or else the five oddest."""
    names = check_labels(labels, 0, len(points))
    for index in np.argsort(-np.nan_to_num(oddness))[
        : len(points) if len(points) <= _MOST_NAMED else 5
    ]:
        if names and np.isfinite(points[index]).all():
            ax.annotate(
                names[index],
                points[index],
                (3, 3),
                textcoords="offset points",
                fontsize="x-small",
                parse_math=False,
            )
