"""From a path to a `Table`."""

from __future__ import annotations

import errno
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mltorch._io import arrays, layout
from mltorch._io.grid import Grid, is_missing, is_text, read_grid
from mltorch._io.limits import LARGEST_ARRAY, check_size
from mltorch._io.table import Table, aligned, label_key
from mltorch._warnings import warn

_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_LANDSCAPES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx")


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
        return _landscapes(path, skip, transpose)
    if path.suffix.lower() in arrays.SUFFIXES:
        table = arrays.read_arrays(path, name)
        return _transposed(table) if transpose else table
    grid = read_grid(path, name, skip)
    if like is not None:
        header, labels = _following(grid, _transposed(like) if transpose else like, header, labels)
    table = _of_grid(grid, header, labels, flag)
    return _rising(_transposed(table) if transpose else table, [1])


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
    order = aligned(
        Table(grid.path, np.arange(count)[:, None], (names, None), ("", "")), data, {0: 0}
    )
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
        return (
            True if wanted and set(map(label_key, wanted)) <= set(map(label_key, cells)) else None
        )

    header = holds(grid.cells[0], columns) if header is None else header
    return header, holds([row[0] for row in grid.cells], rows) if labels is None else labels


def _of_grid(grid: Grid, header: bool | None, labels: bool | None, flag: str = "") -> Table:
    n_notes = _count_notes(grid) if header is not False else 0
    if n_notes:
        warn(
            f"{grid.path}: took {n_notes} line{'s' * (n_notes > 1)} from line {grid.lines[1]} for "
            "units or notes, and skipped that."
        )
        grid = grid._replace(
            cells=grid.cells[:1] + grid.cells[1 + n_notes :],
            lines=grid.lines[:1] + grid.lines[1 + n_notes :],
        )
    header = layout.has_header(grid, flag) if header is None else header
    grid = _without_remarks(grid, labels) if header else grid
    labels = layout.has_labels(grid, header, flag) if labels is None else labels
    if labels and (last := grid.cells[-1][0]).lower().rstrip(":") in _SUMMARIES:
        warn(
            f"{grid.path}: the last row, {last!r}, was read as a sample. Remove it if it is not "
            "one."
        )
    rows = [row[0] for row in grid.cells[header:]] if labels else None
    columns, corner = (
        grid.cells[0][labels:] if header else None,
        grid.cells[0][0] if header and labels else "",
    )
    return Table(grid.path, layout.numbers(grid, header, labels), (rows, columns), (corner, ""))


def _without_remarks(grid: Grid, labels: bool | None) -> Grid:
    """Less the later columns that hold only words. One with a heading for names comes first."""
    heading, *body = grid.cells

    def is_words(column: int) -> bool:
        cells = (row[column] for row in body if not is_missing(row[column]))
        kinds = (is_text(cell) and cell[0].isalpha() for cell in cells)
        return next(kinds, False) and all(kinds)

    words = [column for column in range(1, len(heading)) if is_words(column)]
    if not words or len(words) == len(heading) - 1 or len(body) < 2:
        return grid
    names = (
        []
        if labels is False or is_words(0)
        else [k for k in words if layout.is_id_name(heading[k])][:1]
    )
    if dropped := [heading[column] for column in words if column not in names]:
        warn(f"{grid.path}: left out the columns {dropped}, which hold only words.")
    order = [*names, *(column for column in range(len(heading)) if column not in words)]
    return grid._replace(cells=[[row[column] for column in order] for row in grid.cells])


def _count_notes(grid: Grid) -> int:
    """Rows under the header that hold only words, and cannot be samples."""
    for count, (first, *rest) in enumerate(grid.cells[1:]):
        is_units = (
            rest
            and all(is_text(cell) and cell[0] not in "<>" for cell in rest)
            and not any(map(is_missing, rest))
        )
        is_note = (
            is_text(first)
            and not any(rest)
            and len(rest) > 1
            and layout.is_axis([row[0] for row in grid.cells[-5:]])
        )
        if not (is_units or is_note):
            return count
    return 0


def _transposed(table: Table) -> Table:
    """Its last two modes."""
    last = table.values.ndim - 1
    order = [*range(last - 1), last, last - 1]
    return Table(
        table.path,
        table.values.transpose(order),
        tuple(table.labels[k] for k in order),
        tuple(table.names[k] for k in order),
        tuple(order[k] for k in table._reversed),
    )


def _rising(table: Table, modes: list[int]) -> Table:
    for mode in modes:
        axis, labels = table.axis(mode), list(table.labels)
        if axis is not None and len(axis) > 1 and (np.diff(axis) < 0).all():
            labels[mode] = (labels[mode] or [])[::-1]
            table = replace(
                table,
                values=np.flip(table.values, mode).copy(),
                labels=tuple(labels),
                _reversed=(*table._reversed, mode),
            )
    return table


def _landscapes(folder: Path, skip: int, transpose: bool) -> Table:
    def naturally(path: Path) -> list[Any]:
        return [
            int(part) if k % 2 else part
            for k, part in enumerate(re.split(r"(\d+)", path.name.lower()))
        ]

    files = sorted(
        (each for each in folder.iterdir() if each.is_file() and each.name[0] not in ".~"),
        key=naturally,
    )
    if others := [each.name for each in files if each.suffix.lower() not in _LANDSCAPES]:
        warn(f"{folder}: left out {len(others)} files that are not tables, first {others[0]}.")
    files = [each for each in files if each.name not in others]
    if not files:
        raise ValueError(
            f"{folder} holds no file that ends in {', '.join(_LANDSCAPES)}. Name the folder that "
            "has a file for each sample."
        )
    check_size(folder, sum(each.stat().st_size for each in files), LARGEST_ARRAY)
    first, *rest = tables = [read_landscape(each, skip, transpose) for each in files]
    for table in rest:
        for mode in 1, 2:
            if not np.array_equal(np.asarray(first.axis(mode)), np.asarray(table.axis(mode))):
                spans = "; ".join(
                    f"{each.path.name} has {each._lines()[each.names[mode]]}"
                    for each in (first, table)
                )
                raise ValueError(
                    f"The {first.names[mode]} axes in {folder} differ: {spans}. Keep one scan "
                    "setting to a folder."
                )
    emission, excitation = (np.mean(np.asarray(first.axis(mode))) for mode in (1, 2))
    if emission < excitation:
        warn(
            f"{folder}: the axis taken for emission lies below that taken for excitation. If they "
            "are swapped, transpose."
        )
    values = np.concatenate([each.values for each in tables])
    return replace(
        first, path=folder, values=values, labels=([each.stem for each in files], *first.labels[1:])
    )


def read_landscape(path: Path, skip: int, transpose: bool) -> Table:
    """One matrix with both axes, as a tensor of one sample."""
    table = _of_grid(read_grid(path, None, skip), True, True)
    table = _rising(_transposed(table) if transpose else table, [0, 1])
    if not all(layout.is_axis(each or []) for each in table.labels):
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
