"""The data and errors of a command, as a fit takes them and as its plots show them."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._cli.inputs import on_device, read_errors, read_sd
from mltorch._cli.likelihood import of_rows
from mltorch._data.samples import Samples
from mltorch._inference.new_errors import new_errors
from mltorch._io.table import Table
from mltorch._utils.devices import resolve_device
from mltorch.noise import Estimated, Noise

_SHOWN_ROWS, _SHOWN_CELLS = 2000, 2**21


class Shown(NamedTuple):
    """All samples or, of streamed data, an even spread."""

    data: Table
    X: Tensor
    errors: Noise | None
    limits: tuple[Any, Any] | None

    def under(self, model: Any) -> Shown:
        """With the errors that a model has estimated, as it gives them to new samples."""
        estimated = new_errors(model._span(), None, self.errors)
        return self if estimated is None else self._replace(errors=estimated.of(self.X))


class Given(NamedTuple):
    X: Any
    settings: dict[str, Any]  # the errors, the limits, and where to compute
    shown: Shown
    device: torch.device


def read_given(arguments: argparse.Namespace, data: Table, limits: tuple[Any, Any] | None) -> Given:
    own = {} if limits is None else {"limits": limits}
    if arguments.memory_limit is None:
        X = on_device(arguments, data)
        errors = read_errors(arguments, data, X)
        return Given(X, {"noise": errors, **own}, Shown(data, X, errors, limits), X.device)
    for flag in "constant", "replicates":
        if getattr(arguments, flag) is not None:
            raise ValueError(
                f"--{flag} works out errors from all the data at once, which --memory-limit rules "
                "out. Give --sd or --covariance."
            )
    sd = read_sd(arguments, data)
    is_plain = sd is not None and arguments.estimate_errors is None
    noise = None if is_plain else read_errors(arguments, data, data.values)
    device, limit = resolve_device(arguments.device, data.values.size), arguments.memory_limit
    samples = Samples(
        data.values, sd, None if isinstance(noise, Estimated) else noise, device, limit
    )
    count = min(len(data.values), _SHOWN_ROWS, max(2, _SHOWN_CELLS // data.values[0].size))
    rows = torch.arange(count) * len(data.values) // count
    X, errors = samples.of_rows(rows)
    names = [data.labels[0][row] if data.labels[0] else str(row + 1) for row in rows.tolist()]
    some = replace(data, values=X.numpy(), labels=(names, *data.labels[1:]), _sides=None)
    settings = {"sd": sd, "noise": noise, "device": device, "memory_limit": limit, **own}
    if isinstance(noise, Estimated):
        settings["sd"] = None  # the noise has it
        errors = Estimated(noise.kind, None if sd is None else errors._sd(X.shape))
    has_errors = samples.has_errors or isinstance(noise, Estimated)
    shown = Shown(some, X, errors if has_errors else None, of_rows(limits, data, rows.numpy()))
    return Given(data.values, settings, shown, device)
