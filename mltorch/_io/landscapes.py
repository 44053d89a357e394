"""Excitation-emission matrices, a file for each sample."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mltorch._io.grid import is_axis, read_grid
from mltorch._io.limits import LARGEST_ARRAY, check_size
from mltorch._io.parse import parse
from mltorch._io.table import Table, rising, transposed
from mltorch._warnings import warn

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx")


def read_landscape(path: Path, skip: int, transpose: bool) -> Table:
    """One matrix with both axes, as a tensor of one sample."""
    table = parse(read_grid(path, None, skip), True, True)
    table = rising(transposed(table) if transpose else table, [0, 1])
    if not all(is_axis(each or []) for each in table.labels):
        raise ValueError(
            f"{path} needs wavelengths, in order, along its first row and its first column. If it "
            "is not a sample, move it out of the folder."
        )
    return Table(
        path,
        table.values[None],
        ([path.stem], *table.labels),
        ("sample", "emission", "excitation"),
        tuple(k + 1 for k in table._reversed),
    )


def read_landscapes(folder: Path, skip: int, transpose: bool) -> Table:
    files = _files(folder)
    first, *rest = tables = [read_landscape(each, skip, transpose) for each in files]
    for table in rest:
        _check_same_axes(folder, first, table)
    emission, excitation = (np.mean(np.asarray(first.axis(mode))) for mode in (1, 2))
    if emission < excitation:
        warn(
            f"{folder}: the axis taken for emission lies below that taken for excitation. If they "
            "are swapped, transpose."
        )
    values = np.concatenate([each.values for each in tables])
    labels = [each.stem for each in files], *first.labels[1:]
    return replace(first, path=folder, values=values, labels=labels)


def _files(folder: Path) -> list[Path]:
    files = [each for each in folder.iterdir() if each.is_file() and each.name[0] not in ".~"]
    files.sort(key=_naturally)
    if others := [each.name for each in files if each.suffix.lower() not in _SUFFIXES]:
        warn(f"{folder}: left out {len(others)} files that are not tables, first {others[0]}.")
    files = [each for each in files if each.name not in others]
    if not files:
        raise ValueError(
            f"{folder} holds no file that ends in {', '.join(_SUFFIXES)}. Name the folder that "
            "has a file for each sample."
        )
    check_size(folder, sum(each.stat().st_size for each in files), LARGEST_ARRAY)
    return files


def _naturally(path: Path) -> list[Any]:
    """So that s2 comes before s10."""
    parts = re.split(r"(\d+)", path.name.lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _check_same_axes(folder: Path, first: Table, other: Table) -> None:
    for mode, name in enumerate(first.names[1:], 1):
        if not np.array_equal(np.asarray(first.axis(mode)), np.asarray(other.axis(mode))):
            spans = (f"{each.path.name} has {each._lines()[name]}" for each in (first, other))
            raise ValueError(
                f"The {name} axes in {folder} differ: {'; '.join(spans)}. Keep one scan setting "
                "to a folder."
            )
