"""Which cells of a grid are names, and which numbers. When in doubt, this stops and asks."""

from __future__ import annotations

import re
from typing import NoReturn

import numpy as np

from mltorch._io.grid import NUMBER, Grid, as_numbers, is_axis, is_text

_ID_NAME = re.compile(
    r"|(sample|spectrum|row|obs|run)?[ _.]?(id|name|label|index|no\.|number|#)?", re.IGNORECASE
)
_ID_ENDING = re.compile(
    r".*([ _.](id|no\.?|nr\.?|number|code)|#)|batch|lot|code|nr\.?", re.IGNORECASE
)
# Spellings of a number that are not read. They must not pass for names, or the data would be lost.
_FIGURE = re.compile(
    r"[-+(\N{EN DASH}\N{FULLWIDTH HYPHEN-MINUS}]?"
    r"(\d{1,3}([.,'\s]\d{3})+|\d+)([.,\N{FULLWIDTH FULL STOP}]\d+)?"
    r"\s?[-)%]?"
)
_SURELY_AN_AXIS = 8  # entries


def _is_even(cells: list[str]) -> bool:
    if not is_axis(cells):
        return False
    steps = np.diff(as_numbers(cells))
    return bool(np.ptp(steps) <= 0.01 * abs(steps.mean()))


def _is_name(text: str) -> bool:
    """A measurement can be text too: a limit, or a number in another spelling."""
    return text[0] not in "<>" and not _FIGURE.fullmatch(text)


def _text_doubt(texts: list[str]) -> str:
    if any(map(_is_name, texts)):
        return f"it mixes numbers with text such as {texts[0]!r}"
    return f"it holds {texts[0]!r}, which is neither a name nor a plain number"


def _ask(subject: str, doubt: str, flag: str, word: str) -> NoReturn:
    raise ValueError(
        f"{subject}: {doubt}. Say which with --{flag}{word} or --no-{flag}{word}, or {word}= in "
        "Python."
    )


def has_header(grid: Grid, flag: str) -> bool:
    (corner, *top), below = grid.cells[0], [row[1:] for row in grid.cells[1:6]]
    if not top:
        return is_text(corner)
    texts = [cell for cell in top if is_text(cell)]
    if any(map(_is_name, texts)) and not any(map(NUMBER.fullmatch, top)):
        return True
    if texts:
        doubt = _text_doubt(texts)
    elif is_axis(top) and (_ID_NAME.fullmatch(corner) or _is_surely_an_axis(top, below)):
        return True
    elif is_axis(top) and len(top) > 4 and not all(map(is_axis, below[:3])):
        doubt = "its numbers run in order, like wavelengths"
    elif _is_even(top):
        doubt = "its numbers are evenly spaced, like wavelengths"
    elif not NUMBER.fullmatch(corner) and _ID_NAME.fullmatch(corner):
        doubt = f"it holds numbers but starts with {corner!r}"
    elif below and _stands_apart(top, below) and all(cell.isdigit() for cell in top):
        doubt = "it holds whole numbers far from those below"
    else:
        return False
    _ask(f"{grid.path}, line {grid.lines[0]} may be a header or data", doubt, flag, "header")


def _is_surely_an_axis(top: list[str], below: list[list[str]]) -> bool:
    if len(top) < _SURELY_AN_AXIS or not below:
        return False
    if _is_even(top):
        return not any(map(_is_even, below))
    return _stands_apart(top, below) and not any(map(is_axis, below))


def _stands_apart(top: list[str], below: list[list[str]]) -> bool:
    largest = np.abs(np.nan_to_num([as_numbers(row) for row in below])).max(0)
    return bool(np.mean(np.abs(as_numbers(top)) > 10 * largest) > 0.9)


def is_id_name(heading: str) -> bool:
    return bool(_ID_NAME.fullmatch(heading) or _ID_ENDING.fullmatch(heading))


def has_labels(grid: Grid, header: bool, flag: str) -> bool:
    first, (name, *top) = [row[0] for row in grid.cells[header:]], grid.cells[0]
    if not top or (header and is_axis([name, *top])):
        return False
    texts = [cell for cell in first if is_text(cell)]
    is_whole, is_id = all(cell.isdigit() for cell in first), is_id_name(name)
    is_corner = is_text(name) and is_axis(top)  # words, where an axis would begin
    is_named = not name or (is_id and (texts or is_whole))
    if header and (is_named or (is_corner and (texts or is_axis(first)))):
        return True
    names = set(filter(_is_name, texts))  # a set, as words among measurements repeat themselves
    if len(names) > 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in first):
        return True
    if texts and all(cell[0] in "<>" for cell in texts):
        return False  # which reports the limit, by its line and column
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
    _ask(f"The first column of {grid.path} may be labels or data", doubt, flag, "labels")


def _may_count_samples(first: list[str], last: list[str]) -> bool:
    """Whether a first column of whole numbers never repeats, or is unlike the last column."""
    has_fractions = any("." in cell or "," in cell for cell in last)
    return len(first) > 1 and (len(set(first)) == len(first) > 8 or has_fractions)
