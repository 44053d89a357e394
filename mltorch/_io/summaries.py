"""Rows of means, totals and the like, which a spreadsheet keeps among its samples."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from mltorch._io.table import Array, Table
from mltorch._utils.warnings import warn

_Statistic = Callable[[Array], list[Array]]  # of masked columns, by each of its conventions


def _sd(rows: Array) -> list[Array]:
    return [rows.std(0, ddof=1), rows.std(0)]


# Only a summary has such a name.
_PLAIN: dict[str, _Statistic] = {
    "means?|averages?|avg|mittelwert|moyenne|promedio": lambda rows: [rows.mean(0)],
    "(grand|sub)?totals?|sum|summe|somme": lambda rows: [rows.sum(0)],
    "median": lambda rows: [np.ma.median(rows, 0)],
    "st(d|andard)?dev(iation)?[sp]?|stabw": _sd,
    "variance": lambda rows: [each**2 for each in _sd(rows)],
    "minimum": lambda rows: [rows.min(0)],
    "maximum": lambda rows: [rows.max(0)],
}
# These may also be a sample: a state, a person or a standard.
_SHORT: dict[str, _Statistic] = {
    "sd|std": _sd,
    "sem?|st(d|andard)?err(or)?": lambda rows: [
        each / np.sqrt(np.ma.count(rows, 0)) for each in _sd(rows)
    ],
    "rsd|cv": lambda rows: [k * each / rows.mean(0) for each in _sd(rows) for k in (1, 100)],
    "var": _PLAIN["variance"],
    "min": _PLAIN["minimum"],
    "max": _PLAIN["maximum"],
    "range": lambda rows: [rows.max(0) - rows.min(0)],
    "n|count": lambda rows: [np.ma.count(rows, 0)],
}
_QUALIFIER = re.compile(r"\(.*\)|[\s.:_%]")
_ANY_NAME = re.compile("|".join(_PLAIN | _SHORT))
_QUANTILE = re.compile(r"\d+(\.\d+)?%")  # as in pandas's describe()


def names_a_statistic(label: str) -> bool:
    return bool(_ANY_NAME.fullmatch(_QUALIFIER.sub("", label.lower())))


def without_summaries(table: Table) -> Table:
    """A row is left out only if it is named for a statistic, and is that of the samples."""
    labels = table.labels[0] or []
    names = [_QUALIFIER.sub("", label.lower()) for label in labels]
    is_named = np.array(list(map(names_a_statistic, labels)), bool)
    if not is_named.any() or (~is_named).sum() < 2:
        return table
    is_named |= [bool(_QUANTILE.fullmatch(label)) for label in labels] & (is_named.cumsum() > 0)
    values, dropped, doubted = np.ma.masked_invalid(table.values), [], []
    group_start = 0
    for block in _runs(np.flatnonzero(is_named)):
        groups = values[~is_named], values[group_start : block[0]]
        group_start = block[-1] + 1
        for place, row in enumerate(block):
            if any(_is_statistic(names[row], values[row], group) for group in groups):
                dropped += block[place:]  # the rest of the block may follow other conventions
                break
        else:
            if any(re.fullmatch(pattern, names[row]) for pattern in _PLAIN for row in block):
                doubted += block
    if doubted:
        warn(
            f"{table.path}: {_listed(labels, doubted)} may sum up other samples, but the numbers "
            "do not bear that out, so each was read as a sample. Remove any that is not one."
        )
    if not dropped:
        return table
    warn(f"{table.path}: left out {_listed(labels, dropped)}, as statistics of the samples.")
    kept = np.delete(np.arange(len(labels)), dropped)
    return table._rearranged(
        lambda cells: cells[kept], labels=([labels[k] for k in kept], *table.labels[1:])
    )


def _runs(rows: Array) -> list[list[int]]:
    return [run.tolist() for run in np.split(rows, 1 + np.flatnonzero(np.diff(rows) > 1))]


def _listed(labels: list[str], rows: list[int]) -> str:
    return ", ".join(map(repr, dict.fromkeys(labels[row] for row in rows)))


def _is_statistic(name: str, row: Array, samples: Array) -> bool:
    """Whether it agrees in most columns, up to its own rounding and 1 % for that of the samples."""
    statistics = [each for key, each in (_PLAIN | _SHORT).items() if re.fullmatch(key, name)]
    if not statistics or len(samples) < 2 or not np.ma.count(row):
        return False
    stated = np.ma.compressed(row)
    decimals = next((k for k in range(10) if (stated.round(k) == stated).all()), 10)
    with np.errstate(all="ignore"):
        for expected in statistics[0](samples):
            agrees = np.abs(row - expected) <= 0.5 * 10.0**-decimals + 0.01 * np.abs(expected)
            if np.ma.filled(agrees, False).sum() > 0.5 * len(stated):
                return True
    return False
