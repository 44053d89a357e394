"""What each public argument is matched to. `ROLES` has them by name."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mltorch._data.call import Call, Role, along, is_mask, remembered
from mltorch._data.factors import known_values, start
from mltorch._data.keys import checksum
from mltorch._data.labels import Axis, axes_of, values_of
from mltorch._data.matching import (
    Mode,
    arranged,
    axes_or_blanks,
    modes_of,
    shape_of,
)
from mltorch._data.standards import secondary
from mltorch._utils.warnings import warn

_FILL = (
    "Add what was not measured as NaN, for instance with reindex, or pass an array (.values) to "
    "match by position."
)


def data(call: Call, name: str, value: Any) -> Any:
    """The data of a fit, whose order everything else takes."""
    if isinstance(count := call.arguments.get("batch_dims"), int | np.integer):
        call.n_batch_axes = int(count)
    return call.lead("X", name, value, [])


def matrices(call: Call, name: str, value: Any) -> Any:
    """The data of a matrix fit: one matrix, or a batch of them."""
    call.n_batch_axes = max(0, len(shape_of(value)) - 2)
    return data(call, name, value)


def applied_to(model: str = "self", *, like: str = "X", free: int | None = 0) -> Role:
    """Data for the fit in the argument `model`, which remembers their axes as those of `like`.

    The mode `free` is that of the samples, which are new. With None they are the fitted ones.
    """

    def role(call: Call, name: str, value: Any) -> Any:
        call.fitted = remembered(call.arguments.get(model))
        modes: list[Mode | None] = [
            Mode(axis, "the model", remedy=_FILL) for axis in call.fitted.get(like, ())
        ]
        if modes and free is not None:
            modes[free] = None
        if modes and free == 0:  # a layer takes any number of axes of samples
            modes = [None] * (len(shape_of(value)) - len(modes) + 1) + modes[1:]
        values = call.lead("X", name, value, modes)
        for mode in call.modes["X"]:
            _check_use_of_entries(mode, name)
        return values

    return role


def _check_use_of_entries(mode: Mode, name: str) -> None:
    if mode.order is None or mode.given is None:
        return
    n_used = len(np.unique(mode.order))
    if n_used < len(mode.order):
        raise ValueError(
            f"Some of the model's labels repeat, and those of {name} do not, so they cannot be "
            "matched. Give it the labels that were fitted, in their order."
        )
    if n_used < mode.given.size:
        warn(f"{name} has variables that the model was not fitted to, which are left out.")


new_samples = applied_to()


def fitted_samples(call: Call, name: str, value: Any) -> Any:
    call.n_batch_axes = call.arguments["self"].chi2.ndim
    return applied_to(free=None)(call, name, value)


def new_samples_of_each_member(call: Call, name: str, value: Any) -> Any:
    call.n_batch_axes = call.arguments["self"].chi2.ndim
    return applied_to(free=-len(call.arguments["self"]._shape()))(call, name, value)


def broadcast_to(key: str) -> Role:
    def role(call: Call, name: str, value: Any) -> Any:
        call.refuse_if_transposed(key, name, axes_or_blanks(value))
        return arranged(value, name, call.modes.get(key, []), spreads=True)

    return role


def limits(call: Call, name: str, value: Any) -> Any:
    if not isinstance(value, tuple | list):
        return value
    return tuple(None if each is None else broadcast_to("X")(call, name, each) for each in value)


def errors(call: Call, name: str, value: Any) -> Any:
    """An error structure. A correlated one applies to each member of a batch."""
    if not hasattr(value, "_matched"):
        return value
    modes, is_independent = call.modes.get("X", []), value._is_cellwise
    call.refuse_if_transposed("X", name, value._given_axes()[0] if is_independent else (Axis(0),))
    return value._matched(modes if is_independent else modes[call.n_batch_axes :])


def per_sample(call: Call, name: str, value: Any) -> Any:
    return along(call.mode(0), name, value)


def channels(call: Call, name: str, value: Any) -> Any:
    """A mask, or positions, which have nothing to be matched by."""
    return spectrum(call, name, value) if is_mask(value) else values_of(value)


def spectrum(call: Call, name: str, value: Any) -> Any:
    """One spectrum or several, matched to the channels of X."""
    return call.lead(name, name, value, [None, call.mode(-1)][-len(shape_of(value)) :])


def responses(call: Call, name: str, value: Any) -> Any:
    known = call.fitted.get(name, ())
    columns = Mode(known[1], "the model") if len(known) == 2 else None
    if columns and shape_of(value)[1:] == (1,) == (columns.axis.size,):
        columns = None  # the only response, whatever it is called
    if len(axes_of(value) or ()) == 1 and (title := getattr(value, "name", None)) is not None:
        call.fitted = {"response": (Axis(1, np.fromiter([title], object)),)} | call.fitted
    return call.lead(name, name, value, [call.mode(0), columns][: len(shape_of(value))])


def fitted_responses(call: Call, name: str, value: Any) -> Any:
    """The references of the very samples that the argument ``result`` is of."""
    call.fitted = remembered(call.arguments["result"])
    call.modes["X"] = modes_of(call.fitted.get("X", ()), "the result")
    return responses(call, name, value)


def same_channels(call: Call, name: str, value: Any) -> Any:
    """Another instrument's spectra, which may have names of its own for the same channels."""
    columns = call.mode(1)
    return call.lead(name, name, value, [call.mode(0), columns and replace(columns, is_loose=True)])


def deferred(call: Call, name: str, value: Any) -> Any:
    """One or more objects that were made before the data were known. See `by_label_later`."""
    if type(value) is tuple:
        return tuple(deferred(call, name, each) for each in value)
    remake = getattr(value, "_remake", None)
    return value if remake is None else remake(call.modes)


@dataclass(frozen=True)
class LabelledGroup:
    """A ``group=`` of processes, with what this one has to tell the others of its labels."""

    group: Any
    checksum: int = 0  # of the labels within a sample, or 0 if there are none
    refusal: ValueError | None = None


def process_group(call: Call, name: str, value: Any) -> Any:
    within = [mode.axis for mode in call.modes.get("X", [])[1:]]
    if all(axis.labels is None for axis in within):
        return value
    return LabelledGroup(value, checksum(within))


# In the order in which they are matched, so each comes after those that it is matched to.
ROLES: dict[str, Role] = {
    "X": data,
    "x": data,
    "sd": broadcast_to("X"),
    "x_sd": broadcast_to("X"),
    "constant": broadcast_to("X"),
    "proportion": broadcast_to("X"),
    "input": broadcast_to("X"),
    "noise": errors,
    "limits": limits,
    "y": responses,
    "y_sd": broadcast_to("y"),
    "groups": per_sample,
    "in_first": per_sample,
    "sample_weight": per_sample,
    "design": per_sample,
    "reference": spectrum,
    "channels": channels,
    "targets": spectrum,
    "target_sd": broadcast_to("targets"),
    "primary": same_channels,
    "secondary": secondary,
    "secondary_sd": broadcast_to("secondary"),
    "constraints": known_values,
    "init": start,
    "steps": deferred,
    "least_squares": deferred,
    "group": process_group,
}
