"""Which cells of a grid are names, and which numbers. When in doubt, this stops and asks."""

from __future__ import annotations

import re
from typing import NoReturn

import numpy as np

from mltorch._io.cells import (
    NUMBER,
    SURELY_AN_AXIS,
    as_numbers,
    has_regular_steps,
    is_axis,
    is_censored,
    is_even,
    is_name,
    is_spliced_axis,
    is_text,
)
from mltorch._io.censored import SIGNS, without_sign
from mltorch._io.grid import Grid
from mltorch._io.options import Options
from mltorch._utils.warnings import warn

_ID_NAME = re.compile(
    r"|(sample|spectrum|row|obs|run)?[ _.]?(id|name|label|index|no\.|number|#)?", re.IGNORECASE
)
_ID_ENDING = re.compile(
    r".*([ _.](id|no\.?|nr\.?|number|code)|#)|batch|lot|code|nr\.?", re.IGNORECASE
)
_WAVELENGTH_NAME = re.compile(
    r"(wave[ _]?(length|number)s?|wl|lambda|\N{GREEK SMALL LETTER LAMDA}|raman[ _]?shift|nm|cm-1"
    r"|1/cm|m/z)(\b|_).*",
    re.IGNORECASE,
)
_LEAST_WAVELENGTH = 100  # in nm or per cm. Smaller numbers in a header may count samples
_TRANSPOSE = "--transpose, or transpose=True in Python"


def _text_doubt(texts: list[str]) -> str:
    if any(map(is_name, texts)):
        return f"it mixes numbers with text such as {texts[0]!r}"
    return f"it holds {texts[0]!r}, which is neither a name nor a plain number"


def _ask(subject: str, doubt: str, choice: str, otherwise: str = "") -> NoReturn:
    raise ValueError(f"{subject}: {doubt}. Say which with {choice}.{otherwise}")


def numbered_columns(grid: Grid) -> range | None:
    """The columns under an axis in the first row, if more than a corner stands beside it."""
    heading = grid.cells[0]
    numbered = [k for k, cell in enumerate(heading) if NUMBER.fullmatch(cell)]
    if not numbered or (numbered[0] < 2 and numbered[-1] == len(heading) - 1):
        return None
    first, end = numbered[0], numbered[-1] + 1
    return range(first, end) if is_spliced_axis(heading[first:end]) else None


def spectrum_columns(grid: Grid) -> range | None:
    """The `numbered_columns`, if they are surely the channels of a spectrum."""
    if not (columns := numbered_columns(grid)):
        return None
    axis, *below = (row[columns.start : columns.stop] for row in grid.cells[:6])
    return columns if _is_surely_an_axis(axis, below) else None


def has_header(grid: Grid, options: Options) -> bool:
    (corner, *top), below = grid.cells[0], [row[1:] for row in grid.cells[1:6]]
    subject = f"{grid.path}, line {grid.lines[0]} may be a header or data"
    if (top or [corner]) in (["NA"], ["na"]) and not re.search(r"\d", corner):
        if top and is_id_name(corner):
            return True
        doubt = f"{grid.cells[0][-1]!r} may be sodium or a missing value"
        _ask(subject, doubt, options.either("header"))
    if not top:
        return is_text(corner) or is_name(corner)
    if _names_classes(corner, top, grid.cells[1:]):
        return _are_classes(top, subject, options.either("header"))
    has_numbers = any(map(NUMBER.fullmatch, top))
    is_unmeasured = set(top) == {"Na"} and (len(top) > 1 or bool(NUMBER.fullmatch(corner)))
    if any(map(is_name, top)) and not has_numbers and not is_unmeasured:
        return True
    if spectrum_columns(grid) or (grid.starts_with_comment and is_spliced_axis(grid.cells[0])):
        return True
    if texts := [cell for cell in top if is_text(cell)]:
        doubt = _text_doubt(texts)
    elif any(map(is_censored, top)) and _may_be_classes(corner, top):
        doubt = "its numbers and limits run in order, like classes of size"
    elif _is_surely_an_axis(top, below) or (is_axis(top) and _ID_NAME.fullmatch(corner)):
        return True
    elif is_axis(top) and len(top) > 4 and not all(map(is_axis, below[:3])):
        doubt = "its numbers run in order, like wavelengths"
    elif (
        is_even(top)
        or _is_short_axis(grid.cells[0])
        or (len(top) > 4 and _is_alone_regular(top, below))
    ):
        doubt = "its numbers are evenly spaced, like wavelengths"
    elif not NUMBER.fullmatch(corner) and _ID_NAME.fullmatch(corner):
        doubt = f"it holds numbers but starts with {corner!r}"
    elif below and _stands_apart(top, below) and all(cell.isdigit() for cell in top):
        doubt = "it holds whole numbers far from those below"
    elif _may_be_wavelengths(top) and _is_unlike(top, [row[1:] for row in grid.cells[1:50]]):
        doubt = "its numbers are unlike those below, and could be wavelengths"
    else:
        return False
    _ask(subject, doubt, options.either("header"))


def _may_be_classes(corner: str, top: list[str]) -> bool:
    return is_text(corner) and is_axis(list(map(without_sign, top)))


def _are_classes(limits: list[str], subject: str, choice: str) -> bool:
    """Typeset signs, as in ≤18 and ≤65, are likelier in names than among measurements."""
    if all(map(str.isascii, limits)):
        _ask(subject, "it holds only limits, all different", choice)
    warn(f"{subject}. Its limits were taken for names; if they are not, say so with {choice}.")
    return True


def _names_classes(corner: str, top: list[str], below: list[list[str]]) -> bool:
    """Like ``site,≤2.5,≤10``: all limits, all different, and in a table that has no others."""
    are_limits = is_text(corner) or is_censored(corner) or not corner
    are_limits = are_limits and all(map(is_censored, top)) and len(set(top)) == len(top) > 1
    return are_limits and not any(any(map(is_censored, row[1:])) for row in below)


def _may_be_wavelengths(cells: list[str]) -> bool:
    return bool((as_numbers(cells) >= _LEAST_WAVELENGTH).all())


def _is_short_axis(row: list[str]) -> bool:
    return is_even(row) and _may_be_wavelengths(row)


def _is_unlike(top: list[str], below: list[list[str]]) -> bool:
    """Far larger, or whole above fractions. With few cells either could be chance."""
    numbers = np.array([as_numbers(row) for row in below])
    if len(below) < 3 or np.isfinite(numbers).sum() < SURELY_AN_AXIS:
        return False
    is_alone_whole = (
        all(cell.isdigit() for cell in top) and np.mean(numbers == numbers.round()) < 0.1
    )
    return bool(is_alone_whole) or _stands_apart(top, below)


def _is_alone_regular(top: list[str], below: list[list[str]]) -> bool:
    return bool(below) and has_regular_steps(top) and not any(map(is_spliced_axis, below))


def _is_surely_an_axis(top: list[str], below: list[list[str]]) -> bool:
    if len(top) < SURELY_AN_AXIS or not below or not is_spliced_axis(top):
        return False
    if is_even(top):
        return not any(map(is_even, below))
    if _may_be_wavelengths(top) and _is_alone_regular(top, below):
        return True
    is_like_wavelengths = is_axis(top) or _may_be_wavelengths(top)
    return is_like_wavelengths and _stands_apart(top, below) and not any(map(is_axis, below))


def _stands_apart(top: list[str], below: list[list[str]]) -> bool:
    """Whether the first row is ten times as large as all below, in nearly every column."""
    if not below:
        return False
    largest = np.abs(np.nan_to_num([as_numbers(row) for row in below])).max(0)
    return bool(np.mean(np.abs(as_numbers(top)) / 10 > largest) > 0.9)


def is_id_name(heading: str) -> bool:
    return bool(_ID_NAME.fullmatch(heading) or _ID_ENDING.fullmatch(heading))


def has_labels(grid: Grid, header: bool, options: Options) -> bool:
    first, (name, *top) = [row[0] for row in grid.cells[header:]], grid.cells[0]
    subject = f"The first column of {grid.path} may be labels or data"
    if not top:
        return False
    if header and _is_zero_corner(name, top):
        if is_axis(first) or any(map(is_name, first)):
            return True
        _ask(subject, "its heading 0 lies far from the others", options.either("labels"))
    if header and is_spliced_axis([name, *top]):
        return False
    texts = [cell for cell in first if is_text(cell)]
    is_whole, is_id = all(cell.isdigit() for cell in first), is_id_name(name)
    is_corner = is_text(name) and is_spliced_axis(top)  # words, where an axis would begin
    limits = list(filter(is_censored, first))
    is_named = not name or (is_id and (texts or limits or is_whole))
    if header and (is_named or (is_corner and (texts or limits or is_axis(first)))):
        return True
    names = set(filter(is_name, texts))  # a set, as words among measurements repeat themselves
    if len(names) > 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in first):
        return True
    if len(set(limits)) == len(first) > 1:
        return _are_classes(first, subject, options.either("labels"))
    if (texts or limits) and all(cell[0] in SIGNS for cell in texts):
        return False  # a limit with no number is then reported by its line and column
    may_transpose = not options.prefix and is_spliced_axis(first) and len(first) > 4
    if may_transpose and _runs_down(grid, header):
        if options.transpose:
            return True
        raise ValueError(_wavelengths_in_rows(grid, header))
    if texts:
        doubt = _text_doubt(texts)
    elif header and (is_id or is_corner):
        doubt = f"it holds numbers under the heading {name!r}"
    elif is_axis(first) and (is_whole or len(first) > 8):
        doubt = "its numbers run in order, like sample numbers or times"
    elif is_whole and _may_count_samples(first, [row[-1] for row in grid.cells[header:]]):
        doubt = "it holds whole numbers, like sample numbers"
    else:
        return False
    otherwise = f" If they are wavelengths, and the samples are columns, add {_TRANSPOSE}."
    asks_more = may_transpose and not options.transpose
    _ask(subject, doubt, options.either("labels"), otherwise * asks_more)


def _is_zero_corner(name: str, top: list[str]) -> bool:
    """A program that writes only numbers puts 0 where its two axes meet."""
    if as_numbers([name])[0] != 0 or not is_axis(top) or not _may_be_wavelengths(top):
        return False
    axis = as_numbers(top)
    return bool(axis.min() > 5 * np.abs(np.diff(axis)).max())


def _runs_down(grid: Grid, header: bool) -> bool:
    """Whether the first column is surely an axis, and so no variable."""
    if header and names_wavelengths(grid):
        return True
    first, *others = map(list, zip(*(row[:6] for row in grid.cells[header:]), strict=True))
    is_unnamed = not header and _may_be_wavelengths(first)
    return is_unnamed and _is_surely_an_axis(first, others)


def names_wavelengths(grid: Grid) -> bool:
    """Whether the corner says that wavelengths run down the first column, and not along the top."""
    (name, *top), first = grid.cells[0], [row[0] for row in grid.cells[1:]]
    is_named = bool(_WAVELENGTH_NAME.fullmatch(name))
    return is_named and not _may_be_wavelengths(top) and is_spliced_axis(first)


def samples_in_columns(grid: Grid) -> str:
    return (
        f"{grid.path} has wavelengths down its first column, so its samples are columns. Read it "
        f"with {_TRANSPOSE}."
    )


def _wavelengths_in_rows(grid: Grid, header: bool) -> str:
    if header or len(grid.cells[0]) == 2:
        return samples_in_columns(grid)
    return (
        f"The first column of {grid.path} is an axis. If it holds wavelengths, the samples are "
        f"columns: read it with {_TRANSPOSE}. If it holds times or numbers of samples, give "
        "--labels, or labels=True."
    )


def _may_count_samples(first: list[str], last: list[str]) -> bool:
    """Whether a first column of whole numbers never repeats, or is unlike the last column."""
    has_fractions = any("." in cell or "," in cell for cell in last)
    return len(first) > 1 and (len(set(first)) == len(first) > 8 or has_fractions)
