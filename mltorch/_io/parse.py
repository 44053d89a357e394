"""From a grid of strings to a `Table`, less the notes and remarks that it holds."""

from __future__ import annotations

import re

import numpy as np

from mltorch._io.grid import Grid, is_axis, is_missing, is_text
from mltorch._io.layout import has_header, has_labels, is_id_name
from mltorch._io.table import Array, Table
from mltorch._warnings import warn

_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def parse(grid: Grid, header: bool | None, labels: bool | None, flag: str = "") -> Table:
    """An open `header` or `labels` is inferred. `flag` is the prefix of their flags."""
    grid = grid if header is False else _without_notes(grid)
    header = has_header(grid, flag) if header is None else header
    grid = _without_remarks(grid, labels) if header else grid
    labels = has_labels(grid, header, flag) if labels is None else labels
    if labels and (last := grid.cells[-1][0]).lower().rstrip(":") in _SUMMARIES:
        warn(
            f"{grid.path}: the last row, {last!r}, was read as a sample. Remove it if it is not "
            "one."
        )
    rows = [row[0] for row in grid.cells[header:]] if labels else None
    columns = grid.cells[0][labels:] if header else None
    corner = grid.cells[0][0] if header and labels else ""
    return Table(grid.path, _numbers(grid, header, labels), (rows, columns), (corner, ""))


def _without_notes(grid: Grid) -> Grid:
    count = _count_notes(grid)
    if not count:
        return grid
    warn(
        f"{grid.path}: took {count} line{'s' * (count > 1)} from line {grid.lines[1]} for units or "
        "notes, and skipped that."
    )
    return grid._replace(
        cells=grid.cells[:1] + grid.cells[1 + count :],
        lines=grid.lines[:1] + grid.lines[1 + count :],
    )


def _count_notes(grid: Grid) -> int:
    """Rows under the header that hold only words, and cannot be samples."""
    ends_in_axis = is_axis([row[0] for row in grid.cells[-5:]])
    for count, (first, *rest) in enumerate(grid.cells[1:]):
        is_units = rest and all(is_text(cell) and cell[0] not in "<>" for cell in rest)
        is_note = ends_in_axis and is_text(first) and len(rest) > 1 and not any(rest)
        if not (is_units or is_note):
            return count
    return 0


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
    lacks_names = labels is not False and not is_words(0)
    names = [column for column in words if lacks_names and is_id_name(heading[column])][:1]
    if dropped := [heading[column] for column in words if column not in names]:
        warn(f"{grid.path}: left out the columns {dropped}, which hold only words.")
    order = [*names, *(column for column in range(len(heading)) if column not in words)]
    return grid._replace(cells=[[row[column] for column in order] for row in grid.cells])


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
        if not with_comma and "_" not in "".join(row):
            try:
                values[i] = list(map(float, row))
                continue
            except ValueError:  # a gap, or a cell to report
                pass
        for j, cell in enumerate(row):
            if is_text(cell):
                trouble = "is not a number. Correct it, or leave it blank if it is missing"
            elif with_comma and "." in cell:
                trouble = f"has a point, but {with_comma[0]!r} has a comma. Use one decimal mark"
            else:
                values[i, j] = np.nan if is_missing(cell) else cell.replace(",", ".")
                continue
            column = repr(grid.cells[0][j + labels]) if header else j + labels + 1
            raise ValueError(
                f"{grid.path}, line {grid.lines[i + header]}, column {column}: {cell!r} {trouble}."
            )
    return values
