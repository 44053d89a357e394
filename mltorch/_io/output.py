"""Writing results so that nothing is half-written and labels stay text."""

from __future__ import annotations

import csv
import io
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from mltorch._io.table import Array

_FORMULA = re.compile(r"\s*([=@]|[-+](?![\d.]+$))")


def as_csv(corner: str, rows: Sequence[str], columns: Sequence[str], values: Array) -> str:
    """Numbers are written in full, so that reading them back loses nothing."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, (corner, *columns)))
    writer.writerows(
        (_inert(label), *row) for label, row in zip(rows, values.tolist(), strict=True)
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


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write all the files under temporary names, and only then put them in place."""
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {name: folder / f".{name}.{secrets.token_hex(4)}.partial" for name in files}
    try:
        for name, draft in drafts.items():
            content = files[name]
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
