"""The largest input that is read into memory."""

from __future__ import annotations

from pathlib import Path

LARGEST_TEXT = 500_000_000  # bytes of text, or of a workbook once unpacked
LARGEST_ARRAY = 16_000_000_000  # bytes of one array in a .npz or .mat file, or of a folder's files


def check_size(path: Path, n_bytes: int, limit: int) -> None:
    if n_bytes > limit:
        raise ValueError(
            f"{path} holds {n_bytes / 1e9:.3g} GB, and at most {limit / 1e9:.3g} GB of its kind is "
            "read. Save the numbers as .npy, which is mapped at any size."
        )
