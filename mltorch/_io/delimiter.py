"""Which mark separates the cells of a text table."""

from __future__ import annotations

import re
from collections import Counter
from typing import TypeVar

from mltorch._io.cells import NUMBER, SURELY_AN_AXIS, is_even, is_measurement, is_value
from mltorch._io.censored import closed_up, without_sign

_Item = TypeVar("_Item")
_N_SAMPLED = 100  # lines
_LONGEST = 2000  # characters of a line that are looked at
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(,\d+(e[-+]?\d+)?)?\s*", re.IGNORECASE)


def sampled(lines: list[_Item]) -> list[_Item]:
    """An even spread, by which the body of a long table is judged."""
    return lines[:: 1 + len(lines) // _N_SAMPLED]


def find_delimiter(lines: list[str]) -> str:
    """Each line votes with the numbers it holds, so that titles and footers count for little."""
    lines = [line for line in lines if line.strip("\t;,| \n")]
    # A line counts once, as a footer may repeat its settings for every scan.
    bare = [closed_up(_unquoted(line))[:_LONGEST] for line in dict.fromkeys(sampled(lines))]
    marks = list(map(_likeliest_mark, bare))
    counts = [_count_numbers(line, mark) for line, mark in zip(bare, marks, strict=True)]
    votes: Counter[str] = Counter()
    for mark, count in zip(marks, counts, strict=True):
        votes[mark] += count
    # A table of words alone goes by the number of lines.
    delimiter = max(marks, key=lambda mark: (votes[mark], marks.count(mark)), default=",")
    if delimiter != ",":
        return delimiter
    # The commas may yet be decimal marks: in one named column, or in cells set apart by spaces.
    body = [
        line for line, mark, count in zip(bare, marks, counts, strict=True) if mark == "," and count
    ]
    if body and "," not in _unquoted(lines[0]) and _is_one_column(body):
        return ";"
    return " " if 2 * sum(map(_is_spaced, body)) > len(body) else ","


def _unquoted(line: str) -> str:
    return re.sub(r'"([^"]*)"', lambda found: "0" if is_value(found[1]) else "x", line)


def _likeliest_mark(line: str) -> str:
    """A line of one cell counts for the tab, which would not split the name of its column."""
    return next((mark for mark in "\t;,|" if mark in line), " " if " " in line.strip() else "\t")


def _count_numbers(line: str, mark: str) -> int:
    return sum(is_measurement(cell.strip()) for cell in line.split(mark))


def _is_one_column(body: list[str]) -> bool:
    """Not so if what precedes the commas is evenly spaced: that is a spectrum in whole counts."""
    body = [without_sign(line.strip()) for line in body]
    before = [line.partition(",")[0].strip() for line in body]
    is_spectrum = len(body) >= SURELY_AN_AXIS and is_even(before)
    return all(map(_DECIMAL_COMMA.fullmatch, body)) and not is_spectrum


def _is_spaced(line: str) -> bool:
    first, *rest = map(without_sign, line.split()[: -1 if len(line) == _LONGEST else None] or [""])
    if not rest or not all(NUMBER.fullmatch(cell) and cell[-1] != "," for cell in rest):
        return False
    if NUMBER.fullmatch(first):
        return first[-1] != "," and not any(cell[0] == "," for cell in rest)
    return "," not in first and sum("," in cell for cell in rest) > 1  # unlike "Sample 1,5"
