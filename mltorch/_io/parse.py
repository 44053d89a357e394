"""From a grid of strings to a `Table`, less the notes and remarks that it holds."""

from __future__ import annotations

import re

import numpy as np

from mltorch._io import layout
from mltorch._io.cells import is_axis, is_censored, is_missing, is_text
from mltorch._io.censored import SIGNS, side_of, without_sign
from mltorch._io.grid import Grid
from mltorch._io.layout import is_id_name
from mltorch._io.options import Options
from mltorch._io.summaries import names_a_statistic
from mltorch._io.table import Array, Table
from mltorch._utils.warnings import warn

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}\b")
_COORDINATE = re.compile(
    r"#?([xyz]([ _]?pos(ition)?)?|row|col(umn)?|lat(itude)?|lon(gitude)?)(\s*[(\[].*)?",
    re.IGNORECASE,
)


def parse(grid: Grid, options: Options) -> Table:
    """Its rows and columns are those of the file. An open `header` or `labels` is inferred."""
    header, labels = options.header, options.labels
    grid = grid if header is False else _without_notes(grid)
    header = layout.has_header(grid, options) if header is None else header
    if header:
        grid = _without_repeated_header(grid)
        if labels is not False and (joined := _with_coordinates_joined(grid)):
            grid, labels = joined, True
        grid = _without_remarks(grid, labels)
        grid = _without_columns_off_axis(grid, options)
    elif grid.starts_with_comment:
        warn(f"{grid.path}: took line {grid.lines[0]} for a comment, and skipped that.")
        grid = grid.rows(range(1, len(grid.cells)))
    labels = layout.has_labels(grid, header, options) if labels is None else labels
    grid = grid if labels else _without_statistics(grid)
    is_data = not options.prefix  # a table of errors or references follows the data's layout
    if header and labels and is_data and not options.transpose and layout.names_wavelengths(grid):
        warn(layout.samples_in_columns(grid))
    # str() makes a plain string of a label that is also a marker of missing values.
    rows = [str(row[0]) for row in grid.cells[header:]] if labels else None
    columns = list(map(str, grid.cells[0][labels:])) if header else None
    corner = str(grid.cells[0][0]) if header and labels else ""
    values, sides = _numbers(grid, header, labels, options)
    return Table(grid.path, values, (rows, columns), (corner, ""), _sides=sides)


def _without_repeated_header(grid: Grid) -> Grid:
    """Files that were joined end to end each bring their header."""
    heading = grid.cells[0]
    repeats = {k for k, row in enumerate(grid.cells) if k and row == heading}
    if not repeats or not (len(heading) > 4 or any(map(is_text, heading))):
        return grid
    line = grid.lines[min(repeats)]
    warn(f"{grid.path}: skipped the header where it repeats, first on line {line}.")
    return grid.rows(k for k in range(len(grid.cells)) if k not in repeats)


def _without_statistics(grid: Grid) -> Grid:
    """In a table without labels, a last row with "Total" for its first number is no sample."""
    end = len(grid.cells)
    while end > 2 and names_a_statistic(grid.cells[end - 1][0]):
        end -= 1
    if end < len(grid.cells):
        warn(f"{grid.path}: left out the statistics from line {grid.lines[end]} on.")
    return grid.rows(range(end))


def _with_coordinates_joined(grid: Grid) -> Grid | None:
    """Several columns before an axis, unnamed or named like x and y, together label a sample."""
    axis, heading = layout.numbered_columns(grid), grid.cells[0]
    if not axis or axis.start < 2:
        return None
    if not all(is_missing(name) or _COORDINATE.fullmatch(name) for name in heading[: axis.start]):
        return None
    warn(f"{grid.path}: took the first {axis.start} columns for coordinates, which label the rows.")
    cells = []
    for row in grid.cells:
        label = row[0] if names_a_statistic(row[0]) else " ".join(row[: axis.start]).strip()
        cells.append([label, *row[axis.start :]])
    return grid._replace(cells=cells)


def _without_columns_off_axis(grid: Grid, options: Options) -> Grid:
    """Reference values beside a spectrum are no channels of it, unless ``header=True`` says so."""
    if not (axis := layout.spectrum_columns(grid)):
        return grid
    heading, n_labels = grid.cells[0], int(axis.start > 0 and options.labels is not False)
    others = (
        f"the columns {heading[n_labels : axis.start] + heading[axis.stop :]}, which are not on "
        f"the axis from {heading[axis[0]]} to {heading[axis[-1]]}"
    )
    if not options.header:
        warn(f"{grid.path}: left out {others}.")
        return grid.columns([*range(n_labels), *axis])
    if not options.prefix:
        warn(f"{grid.path}: kept {others}. Without --header or header=True they are left out.")
    return grid


def _without_notes(grid: Grid) -> Grid:
    count = _count_notes(grid)
    if not count:
        return grid
    warn(
        f"{grid.path}: took {count} line{'s' * (count > 1)} from line {grid.lines[1]} for units or "
        "notes, and skipped that."
    )
    return grid.rows([0, *range(1 + count, len(grid.cells))])


def _count_notes(grid: Grid) -> int:
    """Rows under the header that hold only words, and cannot be samples."""
    ends_in_axis = is_axis([row[0] for row in grid.cells[-5:]])
    for count, (first, *rest) in enumerate(grid.cells[1:]):
        is_units = rest and all(is_text(cell) and cell[0] not in SIGNS for cell in rest)
        is_note = ends_in_axis and is_text(first) and len(rest) > 1 and not any(rest)
        if not (is_units or is_note):
            return count
    return 0


def _without_remarks(grid: Grid, labels: bool | None) -> Grid:
    """Less the later columns that hold only words. One with a heading for names comes first."""
    heading, *body = grid.cells

    def is_words(column: int) -> bool:
        cells = (row[column] for row in body if not is_missing(row[column]))
        kinds = (is_text(cell) and (cell[0].isalpha() or bool(_DATE.match(cell))) for cell in cells)
        return next(kinds, False) and all(kinds)

    words = [column for column in range(1, len(heading)) if is_words(column)]
    lacks_numbers = len(words) == len(heading) - 1 and (
        labels or is_words(0) or is_id_name(heading[0])
    )
    if not words or lacks_numbers or len(body) < 2:
        return grid
    lacks_names = labels is not False and not is_words(0)
    naming = [k for k in words if is_id_name(heading[k]) or heading[k].lower().startswith("date")]
    names = naming[:1] if lacks_names else []
    if dropped := [heading[column] for column in words if column not in names]:
        warn(f"{grid.path}: left out the columns {dropped}, which hold only words.")
    order = [*names, *(column for column in range(len(heading)) if column not in words)]
    return grid.columns(order)


def _numbers(
    grid: Grid, header: bool, labels: bool, options: Options
) -> tuple[Array, Array | None]:
    """The values, and the side of each that is censored."""
    body = [row[labels:] for row in grid.cells[header:]]
    if not body or not body[0]:
        raise ValueError(f"{grid.path} holds no numbers, only labels.")
    with_comma = [cell for row in body for cell in row if "," in cell and not is_missing(cell)]
    if (
        with_comma
        and grid.delimiter != ";"
        and all(_GROUPED.fullmatch(without_sign(cell)) for cell in with_comma)
    ):
        raise ValueError(
            f"{grid.path}: the comma in {with_comma[0]!r} may mark decimals or thousands. "
            "Save the file with decimal points and no digit grouping."
        )
    values = np.empty((len(body), len(body[0])))
    sides = np.zeros(values.shape, np.int8)
    # A worksheet's numbers come with points, whatever was typed in the cells that hold text.
    are_limits_apart = not grid.delimiter and all(map(is_censored, with_comma))
    for i, row in enumerate(body):
        if not with_comma and "_" not in "".join(row):
            try:
                values[i] = list(map(float, row))
                continue
            except ValueError:  # a gap, or a cell to report
                pass
        for j, cell in enumerate(row):
            is_limit, has_point = is_censored(cell), "." in cell and not is_missing(cell)
            if is_text(cell):
                trouble = _not_a_number(cell, options)
            elif is_limit and options.prefix:
                trouble = "is a limit, which only the data can hold. Put a number in its place"
            elif with_comma and has_point and (is_limit or not are_limits_apart):
                trouble = f"has a point, but {with_comma[0]!r} has a comma. Use one decimal mark"
            elif is_limit:
                values[i, j], sides[i, j] = without_sign(cell).replace(",", "."), side_of(cell)
                continue
            else:
                values[i, j] = np.nan if is_missing(cell) else cell.replace(",", ".")
                continue
            column = repr(grid.cells[0][j + labels]) if header else j + labels + 1
            raise ValueError(
                f"{grid.path}, line {grid.lines[i + header]}, column {column}: {cell!r} {trouble}."
            )
    return values, sides if sides.any() else None


def _not_a_number(cell: str, options: Options) -> str:
    if cell[0] in SIGNS:
        return (
            f"is a limit, but not of a plain number. Write it like {cell[0]}0.05 or, to leave such "
            f"cells out, give {options.marking(cell)}"
        )
    if re.search(r"\d", cell) and cell[0] != "#":
        return "is not a number. Write it in plain digits, with no grouping, brackets or words"
    return (
        f"is not a number. Correct it or, if it marks a missing value, give {options.marking(cell)}"
    )
