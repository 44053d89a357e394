"""From a path to a `Table`."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from mltorch._data.keys import label_key
from mltorch._io import arrays
from mltorch._io.grid import Grid, read_grid
from mltorch._io.landscapes import read_landscapes
from mltorch._io.missing import as_markers, with_gaps
from mltorch._io.options import Options
from mltorch._io.parse import parse
from mltorch._io.scans import check_not_scans
from mltorch._io.summaries import without_summaries
from mltorch._io.table import Table, aligned, rising, transposed
from mltorch._utils.warnings import warn


def read(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    labels: bool | None = None,
    skip: int = 0,
    transpose: bool = False,
    missing: float | str | Iterable[float | str] | None = None,
    keep_order: bool = False,
) -> Table:
    r"""Read a table, an array, or a folder of excitation-emission matrices.

    Parameters
    ----------
    path
        A text table, .xlsx, .npy, .npz or .mat. ``"file.xlsx:name"`` picks a sheet or an array. A
        folder gives samples × emission × excitation, with a file for each sample.
    header, labels : bool, optional
        Whether the first row and the first column of the file are names. By default that is
        inferred, and a `ValueError` says so where it cannot be.
    skip : int
        Lines to ignore at the top. Titles, settings and a footer are skipped anyway, with a
        warning.
    transpose : bool
        For a file with samples as columns, or a folder with excitation as rows.
    missing : number, str, or a list of them, optional
        What marks a missing value, such as ``-999`` or ``"n.d."``, besides blanks, NA and NaN. A
        likely marker that is not named here gives a warning, which an empty list turns off.
    keep_order : bool
        Leave an axis of falling numbers as it is in the file. By default it is reversed, with a
        warning.

    Returns
    -------
    Table
        The values and their labels. It can be passed wherever an array can. Cells such as ``<0.05``
        or ``>1000`` give a warning, and their `limits` must then be passed along with it.

    References
    ----------
    Shafranovich (2005). Common format and MIME type for comma-separated values (CSV) files. RFC
        4180.

    Examples
    --------
    >>> import pathlib, mltorch
    >>> _ = pathlib.Path("spectra.csv").write_text("sample,400,410\nA,0.1,0.2\nB,0.3,n.d.\n")
    >>> table = mltorch.io.read("spectra.csv", header=True, missing="n.d.")
    >>> table.values
    array([[0.1, 0.2],
           [0.3, nan]])
    >>> table.labels[0], table.axis(1)
    (['A', 'B'], array([400., 410.]))
    """
    options = Options(header, labels, skip, transpose, as_markers(missing), keep_order)
    table = read_table(path, options)
    if censored := table._censored():
        warn(f"{censored}. Each holds its limit as its value, so give a fit limits=table.limits.")
    return table


def read_table(spec: Any, options: Options, like: Table | None = None) -> Table:
    """A table that is to be matched to `like` follows its layout, and keeps the file's order."""
    path, name = _located(spec)
    if options.skip < 0:
        raise ValueError(f"skip is a number of lines, and cannot be {options.skip}.")
    if path.suffix.lower() in arrays.SUFFIXES and not path.is_dir():
        table = with_gaps(arrays.read_arrays(path, name), options)
        return transposed(table) if options.transpose else table
    if path.is_dir():
        table = with_gaps(read_landscapes(path, options), options)
    else:
        grid = read_grid(path, name, options)
        if like is None:
            check_not_scans(grid, options.labels)
        else:
            options = _following(grid, transposed(like) if options.transpose else like, options)
        table = with_gaps(parse(grid, options), options)
        table = without_summaries(transposed(table) if options.transpose else table)
    return table if options.keep_order or like is not None else _in_rising_order(table)


def _in_rising_order(table: Table) -> Table:
    turned = rising(table, list(range(1, table.values.ndim)))
    for mode in turned._reversed:
        labels = table.labels[mode] or []
        what = "columns" if table.values.ndim == 2 else f"{table.names[mode]} wavelengths"
        warn(
            f"{table.path}: the {what} fall from {labels[0]} to {labels[-1]}, and were reversed to "
            "rise. To keep the file's order, give --keep-order, or keep_order=True in Python."
        )
    return turned


def read_words(spec: Any, data: Table) -> list[str]:
    """A word for each sample: from one column in the data's order, or from two, by sample name."""
    grid, count = read_grid(*_located(spec), Options(), holds_words=True), len(data.values)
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


def _following(grid: Grid, like: Table, options: Options) -> Options:
    """With an open `header` or `labels` as in `like`, where the size or the labels agree."""

    def holds(cells: list[str], wanted: list[str] | None) -> bool | None:
        is_held = wanted and set(map(label_key, wanted)) <= set(map(label_key, cells))
        return True if is_held else None

    (rows, columns), size = like.labels[-2:], (len(grid.cells), len(grid.cells[0]))
    header: bool | None = columns is not None
    labels: bool | None = rows is not None
    if (size[0] - bool(header), size[1] - bool(labels)) != like.values.shape[-2:]:
        header, labels = holds(grid.cells[0], columns), holds([row[0] for row in grid.cells], rows)
    return options._replace(
        header=header if options.header is None else options.header,
        labels=labels if options.labels is None else options.labels,
    )
