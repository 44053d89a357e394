"""Writing results so that labels stay text and nothing is replaced unasked."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

from mltorch._io.table import Array

_FORMULA = re.compile(r"\s*([=@]|[-+](?![\d.]+$))")


def as_csv(corner: str, rows: Sequence[str], columns: Sequence[str], values: Array) -> str:
    """Numbers are written in full, so that reading them back loses nothing."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, (corner, *columns)))
    writer.writerows(
        (_inert(label), *row.tolist()) for label, row in zip(rows, values, strict=True)
    )
    return text.getvalue()


def _inert(label: str) -> str:
    """A spreadsheet would run a label that looks like a formula, unless a quote comes first."""
    return f"'{label}" if _FORMULA.match(label) else label


def check_folder(folder: Path, names: Sequence[str], force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give --out a folder.")
    if not force and (taken := [name for name in names if (folder / name).exists()]):
        raise ValueError(f"{folder / taken[0]} exists. Choose another --out, or add --force.")
