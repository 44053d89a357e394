"""The data and their errors, as the flags describe them."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from mltorch import noise
from mltorch._data.tensors import as_tensor
from mltorch._data.validation import BadCells
from mltorch._io.missing import as_markers
from mltorch._io.options import Options
from mltorch._io.read import read_table, read_words
from mltorch._io.table import Table, aligned
from mltorch._utils.devices import resolve_device


def data_options(arguments: argparse.Namespace) -> Options:
    return Options(
        arguments.header,
        arguments.labels,
        arguments.skip,
        arguments.transpose,
        as_markers(arguments.missing),
        arguments.keep_order,
    )


def side_options(arguments: argparse.Namespace, name: str, default: Options) -> Options:
    """For the file of errors or references, whose flags begin with `name`."""
    given = {key: getattr(arguments, f"{name}_{key}") for key in ("header", "labels", "missing")}
    given["missing"] = as_markers(given["missing"])
    said = {key: value for key, value in given.items() if value is not None}
    return default._replace(skip=0, prefix=f"{name}-", **said)


def read_data(arguments: argparse.Namespace, like: Table | None = None) -> Table:
    if arguments.memory_limit is not None and (arguments.missing or arguments.sd_missing):
        raise ValueError(
            "--missing makes a copy of all the data, which --memory-limit rules out. Save the "
            "file with NaN for its missing values."
        )
    return read_table(arguments.data, data_options(arguments), like)


def on_device(arguments: argparse.Namespace, data: Table) -> Tensor:
    return as_tensor(data.values, "X").to(resolve_device(arguments.device, data.values.size))


def number_or_table(spec: str, like: Table, options: Options) -> Any:
    with suppress(ValueError):
        return float(spec)
    return aligned(read_table(spec, options, like), like)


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
    options = side_options(arguments, "sd", data_options(arguments))
    return number_or_table(arguments.sd, data, options)


def read_errors(arguments: argparse.Namespace, data: Table, X: Any) -> noise.Noise | None:
    stated = _stated_errors(arguments, data, X)
    if arguments.estimate_errors is None:
        return stated
    if not (stated is None or isinstance(stated, noise.Independent)):
        raise ValueError(
            "--estimate-errors is for independent errors, and cannot rescale a covariance. Drop "
            "one of the two."
        )
    return noise.Estimated(arguments.estimate_errors, None if stated is None else stated.sd)


def _stated_errors(arguments: argparse.Namespace, data: Table, X: Any) -> noise.Noise | None:
    if (sd := read_sd(arguments, data)) is not None:
        return noise.Independent(sd)
    if arguments.constant is not None:
        return noise.constant_plus_proportional(
            X, arguments.constant, arguments.proportional or 0.0
        )
    if (groups := read_groups(arguments, data)) is not None:
        return noise.from_replicates(X, groups, arguments.structure or "pooled")
    if arguments.covariance is not None:
        return noise.Correlated(_covariance(arguments, data), ridge=arguments.ridge or 0.0)
    return None


def _covariance(arguments: argparse.Namespace, data: Table) -> Any:
    last = data.values.ndim - 1
    size, labels = data.values.shape[last], data.labels[last]
    square = Table(
        data.path,
        np.broadcast_to(0.0, (size, size)),
        (labels, labels),
        ("", ""),
        (0, 1) * (last in data._reversed),
    )
    table = read_table(arguments.covariance, side_options(arguments, "sd", Options()), square)
    if table.values.ndim != 2:
        raise ValueError(
            f"{table.path} has shape {table.values.shape}, but a covariance is a square matrix."
        )
    rows, columns = table.labels
    if rows is None and columns and len(columns) == len(table.values):
        table = replace(table, labels=(columns, columns))  # the header names the rows too
    return aligned(table, square, spreads=False)


@contextmanager
def naming_cells(data: Table) -> Iterator[None]:
    try:
        yield
    except BadCells as error:
        raise ValueError(error.message.format(position=data._name_cell(*error.position))) from None
