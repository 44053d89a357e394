"""The kernels of `survey` and `Cells.load`, for Numba. `setup_forms` lays their arguments out.

An `sd` has all the columns, and either all the rows or one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit

from mltorch_kernels.cpu.signatures import f1, f2, i1, real

Array = np.ndarray[Any, Any]
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


def survey(values: Array, sd: Array, row_counts: Array, column_counts: Array, ends: Array) -> Any:
    """`ends` is scratch for each column's extremes, which vectorise where running ones do not."""
    m, n = values.shape
    sizes, lows, highs, n_missing = ends[0], ends[1], ends[2], 0
    for j in range(n):
        sizes[j], lows[j], highs[j] = 0.0, math.inf, 0.0
    for i in range(m):
        row, errors, count = values[i], sd[min(i, len(sd) - 1)], 0
        for j in range(n):
            size, s = abs(row[j]), errors[j]
            is_seen = (size == size) & (s != math.inf)
            s = s if s > 0 else 0.0
            # Stored whether or not they change, because a masked store is slow.
            sizes[j] = max(sizes[j], size if is_seen else 0.0)
            lows[j] = min(lows[j], s if is_seen else math.inf)
            highs[j] = max(highs[j], s if is_seen else 0.0)
            count += not is_seen
        if count:
            row_counts[i] -= count
            n_missing += count
            for j in range(n):
                column_counts[j] -= (row[j] != row[j]) | (errors[j] == math.inf)
    largest, least, most = 0.0, math.inf, 0.0
    for j in range(n):
        largest, least, most = max(largest, sizes[j]), min(least, lows[j]), max(most, highs[j])
    return largest, least, most, n_missing == 0


def weigh(values: Array, sd: Array, value_unit: float, sd_unit: float, w: Array, x: Array) -> None:
    scale = 1 / value_unit  # exact, for a power of two
    for i in range(len(values)):
        row, errors = values[i], sd[min(i, len(sd) - 1)]
        for j in range(len(row)):
            is_seen, root = (row[j] == row[j]) & (errors[j] != math.inf), sd_unit / errors[j]
            w[i, j] = root * root if is_seen else 0.0
            x[i, j] = row[j] * scale if is_seen else 0.0


@_helper
def _ranked(values: Array, place: int) -> float:
    """What sorting the values would put in `place`.

    This is quickselect by counting, which vectorises where a partition does not. An odd stride
    visits every index below a power of two, in an order that no order of the values can spoil.
    """
    low, high, size, at = -math.inf, math.inf, 1, 0
    while size < len(values):
        size *= 2
    stride = int(_GOLDEN_RATIO * size) | 1
    for _ in range(size):
        at = (at + stride) & (size - 1)
        pivot = values[min(at, len(values) - 1)]
        if (low < pivot) & (pivot < high):
            below = up_to = 0
            for k in range(len(values)):
                below += values[k] < pivot
                up_to += values[k] <= pivot
            if below <= place < up_to:
                return float(pivot)
            low, high = (pivot, high) if place >= up_to else (low, pivot)
    return high


@_helper
def _positive_median(values: Array) -> float:
    """The lower one, or zero if none is positive. None may be negative or NaN."""
    count = 0
    for k in range(len(values)):
        count += values[k] > 0
    return _ranked(values, len(values) - count + (count - 1) // 2) if count else 0.0


@_helper
def _medians(lines: Array, scale: Array, scratch: Array, out: Array) -> None:
    """Of each line's positive entries over `scale`. A line with none gets that of the others."""
    line = scratch[: lines.shape[1]]
    for k in range(len(lines)):
        for j in range(len(line)):
            line[j] = lines[k, j] / scale[j]
        out[k] = _positive_median(line)
    usual = _positive_median(out)
    for k in range(len(out)):
        out[k] = out[k] if out[k] > 0 else usual if usual > 0 else 1.0


def separable_weights(
    w: Array,
    x: Array,
    unit: float,
    mild: float,
    uninformative: float,
    rows: Array,
    columns: Array,
    turned: Array,
    scratch: Array,
) -> bool:
    """`turned` is scratch in the shape of the transpose, and `scratch` has m + n numbers."""
    m, n = w.shape
    least, most, lows, n_seen, n_equal = math.inf, 0.0, scratch[:n], 0, 0
    for j in range(n):
        lows[j], columns[j] = math.inf, 0.0
    for i in range(m):
        rows[i] = 1.0
        for j in range(n):
            lows[j], columns[j] = min(lows[j], w[i, j]), max(columns[j], w[i, j])
    for j in range(n):
        least, most = min(least, lows[j]), max(most, columns[j])
    if least > mild * most:
        _means(w, rows, columns)
        return True

    n_suspect = 0
    for i in range(m):
        for j in range(n):
            n_seen += w[i, j] > 0
            n_equal += w[i, j] == most
            is_small = w[i, j] * x[i, j] * x[i, j] <= 9 * unit * unit
            n_suspect += is_small & (w[i, j] <= uninformative * columns[j])
    if most > 0 and n_seen == n_equal:
        for j in range(n):
            columns[j] = most
        return False

    for i in range(m):
        for j in range(n):
            turned[j, i] = w[i, j]
    for j in range(n if n_suspect > m * n // 100 else 0):
        floor = uninformative * _ranked(turned[j], m - (m + 9) // 10)
        for i in range(m):
            if turned[j, i] <= floor and turned[j, i] * x[i, j] * x[i, j] <= 9 * unit * unit:
                turned[j, i] = 0.0
    _medians(turned, rows, scratch, columns)
    _medians(turned.T, columns, scratch, rows)
    _medians(turned, rows, scratch, columns)
    return False


@_helper
def _means(w: Array, rows: Array, columns: Array) -> None:
    m, n = w.shape
    for j in range(n):
        columns[j] = 0.0
    for i in range(m):
        for j in range(n):
            columns[j] += w[i, j]
    for j in range(n):
        columns[j] /= m
    for i in range(m):
        total = 0.0
        for j in range(n):
            total += w[i, j] / columns[j]
        rows[i] = total / n


def shrunk_to_means(
    w: Array,
    x: Array,
    rows: Array,
    columns: Array,
    data: Array,
    trust: Array,
    filled: Array,
    sums: Array,
) -> None:
    """`filled` is flat, and `sums` two rows of zeros."""
    m, n = w.shape
    for i in range(m):
        row = filled[i * n : i * n + n]
        for j in range(n):
            typical = rows[i] * columns[j]
            ratio = w[i, j] / typical
            row[j] = trust[i, j] = ratio if ratio < math.inf else 0.0
            data[i, j] = math.sqrt(typical) * x[i, j]
    middle = _positive_median(filled) or 1.0
    means, votes = sums[0], sums[1]
    for i in range(m):
        for j in range(n):
            share = trust[i, j] / middle
            trust[i, j] = share = share if share < 1 else 1.0
            means[j] += share * data[i, j]
            votes[j] += share
    for j in range(n):
        means[j] /= max(votes[j], 1.0)
    for i in range(m):
        row = filled[i * n : i * n + n]
        for j in range(n):
            row[j] = data[i, j] + (1 - trust[i, j]) * (means[j] - data[i, j])


SIGNATURES = {
    survey: (f2, f2, i1, i1, f2),
    weigh: (f2, f2, real, real, f2, f2),
    separable_weights: (f2, f2, real, real, real, f1, f1, f2, f1),
    shrunk_to_means: (f2, f2, f1, f1, f2, f2, f1, f2),
}
