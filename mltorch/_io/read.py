"""From a path to a `Table`."""

from __future__ import annotations

import errno
import os
from pathlib import Path
from typing import Any

import numpy as np

from mltorch._io import arrays
from mltorch._io.grid import Grid, read_grid
from mltorch._io.landscapes import read_landscapes
from mltorch._io.parse import parse
from mltorch._io.table import Table, aligned, label_key, rising, transposed


def read(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    labels: bool | None = None,
    skip: int = 0,
    transpose: bool = False,
) -> Table:
    """Read a table, an array, or a folder of excitation-emission matrices.

    Parameters
    ----------
    path
        A text table, .xlsx, .npy, .npz or .mat. ``"file.xlsx:name"`` picks a sheet or an array. A
        folder gives samples × emission × excitation, with a file for each sample.
    header, labels : bool, optional
        Whether the first row and the first column of the file are names. By default that is
        inferred, and a `ValueError` says so where it cannot be.
    skip : int
        Lines to ignore at the top. Plain titles and settings are skipped anyway, with a warning.
    transpose : bool
        For a file with samples as columns, or a folder with excitation as rows.
    """
    return read_table(path, header, labels, skip=skip, transpose=transpose)


def read_table(
    spec: Any,
    header: bool | None = None,
    labels: bool | None = None,
    like: Table | None = None,
    skip: int = 0,
    transpose: bool = False,
    flag: str = "",
) -> Table:
    """An open `header` or `labels` follows `like` if that fits. `flag` is their flags' prefix."""
    path, name = _located(spec)
    if skip < 0:
        raise ValueError(f"skip is a number of lines, and cannot be {skip}.")
    if path.is_dir():
        return read_landscapes(path, skip, transpose)
    if path.suffix.lower() in arrays.SUFFIXES:
        table = arrays.read_arrays(path, name)
        return transposed(table) if transpose else table
    grid = read_grid(path, name, skip)
    if like is not None:
        header, labels = _following(grid, transposed(like) if transpose else like, header, labels)
    table = parse(grid, header, labels, flag)
    return rising(transposed(table) if transpose else table, [1])


def read_words(spec: Any, data: Table) -> list[str]:
    """A word for each sample: from one column in the data's order, or from two, by sample name."""
    grid, count = read_grid(*_located(spec), 0), len(data.values)
    rows = grid.cells[len(grid.cells) == count + 1 :]
    if len(rows) != count or len(rows[0]) > 2:
        raise ValueError(
            f"{grid.path} has {len(rows)} rows of {len(rows[0])} cells. It needs a group for each "
            f"of the {count} samples, alone or after the sample's name."
        )
    names = [row[0] for row in rows] if len(rows[0]) == 2 else None
    places = Table(grid.path, np.arange(count)[:, None], (names, None), ("", ""))
    order = aligned(places, data, {0: 0})
    return [rows[place][-1] for place in order[:, 0]]


def _located(spec: Any) -> tuple[Path, str | None]:
    path, (stem, _, name) = Path(spec), str(spec).rpartition(":")
    if path.exists():
        return path, None
    if Path(stem).suffix.lower() in (".xlsx", ".xlsm", ".npz", ".mat") and Path(stem).is_file():
        return Path(stem), name
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))


def _following(
    grid: Grid, like: Table, header: bool | None, labels: bool | None
) -> tuple[bool | None, bool | None]:
    (rows, columns), size = like.labels[-2:], (len(grid.cells), len(grid.cells[0]))
    named = columns is not None, rows is not None
    if (size[0] - named[0], size[1] - named[1]) == like.values.shape[-2:]:
        return named[0] if header is None else header, named[1] if labels is None else labels

    def holds(cells: list[str], wanted: list[str] | None) -> bool | None:
        is_held = wanted and set(map(label_key, wanted)) <= set(map(label_key, cells))
        return True if is_held else None

    header = holds(grid.cells[0], columns) if header is None else header
    return header, holds([row[0] for row in grid.cells], rows) if labels is None else labels
