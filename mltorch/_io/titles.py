"""The lines above a table: titles, settings, and a header that was written as a comment."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise, takewhile

from mltorch._io.cells import NUMBER, Rows, filled, is_censored, is_name, is_spliced_axis, is_text

# "# of cells" and "% fat" are names, and "#DIV/0!" is a value.
_COMMENT_MARK = re.compile(r"#+(?!\s*of\b|.*[!?]$)\s*|(%|!|//)\s*(?=[-+]?[\d.,]+$|$)")


def _width(rows: Rows) -> int:
    lower = [row for _, row in rows[len(rows) // 2 :]]
    counts = Counter(map(len, lower))
    length = max(counts, key=lambda each: (counts[each], each))
    return max(filled(row) for row in lower if len(row) == length)


def uncomment_header(rows: Rows) -> int | None:
    """Take the mark off a header such as `numpy.savetxt` writes, and return its line."""
    width = _width(rows)
    for index, (line, row) in enumerate(rows[: len(rows) - 1]):
        below = rows[index + 1][1]
        if not is_text(row[0]):
            return None
        if not (mark := _COMMENT_MARK.match(row[0])) or (is_text(below[0]) and below[0][0] in "#%"):
            continue
        if is_text(below[0]) and NUMBER.fullmatch(row[0][1:]):
            return None  # a sample called #1
        first = row[0][mark.end() :]
        cells = [first, *row[1:]] if first else row[1:]
        is_above_header = is_text(below[0]) and _is_heading(rows[index + 1 :], width)
        if filled(cells) == width and not is_above_header and not all(map(is_name, below)):
            rows[index] = line, cells
            return line
        return None
    return None


def count_titles(rows: Rows) -> int:
    """Lines above the table: those that do not fill its width and cannot be a sample."""
    width = _width(rows)
    if width == 1:
        return _count_above_column(rows)
    # A single word above two columns may be R's header, which has no corner. Several are not.
    are_several = len(rows) > 2 and all(len(row) == 1 for _, row in rows[:2])
    for count, (_, row) in enumerate(rows[:-1]):
        first, below = next(cell for cell in row if cell), rows[count + 1 :]
        is_alone = filled(row) == 1 and (
            width > 2 or (width == 2 and are_several and len(row) == 1)
        )
        is_misshapen = len(row) < width - 1 or (_is_comment(first) and filled(row) != width)
        is_partial = filled(row) != width or first.startswith("#")
        # A sample with gaps at its end is partial too, but no heading follows it.
        is_title = is_alone or is_misshapen or (is_partial and _is_heading(below, width))
        if not (is_text(first) and is_title):
            return count
    return 0


def _count_above_column(rows: Rows) -> int:
    """A word under the name of a single column may be a missing value, so it takes more proof."""
    words = list(takewhile(lambda each: is_name(each[1][0]), rows))
    proofs = [
        count
        for count, ((line, row), (next_line, next_row)) in enumerate(pairwise(words), 1)
        if next_line > line + 1 or re.search("^#|[=:]", row[0]) or next_row[0] == "Na"
    ]
    return max(proofs, default=0)


def _is_comment(cell: str) -> bool:
    return cell == "#" or cell.startswith(("# ", "##"))


def _is_heading(rows: Rows, width: int) -> bool:
    """Whether the first full row names the columns, in words or by an axis."""
    full = next((row[1:width] for _, row in rows if filled(row) == width), [])
    words = [cell for cell in full if not is_censored(cell)]  # a size class may be "<2.5"
    if words and all(is_text(cell) or is_name(cell) for cell in words):
        return True
    return len(full) >= 5 and is_spliced_axis(full)
