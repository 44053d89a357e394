"""What a cell of a table holds, and whether a run of cells is an axis such as wavelengths."""

from __future__ import annotations

import re

import numpy as np

from mltorch._io.censored import SIGNS, is_limit
from mltorch._io.table import Array, is_monotone

Rows = list[tuple[int, list[str]]]  # with each one's line in the file
NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
SURELY_AN_AXIS = 8  # entries; so many random numbers are in order once in 20 000 times
_MISSING = {"", "na", "nan", "n/a", "#n/a"}
# Spellings of a number that are not read. They must not pass for names, or the data would be lost.
_OTHER_SPELLING = re.compile(
    r"[-+(\N{EN DASH}\N{FULLWIDTH HYPHEN-MINUS}]?"
    r"(\d{1,3}([.,'\s]\d{3})+|\d+)([.,\N{FULLWIDTH FULL STOP}]\d+)?"
    r"\s?[-)%]?"
)
_LIMIT = re.compile(rf"[{SIGNS}]=?\s*([-+]?[\d.,]+|[A-Za-z]{{2,4}}$)")  # <0.05 or <LOD


class Marker(str):
    """Text that the user said is missing. It keeps its spelling, in case it is also a label."""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or isinstance(cell, Marker)


def is_censored(cell: str) -> bool:
    return is_limit(cell) and not isinstance(cell, Marker)


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or is_limit(cell)


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def is_measurement(cell: str) -> bool:
    """A number, a number in a spelling that is not read, or a detection limit."""
    return bool(NUMBER.fullmatch(cell) or _OTHER_SPELLING.fullmatch(cell) or _LIMIT.match(cell))


def is_name(cell: str) -> bool:
    """Whether it can head a column. Sodium can, though among numbers "Na" is a missing value."""
    return cell == "Na" or (is_text(cell) and cell[0] not in "<>" and not is_measurement(cell))


def filled(row: list[str]) -> int:
    """The length of a row without its trailing blanks."""
    return next((length for length in range(len(row), 0, -1) if row[length - 1]), 0)


def as_numbers(cells: list[str]) -> Array:
    """NaN for whatever is not a number."""
    numbers = (cell.replace(",", ".") if NUMBER.fullmatch(cell) else "nan" for cell in cells)
    return np.array(list(map(float, numbers)))


def is_axis(cells: list[str]) -> bool:
    return len(cells) > 2 and is_monotone(as_numbers(cells))


def is_even(cells: list[str], tolerance: float = 0.01) -> bool:
    if not is_axis(cells) or not np.isfinite(numbers := as_numbers(cells)).all():
        return False
    steps = np.diff(numbers)
    return bool(np.ptp(steps) <= tolerance * abs(steps.mean()))


def is_spliced_axis(cells: list[str]) -> bool:
    """An axis, which may repeat a value or step back where the detector or grating changes."""
    numbers = as_numbers(cells)
    if len(cells) < 5 or not (np.isfinite(numbers) & (numbers > 0)).all():
        return is_axis(cells)
    steps = np.diff(numbers)
    steps = steps * np.sign(np.median(steps))
    n_splices = 0 if len(cells) < SURELY_AN_AXIS else 1 + len(cells) // 50
    return bool((steps < 0).sum() <= n_splices and (steps > 0).mean() > 0.5)


def has_regular_steps(cells: list[str]) -> bool:
    """Whether most steps equal the one before, as they do along each piece of a spliced axis."""
    if not is_spliced_axis(cells) or not np.isfinite(numbers := as_numbers(cells)).all():
        return False
    steps = np.diff(numbers)
    return bool(np.mean(np.abs(np.diff(steps)) < 0.05 * np.abs(steps[1:])) >= 0.5)
