"""A text file as a rectangle of strings, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from mltorch._warnings import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Grid(NamedTuple):
    path: Path
    cells: list[list[str]]
    lines: list[int]  # each row's line in the file
    delimiter: str


def read_grid(path: Path) -> Grid:
    """The table in a file, less blank rows, trailing separators and title lines."""
    text = _decode(path)
    last = next((line for line in reversed(text.splitlines()) if line.strip()), "")
    delimiter = next((mark for mark in "\t;,|" if mark in re.sub(r'"[^"]*"', "", last)), " ")
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    rows = [(line, row) for line, row in rows if any(row)]
    if not rows:
        raise ValueError(f"{path} is empty.")
    width = max(map(_filled, (row for _, row in rows)))
    while width > 2 and _filled(rows[0][1]) == 1:
        warn(f"{path}: took line {rows.pop(0)[0]} for a title and skipped it.")
    if len(rows) > 1 and len(rows[0][1]) == width - 1:  # R writes no corner above its row names
        rows[0][1].insert(0, "")
    for line, row in rows:
        if len(row) < width:
            raise ValueError(
                f"{path}, line {line} has {len(row)} cells, but another has {width}. Remove any "
                "notes above or below the table, and leave a missing value's cell blank."
            )
    return Grid(path, [row[:width] for _, row in rows], [line for line, _ in rows], delimiter)


def _filled(row: list[str]) -> int:
    return next(length for length in range(len(row), 0, -1) if row[length - 1])


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw:
        raise ValueError(f"{path} is not a text table. Save it as CSV in UTF-8, or as .npy.")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"{path} is not valid {encoding}. Save it again as UTF-8.") from None
    warn(f"{path} is not UTF-8, so it was read as Windows-1252. If labels look wrong, convert it.")
    return raw.decode("cp1252", errors="replace")
