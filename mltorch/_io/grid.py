"""A text file or a worksheet as a rectangle of strings, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple, NoReturn

from mltorch._io.cells import NUMBER, Marker, Rows, filled, is_name
from mltorch._io.censored import closed_up
from mltorch._io.delimiter import find_delimiter
from mltorch._io.footer import count_footer
from mltorch._io.limits import LARGEST_TEXT, check_size
from mltorch._io.options import Options
from mltorch._io.titles import count_titles, uncomment_header
from mltorch._utils.warnings import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JCAMP = re.compile(r"##\s*JCAMP.?DX\s*=", re.IGNORECASE)
# The sign of a typeset number or of its exponent, but not that in a label, which follows a word.
_MINUS = re.compile(r"\N{MINUS SIGN}(?:(?<![\w)].)|(?<=[\d.]e.))(?=[.,]?\d|inf)", re.IGNORECASE)


class Grid(NamedTuple):
    path: Path
    cells: list[list[str]]
    lines: list[int]  # each row's line in the file
    delimiter: str
    starts_with_comment: bool = False  # then its first row is a header or nothing, but never data

    def rows(self, kept: Iterable[int]) -> Grid:
        kept = list(kept)
        return self._replace(
            cells=[self.cells[k] for k in kept], lines=[self.lines[k] for k in kept]
        )

    def columns(self, kept: list[int]) -> Grid:
        return self._replace(cells=[[row[k] for k in kept] for row in self.cells])


def read_grid(path: Path, sheet: str | None, options: Options, holds_words: bool = False) -> Grid:
    """The table in a file, less blank rows, trailing separators, titles and a footer.

    If it `holds_words`, its last rows cannot be told from a footer, and are kept.
    """
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows, delimiter = _worksheet(path, sheet)[options.skip :], ""
    else:
        rows, delimiter = _split(path, options.skip)
    rows = [(line, row) for line, row in rows if any(row)]
    if not rows:
        raise ValueError(f"{path} is empty.")
    if markers := {each: Marker(each) for each in options.missing or () if isinstance(each, str)}:
        rows = [(line, [markers.get(cell, cell) for cell in row]) for line, row in rows]
    n_footer = 0 if holds_words else count_footer(rows)
    rows, footer = rows[: len(rows) - n_footer], rows[len(rows) - n_footer :]
    comment = uncomment_header(rows)
    n_titles = count_titles(rows)
    titles, rows = rows[:n_titles], rows[n_titles:]
    for skipped, kind in (titles, "a title or settings"), (footer, "a footer"):
        if skipped:
            first, last = skipped[0][0], skipped[-1][0]
            lines = f"line {first}" if first == last else f"lines {first} to {last}"
            warn(f"{path}: took {lines} for {kind}, and skipped that.")
    cells = _rectangle(path, rows)
    return Grid(path, cells, [line for line, _ in rows], delimiter, rows[0][0] == comment)


def _rectangle(path: Path, rows: Rows) -> list[list[str]]:
    width = max(filled(row) for _, row in rows)
    lacks_corner = len(rows) > 1 and len(rows[0][1]) == width - 1  # as R writes its row names
    if any(len(row) < width for _, row in rows[lacks_corner:]):
        _refuse_ragged(path, rows, width)
    if lacks_corner:
        rows[0][1].insert(0, "")
    margin = min(next(k for k, cell in enumerate(row) if cell) for _, row in rows)
    return [row[margin:width] for _, row in rows]


def _refuse_ragged(path: Path, rows: Rows, width: int) -> NoReturn:
    """Blames the first line that differs from most."""
    usual = Counter(min(len(row), width) for _, row in rows).most_common(1)[0][0]
    odd = [(line, row) for line, row in rows if len(row) < usual or filled(row) > usual]
    is_header = len(odd) > 1 and odd[0][0] == rows[0][0] and len(odd[0][1]) == usual - 1
    line, row = odd[is_header]
    raise ValueError(
        f"{path}, line {line} has {len(row)} cell{'s' * (len(row) > 1)}, but most have {usual}. "
        "Remove it if it is a note. Otherwise give each row a cell for each column, with NA for a "
        "missing value and quotes around a name that holds the separator."
    )


def _split(path: Path, skip: int) -> tuple[Rows, str]:
    text = _decode(path)
    if _JCAMP.search(text[:1000]):  # its packed lines of numbers could pass for a table
        raise ValueError(f"{path} is a JCAMP-DX file, which is not read. Export it as CSV.")
    lines = io.StringIO(_MINUS.sub("-", text), newline=None).readlines()[skip:]
    delimiter = find_delimiter(lines)
    lines = list(map(closed_up, lines)) if delimiter == " " else lines
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [
            (skip + reader.line_num, [cell.strip() for cell in row])
            for row in reader
            if not lines[reader.line_num - 1].isspace()
        ]
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {skip + reader.line_num}: {error}. Check its quotes."
        ) from None
    return _with_quoted_gaps(rows) if all(len(row) < 2 for _, row in rows) else rows, delimiter


def _with_quoted_gaps(column: Rows) -> Rows:
    """pandas writes a gap in a single column as two quotes. Above the heading it is no gap."""
    top = takewhile(lambda each: not NUMBER.fullmatch("".join(each[1])), column)
    heading = max((line for line, row in top if row and is_name(row[0])), default=0)
    return [(line, ["NaN"] if row == [""] and line > heading else row) for line, row in column]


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
