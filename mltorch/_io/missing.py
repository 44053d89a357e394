"""Values that stand for a missing measurement, such as -999."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mltorch._io.cells import NUMBER
from mltorch._io.options import Options
from mltorch._io.table import Array, Table
from mltorch._utils.warnings import warn

_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
_USUAL_MARKERS = (
    *_NINES,
    *(-each for each in (99, 99.9, 99.99, *_NINES)),
    -999.25,  # well logs
    -32767,
    -32768,  # the least 16-bit integer
)
_HUGE = 1e30  # fill values lie beyond it, such as netCDF's 9.97e36 and float32's -3.4e38
# Cells that are searched for a likely marker: any text table, but little of a mapped file.
_MOST_SEARCHED, _MOST_MAPPED = 2**27, 2**18


def as_markers(missing: Any) -> tuple[float | str, ...] | None:
    """Text that spells a number becomes that number, so that "-999" finds -999.0 too."""
    if missing is None:
        return None
    markers: list[float | str] = []
    for each in missing if np.iterable(missing) and not isinstance(missing, str) else [missing]:
        if isinstance(each, str):
            text = each.strip().replace("\N{MINUS SIGN}", "-")
            markers.append(
                float(text.replace(",", ".")) if NUMBER.fullmatch(text) else each.strip()
            )
        elif isinstance(each, Real) and not isinstance(each, bool):
            markers.append(float(each))
        else:
            raise ValueError(
                f"missing takes a number, a text or a list of them, such as [-999, 'n.d.'], and "
                f"not {each!r}."
            )
    return tuple(markers)


def with_gaps(table: Table, options: Options) -> Table:
    """With NaN for the numbers that are said to be missing, and a warning of likely others."""
    values, sides = table.values, table._sides
    if sides is not None:  # ">999" is a limit, even if 999 is a marker
        plain = replace(table, values=np.where(sides, np.nan, values), _sides=None)
        return replace(table, values=np.where(sides, values, with_gaps(plain, options).values))
    numbers = [each for each in options.missing or () if not isinstance(each, str)]
    if numbers and (is_marked := np.isin(values, _as_stored(numbers, values))).any():
        values = np.where(is_marked, np.nan, values)
    if options.missing != ():
        for marker in _likely_markers(values):
            warn(
                f"{table.path} holds {marker:.9g}, far from its other values, and that was read as "
                f"a measurement. If it marks a missing value, give {options.marking(marker)}."
            )
    return replace(table, values=values)


def _as_stored(numbers: Any, values: Array) -> Array:
    """-999.9 in single precision is not -999.9 in double."""
    with np.errstate(over="ignore"):
        return np.array(numbers, values.dtype if values.dtype.kind == "f" else float)


def _likely_markers(values: Array) -> list[float]:
    """The usual markers that have no other value within a factor of three in their columns."""
    most = _MOST_MAPPED if isinstance(values, np.memmap) else _MOST_SEARCHED
    some = np.asarray(values[:: 1 + values.size // most][..., :most])
    some = some.reshape(-1, some.shape[-1] if len(some) > 1 else 1)
    if some.dtype.kind == "b":
        return []
    stored = _as_stored(_USUAL_MARKERS, some)
    spelled = dict(zip(stored.tolist()[::-1], _USUAL_MARKERS[::-1], strict=True))
    is_usual = np.isin(some, stored)
    if some.dtype.kind == "f" and some.dtype.itemsize > 2:
        is_usual |= np.abs(some) >= _HUGE
    is_usual &= np.isfinite(some)
    likely = []
    for marker in np.unique(some[is_usual]).tolist()[: len(_USUAL_MARKERS)]:
        columns = (some == marker).any(0)
        ratios = some[:, columns][~is_usual[:, columns]].astype(float) / marker
        if (ratios.size or marker < 0) and not ((ratios > 1 / 3) & (ratios < 3)).any():
            likely.append(float(spelled.get(marker, marker)))
    is_all_huge = is_usual.mean() > 0.5 and all(abs(each) >= _HUGE for each in likely)
    return [] if is_all_huge else likely
