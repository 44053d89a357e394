"""A text file or a worksheet as a rectangle of strings, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mltorch._io.limits import LARGEST_TEXT, check_size
from mltorch._io.table import Array, is_monotone
from mltorch._warnings import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Rows = list[tuple[int, list[str]]]  # with each one's line in the file
_MISSING = {"", "na", "nan", "n/a", "#n/a"}
NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
# The sign of a typeset number or of its exponent, but not that in a label, which follows a word.
_MINUS = re.compile(r"\N{MINUS SIGN}(?:(?<![\w)].)|(?<=[\d.]e.))(?=[.,]?\d|inf)", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not NUMBER.fullmatch(cell)


def as_numbers(cells: list[str]) -> Array:
    """NaN for whatever is not a number."""
    numbers = (cell.replace(",", ".") if NUMBER.fullmatch(cell) else "nan" for cell in cells)
    return np.array(list(map(float, numbers)))


def is_axis(cells: list[str]) -> bool:
    return len(cells) > 2 and is_monotone(as_numbers(cells))


class Grid(NamedTuple):
    path: Path
    cells: list[list[str]]
    lines: list[int]  # each row's line in the file
    delimiter: str


def read_grid(path: Path, sheet: str | None, skip: int) -> Grid:
    """The table in a file, less `skip` lines, blank rows, trailing separators and titles."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows, delimiter = _worksheet(path, sheet)[skip:], ""
    else:
        rows, delimiter = _split(path, skip)
    rows = [(line, row) for line, row in rows if any(row)]
    if not rows:
        raise ValueError(f"{path} is empty.")
    if n_titles := _count_titles(rows):
        first, last = rows[0][0], rows[n_titles - 1][0]
        lines = f"line {first}" if first == last else f"lines {first} to {last}"
        warn(f"{path}: took {lines} for a title or settings, and skipped that.")
        rows = rows[n_titles:]
    width = max(_filled(row) for _, row in rows)
    if len(rows) > 1 and len(rows[0][1]) == width - 1:  # R writes no corner above its row names
        rows[0][1].insert(0, "")
    for line, row in rows:
        if len(row) < width:
            raise ValueError(
                f"{path}, line {line} has {len(row)} cells, but another has {width}. Remove any "
                "notes above or below the table, and leave a missing value's cell blank."
            )
    margin = min(next(k for k, cell in enumerate(row) if cell) for _, row in rows)
    return Grid(path, [row[margin:width] for _, row in rows], [line for line, _ in rows], delimiter)


def _count_titles(rows: Rows) -> int:
    """Lines above the table: those that do not fill its width and cannot be a sample."""
    counts = Counter(len(row) for _, row in rows[len(rows) // 2 :])
    length = max(counts, key=lambda each: (counts[each], each))
    width = max(_filled(row) for _, row in rows[len(rows) // 2 :] if len(row) == length)
    for count, (_, row) in enumerate(rows[:-1]):
        first, below = next(cell for cell in row if cell), rows[count + 1 :]
        is_alone = width > 2 and _filled(row) == 1
        is_misshapen = len(row) < width - 1
        is_partial = _filled(row) != width or first.startswith("#")
        # A sample with gaps at its end is partial too, but no heading follows it.
        is_title = is_alone or is_misshapen or (is_partial and _is_heading(below, width))
        if not (is_text(first) and is_title):
            return count
    return 0


def _is_heading(rows: Rows, width: int) -> bool:
    """Whether the first full row names the columns, in words or by an axis."""
    full = next((row[1:width] for _, row in rows if _filled(row) == width), [])
    if not full or all(map(is_text, full)):
        return bool(full)
    return len(full) >= 5 and is_axis(full)


def _split(path: Path, skip: int) -> tuple[Rows, str]:
    lines = io.StringIO(_MINUS.sub("-", _decode(path)), newline=None).readlines()[skip:]
    delimiter = _delimiter(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(skip + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {skip + reader.line_num}: {error}. Check its quotes."
        ) from None
    return rows, delimiter


def _delimiter(lines: list[str]) -> str:
    """Judged by the last lines, since titles above the table may hold any mark."""
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines[-20:] if line.strip()]
    last = next((line for line in reversed(bare) if line.strip("\t;,| \n")), "")
    delimiter = next((mark for mark in "\t;,|" if mark in last), " ")
    if delimiter != ",":
        return delimiter
    # The commas may yet be decimal marks: in one named column, or in cells set apart by spaces.
    head = next((line for line in lines[:2] if line.strip()), ",")
    if "," not in head and all(re.fullmatch(r"[-+]?\d+(,\d+)?\s*", line) for line in bare[1:]):
        return ";"
    is_spaced = all(
        re.fullmatch(r"\s*(\S*\d,\d\S*\s+)+\S*\d,\d\S*\s*", line)
        and max(cell.count(",") for cell in line.split()) == 1
        for line in bare[-2:]
    )
    return " " if is_spaced else ","


def _worksheet(path: Path, sheet: str | None) -> Rows:
    import pandas

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(each.file_size for each in archive.infolist())
        if size <= LARGEST_TEXT:
            sheets = pandas.read_excel(
                path, None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
            )
    except (zipfile.BadZipFile, KeyError, SyntaxError, ValueError) as error:
        raise ValueError(
            f"{path} is not a workbook that can be read ({error}). Save it again as .xlsx."
        ) from None
    check_size(path, size, LARGEST_TEXT)
    used = [name for name, frame in sheets.items() if frame.size]
    if not used:
        return []
    if (sheet is None and len(used) > 1) or (sheet is not None and sheet not in sheets):
        raise ValueError(f"{path} has the sheets {used}. Name one, as in {path}:{used[0]}.")
    return [
        (line, [_MINUS.sub("-", str(cell).strip()) for cell in row])
        for line, row in enumerate(sheets[sheet or used[0]].to_numpy().tolist(), 1)
    ]


def _filled(row: list[str]) -> int:
    return next(length for length in range(len(row), 0, -1) if row[length - 1])


def _decode(path: Path) -> str:
    check_size(path, path.stat().st_size, LARGEST_TEXT)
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
