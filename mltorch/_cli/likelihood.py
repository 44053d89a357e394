"""The loss and the limits, as the flags and the data's own censored cells describe them."""

from __future__ import annotations

import argparse
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch

from mltorch import losses
from mltorch._cli.inputs import data_options, number_or_table, side_options
from mltorch._io.table import Table
from mltorch._utils.warnings import warn
from mltorch_kernels.cells import row_blocks

# Each loss's class, and the flags that are its arguments.
_LOSSES: dict[str, tuple[type, tuple[str, ...]]] = {
    "huber": (losses.Huber, ("threshold",)),
    "student": (losses.StudentT, ("df",)),
    "poisson": (losses.Poisson, ("link", "gain", "read_sd")),
}


class Stated(NamedTuple):
    loss: Any = None
    limits: tuple[Any, Any] | None = None  # each a number or an array that broadcasts to the data

    def settings(self) -> dict[str, Any]:
        """The arguments for a call. There are none for a plain Gaussian likelihood."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def described(self, data: Table) -> tuple[dict[str, Any], dict[str, str]]:
        """For the summary, and for its lines."""
        name, own = name_of(self.loss), asdict(self.loss) if self.loss else {}
        below, above = _count_censored(data, self.limits)
        summary = {"loss": {"name": name, **own}, "censored": {"below": below, "above": above}}
        lines = {}
        if self.limits is not None:
            lines["censored"] = f"{below} below a limit, {above} above"
        if name != "gaussian":
            lines["loss"] = ", ".join([name, *(f"{key} {value}" for key, value in own.items())])
        return summary, lines


def name_of(loss: Any) -> str:
    return next((name for name, (kind, _) in _LOSSES.items() if type(loss) is kind), "gaussian")


def read_likelihood(arguments: argparse.Namespace, data: Table) -> Stated:
    stated = Stated(read_loss(arguments), _read_limits(arguments, data))
    if isinstance(stated.loss, losses.Poisson) and stated.limits is not None:
        raise ValueError(
            f"{data._censored() or 'There is a --below or --above'}, but the Poisson loss takes no "
            "limits. Name such cells with --missing, or give errors and another loss."
        )
    if arguments.replicates and any(_count_censored(data, stated.limits)):
        raise ValueError(
            "--replicates would take the limits of censored cells for measurements, and find too "
            "small an sd. Give --sd or --constant."
        )
    return stated


def warn_if_unscaled(stated: Stated, errors: Any) -> None:
    if errors is None and stated.settings() and not isinstance(stated.loss, losses.Poisson):
        warn(
            "No errors were given, so every sd is 1 in the units of the data. Unlike least "
            "squares, a robust loss and limits depend on that size. Give --sd or --constant."
        )


def read_loss(arguments: argparse.Namespace) -> Any:
    """None for the Gaussian one."""
    loss = None
    for name, (kind, flags) in _LOSSES.items():
        given = {key: value for key in flags if (value := getattr(arguments, key)) is not None}
        if name == arguments.loss:
            loss = kind(**given)
        elif given:
            raise ValueError(f"--{min(given).replace('_', '-')} goes only with --loss {name}.")
    return loss


def _read_limits(arguments: argparse.Namespace, data: Table) -> tuple[Any, Any] | None:
    if arguments.below is None and arguments.above is None:
        return data.limits
    options = side_options(arguments, "sd", data_options(arguments))
    lower, upper = (
        none if spec is None else number_or_table(spec, data, options)
        for spec, none in ((arguments.below, -np.inf), (arguments.above, np.inf))
    )
    if np.any(lower >= upper):
        raise ValueError("--below must be less than --above, for every variable.")
    if (own := data.limits) is None:
        return lower, upper
    # A cell that the file says is below a limit is above none, and the other way round.
    lower, upper = np.fmax(lower, own[0]), np.fmin(upper, own[1])
    return np.where(own[1] < np.inf, -np.inf, lower), np.where(own[0] > -np.inf, np.inf, upper)


def of_rows(limits: tuple[Any, Any] | None, data: Table, rows: Any) -> tuple[Any, Any] | None:
    if limits is None:
        return None
    lower, upper = (np.broadcast_to(each, data.values.shape)[rows] for each in limits)
    return lower, upper


def _count_censored(data: Table, limits: tuple[Any, Any] | None) -> tuple[int, int]:
    """A block at a time, since the data may be a mapped file."""
    below = above = 0
    for rows in row_blocks(len(data.values), data.values[0].size, torch.device("cpu")):
        if (some := of_rows(limits, data, rows)) is None:
            break
        values = data.values[rows]
        # In the dtype of the data, as a fit compares them.
        lower, upper = (
            each.astype(values.dtype) if values.dtype.kind == "f" else each for each in some
        )
        below, above = below + int((values <= lower).sum()), above + int((values >= upper).sum())
    return below, above
