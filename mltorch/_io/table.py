"""Labelled matrices from files. Where a file can be read in two ways, this stops and asks."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mltorch._io.grid import Grid, read_grid
from mltorch._warnings import warn

Array = np.ndarray[Any, Any]
_MISSING = {"", "na", "nan", "n/a", "#n/a"}
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_ID_NAME = re.compile(
    r"|(sample|spectrum|row|obs|run)?[ _.]?(id|name|label|index|no\.|number|#)?", re.IGNORECASE
)


class Table(NamedTuple):
    path: Path
    values: Array
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    corner: str = ""

    def name_cell(self, row: int, column: int) -> str:
        row_name = repr(self.row_labels[row]) if self.row_labels else row + 1
        column_name = repr(self.column_labels[column]) if self.column_labels else column + 1
        return f"row {row_name}, column {column_name}"


def read_table(
    path: Path, header: bool | None = None, labels: bool | None = None, like: Table | None = None
) -> Table:
    """Read a text table or a .npy file.

    `header` and `labels` say whether the first row and the first column are names. Left open, they
    follow `like` if that makes the shapes agree, and are otherwise inferred.
    """
    if path.suffix.lower() == ".npy":
        return Table(path, _read_npy(path))
    grid = read_grid(path)
    if like is not None:
        named = like.column_labels is not None, like.row_labels is not None
        if (len(grid.cells) - named[0], len(grid.cells[0]) - named[1]) == like.values.shape:
            header, labels = named
    if header is None:
        header = _has_header(grid)
    if labels is None:
        labels = _has_labels(grid, header)
    if labels and (last := grid.cells[-1][0]).lower().rstrip(":") in _SUMMARIES:
        warn(f"{path}: the last row, {last!r}, was read as a sample. Remove it if it is not one.")
    return Table(
        path,
        _numbers(grid, header, labels),
        [row[0] for row in grid.cells[header:]] if labels else None,
        grid.cells[0][labels:] if header else None,
        grid.cells[0][0] if header and labels else "",
    )


def aligned(table: Table, data: Table) -> Array:
    """The values of `table` in the order of `data`. A single row or column stands for all."""
    values = table.values
    for axis, kind, own, wanted in (
        (0, "row", table.row_labels, data.row_labels),
        (1, "column", table.column_labels, data.column_labels),
    ):
        size, needed = values.shape[axis], data.values.shape[axis]
        if size == 1:
            continue
        if own and wanted and own != wanted:
            places = {label: place for place, label in enumerate(own)}
            if absent := [label for label in wanted if label not in places]:
                raise ValueError(
                    f"{table.path} has no {kind} {absent[0]!r}, which {data.path} has. "
                    "Give both files the same labels."
                )
            if len(places) < size or len(set(wanted)) < needed:
                raise ValueError(
                    f"The {kind} labels of {table.path} and {data.path} differ in order and some "
                    "repeat, so they cannot be matched. Put both files in the same order."
                )
            values = values.take([places[label] for label in wanted], axis)
        elif size != needed:
            raise ValueError(
                f"{table.path} has {size} {kind}s of numbers, but {data.path} has {needed}."
            )
    return values


def _read_npy(path: Path) -> Array:
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise ValueError(f"{path} is not a .npy file of numbers ({error}).") from None
    if values.ndim > 2 or values.dtype.kind not in "fiub":
        raise ValueError(
            f"{path} holds {values.dtype} of shape {values.shape}, not a matrix of real numbers."
        )
    return np.atleast_2d(values)


def _is_text(cell: str) -> bool:
    return cell.lower() not in _MISSING and not _NUMBER.fullmatch(cell)


def _as_numbers(cells: list[str]) -> Array:
    numbers = (cell.replace(",", ".") if _NUMBER.fullmatch(cell) else "nan" for cell in cells)
    return np.array([float(number) for number in numbers])


def _is_axis(cells: list[str]) -> bool:
    steps = np.diff(_as_numbers(cells))
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _has_header(grid: Grid) -> bool:
    corner, *top = grid.cells[0]
    if not top:
        return _is_text(corner)
    texts = [cell for cell in top if _is_text(cell)]
    if texts and not any(map(_NUMBER.fullmatch, top)):
        return True
    if texts:
        doubt = f"it mixes numbers with text such as {texts[0]!r}"
    elif _is_axis(top) and _ID_NAME.fullmatch(corner):
        return True
    elif _is_axis(top) and len(top) > 4 and not all(_is_axis(row[1:]) for row in grid.cells[1:4]):
        doubt = "its numbers run in order, like wavelengths"
    elif _is_axis(top) and len(set(np.diff(_as_numbers(top)).round(6))) == 1:
        doubt = "its numbers are evenly spaced, like wavelengths"
    elif not _NUMBER.fullmatch(corner) and _ID_NAME.fullmatch(corner):
        doubt = f"it holds numbers but starts with {corner!r}"
    else:
        return False
    raise ValueError(
        f"{grid.path}, line {grid.lines[0]} may be a header or data: {doubt}. "
        "Say which with --header or --no-header."
    )


def _has_labels(grid: Grid, header: bool) -> bool:
    body = grid.cells[header:]
    first = [row[0] for row in body]
    texts = [cell for cell in first if _is_text(cell)]
    name, is_whole = grid.cells[0][0], all(cell.isdigit() for cell in first)
    if header and (not name or (_ID_NAME.fullmatch(name) and (texts or is_whole))):
        return True
    # A column of measurements can hold text too, but it repeats itself or gives limits.
    names = {cell for cell in texts if cell[0] not in "<>"}
    if len(names) > 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in first):
        return True
    if texts:
        doubt = f"it mixes numbers with text such as {texts[0]!r}"
    elif _is_axis(first) and (is_whole or len(first) > 8):
        doubt = "its numbers run in order, like sample numbers or times"
    elif is_whole and len(first) > 1 and any("." in row[-1] or "," in row[-1] for row in body):
        doubt = "it holds whole numbers, like sample numbers, and other columns do not"
    else:
        return False
    raise ValueError(
        f"The first column of {grid.path} may be labels or data: {doubt}. "
        "Say which with --labels or --no-labels."
    )


def _numbers(grid: Grid, header: bool, labels: bool) -> Array:
    body = [row[labels:] for row in grid.cells[header:]]
    if not body or not body[0]:
        raise ValueError(f"{grid.path} holds no numbers, only labels.")
    with_comma = [cell for row in body for cell in row if "," in cell]
    if with_comma and grid.delimiter != ";" and all(map(_GROUPED.fullmatch, with_comma)):
        raise ValueError(
            f"{grid.path}: the comma in {with_comma[0]!r} may mark decimals or thousands. "
            "Save the file with decimal points and no digit grouping."
        )
    values = np.empty((len(body), len(body[0])))
    for i, row in enumerate(body):
        for j, cell in enumerate(row):
            if _is_text(cell):
                trouble = "is not a number. Correct it, or leave it blank if it is missing"
            elif with_comma and "." in cell:
                trouble = f"has a point, but {with_comma[0]!r} has a comma. Use one decimal mark"
            else:
                values[i, j] = math.nan if cell.lower() in _MISSING else cell.replace(",", ".")
                continue
            column = repr(grid.cells[0][j + labels]) if header else j + labels + 1
            raise ValueError(
                f"{grid.path}, line {grid.lines[i + header]}, column {column}: {cell!r} {trouble}."
            )
    return values
