"""Excitation-emission matrices, a file for each sample."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mltorch._io.cells import is_axis
from mltorch._io.grid import read_grid
from mltorch._io.limits import LARGEST_ARRAY, check_size
from mltorch._io.options import Options
from mltorch._io.parse import parse
from mltorch._io.scans import check_not_scans
from mltorch._io.table import Table, reversed_along, rising, transposed
from mltorch._utils.warnings import warn

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx")


def read_landscape(path: Path, options: Options) -> Table:
    """One matrix with both axes, as a tensor of one sample, in the file's order."""
    grid = read_grid(path, None, options)
    check_not_scans(grid, labels=True)
    if len(grid.cells[0]) == 2:
        raise ValueError(
            f"{path} holds one spectrum, where an excitation-emission matrix is needed. A folder "
            "with one spectrum a file is not read: put them in one table, with a row for each "
            "sample under a header of wavelengths. If the other files are matrices, move this "
            "one out."
        )
    table = parse(grid, options._replace(header=True, labels=True))
    table = transposed(table) if options.transpose else table
    if not all(is_axis(each or []) for each in table.labels):
        raise ValueError(
            f"{path} needs wavelengths, in order, along its first row and its first column. If it "
            "is not a sample, move it out of the folder."
        )
    return table._rearranged(
        lambda cells: cells[None],
        labels=([path.stem], *table.labels),
        names=("sample", "emission", "excitation"),
    )


def read_landscapes(folder: Path, options: Options) -> Table:
    """In the order of the first file. The others may run the other way."""
    files = _files(folder)
    first, *rest = tables = [rising(read_landscape(each, options), [1, 2]) for each in files]
    for table in rest:
        _check_same_axes(folder, first, table)
    emission, excitation = (np.mean(np.asarray(first.axis(mode))) for mode in (1, 2))
    if emission < excitation:
        warn(
            f"{folder}: the axis taken for emission lies below that taken for excitation. If they "
            "are swapped, " + ("do not transpose." if options.transpose else "transpose.")
        )
    values = np.concatenate([each.values for each in tables])
    labels = [each.stem for each in files], *first.labels[1:]
    table = replace(first, path=folder, values=values, labels=labels)
    if any(each._sides is not None for each in tables):
        none = np.zeros(first.values.shape, np.int8)
        sides = [none if each._sides is None else each._sides for each in tables]
        table = replace(table, _sides=np.concatenate(sides))
    for mode in first._reversed:
        table = reversed_along(table, mode)
    return table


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
