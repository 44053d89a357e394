"""The data and their errors, as the flags describe them."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from torch import Tensor

from mltorch import noise
from mltorch._devices import resolve_device
from mltorch._io.read import read_table, read_words
from mltorch._io.table import Table, aligned
from mltorch._tensors import as_tensor
from mltorch.noise._survey import BadCells


def read_data(arguments: argparse.Namespace, like: Table | None = None) -> Table:
    return read_table(
        arguments.data,
        arguments.header,
        arguments.labels,
        like,
        arguments.skip,
        arguments.transpose,
    )


def on_device(arguments: argparse.Namespace, data: Table) -> Tensor:
    return as_tensor(data.values, "X").to(resolve_device(arguments.device, data.values.size))


def number_or_table(
    spec: str,
    like: Table,
    header: bool | None,
    labels: bool | None,
    transpose: bool = False,
    flag: str = "",
) -> Any:
    with suppress(ValueError):
        return float(spec)
    return aligned(read_table(spec, header, labels, like, transpose=transpose, flag=flag), like)


def read_groups(arguments: argparse.Namespace, data: Table) -> list[Any] | None:
    spec, count = arguments.replicates, len(data.values)
    if spec is None:
        return None
    if spec == "names":
        if data.labels[0] is None:
            raise ValueError(
                f"{data.path} has no sample names to find replicates by. Give a number or a file."
            )
        return list(data.labels[0])
    if not spec.isdecimal():
        return read_words(spec, data)
    if int(spec) < 2 or count % int(spec):
        raise ValueError(
            f"{count} samples do not fall into replicates of {spec}. Give a file of groups instead."
        )
    return [index // int(spec) for index in range(count)]


def read_sd(arguments: argparse.Namespace, data: Table) -> Any:
    """A number, an array or None. It also refuses flags of errors that lack their partner."""
    for flag, needed in (
        ("proportional", "constant"),
        ("structure", "replicates"),
        ("ridge", "covariance"),
    ):
        if getattr(arguments, flag) is not None and getattr(arguments, needed) is None:
            even = ", even if it is 0" * (needed == "constant")
            raise ValueError(f"--{flag} goes with --{needed}. Give that too{even}.")
    if arguments.sd is None:
        return None
    reading = arguments.header, arguments.labels, arguments.transpose
    return number_or_table(arguments.sd, data, *reading)


def read_errors(arguments: argparse.Namespace, data: Table, X: Any) -> noise.Noise | None:
    if (sd := read_sd(arguments, data)) is not None:
        return noise.Independent(sd)
    if arguments.constant is not None:
        return noise.constant_plus_proportional(
            X, arguments.constant, arguments.proportional or 0.0
        )
    if (groups := read_groups(arguments, data)) is not None:
        return noise.from_replicates(X, groups, arguments.structure or "pooled")
    if arguments.covariance is not None:
        return noise.Correlated(
            _covariance(arguments.covariance, data), ridge=arguments.ridge or 0.0
        )
    return None


def _covariance(spec: str, data: Table) -> Any:
    last = data.values.ndim - 1
    size, labels = data.values.shape[last], data.labels[last]
    square = Table(
        data.path,
        np.broadcast_to(0.0, (size, size)),
        (labels, labels),
        ("", ""),
        (0, 1) * (last in data._reversed),
    )
    table = read_table(spec, like=square)
    if table.values.ndim != 2:
        raise ValueError(
            f"{table.path} has shape {table.values.shape}, but a covariance is a square matrix."
        )
    if table.labels[0] is None and table.labels[1]:
        # The rows are in the order that the header has in the file.
        rows = table.labels[1][:: -1 if 1 in table._reversed else 1]
        table = Table(
            table.path,
            table.values,
            (rows if len(rows) == len(table.values) else None, table.labels[1]),
            table.names,
            table._reversed,
        )
    return aligned(table, square, spreads=False)


@contextmanager
def naming_cells(data: Table) -> Iterator[None]:
    try:
        yield
    except BadCells as error:
        raise ValueError(error.message.format(position=data._name_cell(*error.position))) from None
