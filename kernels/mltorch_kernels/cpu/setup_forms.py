"""The compiled forms of the kernels that come before and after the solver. See `dispatch`."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.cpu import compiled
from mltorch_kernels.host import Array
from mltorch_kernels.spectral import DISTINCT, TRACE, Refills, Weighted
from mltorch_kernels.survey import MILD, UNINFORMATIVE, Ranges

__all__ = [
    "graded_qr",
    "lanczos",
    "lengths",
    "peak_signs",
    "principal_axes",
    "purest_columns",
    "refilled_svd",
    "separable_weights",
    "shrunk_to_means",
    "survey",
    "weigh",
]

# Beyond so many vectors, or cells that they meet, LAPACK's blocked routines are quicker.
_MOST_VECTORS, _MOST_CELLS = 32, 2**18
_MOST_REFILLED = 2**19  # cells; a refill also gains by fusing its passes
_PADDING = 16  # numbers; a loop over a multiple of this has no scalar remainder
_EPS = sys.float_info.epsilon


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(), np.float64)


def _matrices(values: Tensor, sd: Tensor) -> tuple[Array, Array]:
    """Unfolded, with one row of `sd` if all are the same."""
    rows, errors = _array(values).reshape(len(values), -1), sd.numpy()
    errors = np.ascontiguousarray(errors if errors.strides[0] else errors[:1], np.float64)
    return rows, errors.reshape(-1, rows.shape[1])


def survey(values: Tensor, sd: Tensor, row_counts: Tensor, column_counts: Tensor) -> Any:
    if 0 in values.shape:
        return NotImplemented
    counts = row_counts.numpy(), column_counts.numpy().reshape(-1)
    ends = np.empty((3, len(counts[1])))
    return Ranges(*compiled.load().survey(*_matrices(values, sd), *counts, ends))


def weigh(values: Tensor, sd: Tensor, value_unit: float, sd_unit: float, complete: bool) -> Any:
    if values.ndim != 2 or 0 in values.shape or values.dtype != torch.float64:
        return NotImplemented
    w, x = np.empty(values.shape), np.empty(values.shape)
    compiled.load().weigh(*_matrices(values, sd), value_unit, sd_unit, w, x)
    return torch.from_numpy(w), torch.from_numpy(x)


def separable_weights(w: Tensor, x: Tensor, unit: float) -> Any:
    if w.ndim != 2 or 0 in w.shape:
        return NotImplemented
    m, n = w.shape
    rows, columns, scratch = np.empty(m), np.empty(n), (np.empty((n, m)), np.empty(m + n))
    given = _array(w), _array(x), unit, MILD, UNINFORMATIVE
    is_mild = compiled.load().separable_weights(*given, rows, columns, *scratch)
    return torch.from_numpy(rows), torch.from_numpy(columns), is_mild


def shrunk_to_means(w: Tensor, x: Tensor, row_weight: Tensor, column_weight: Tensor) -> Any:
    data, trust, filled = (np.empty(w.shape) for _ in range(3))
    given = map(_array, (w, x, row_weight, column_weight))
    for own in zip(*given, data, trust, filled.reshape(len(data), -1), strict=True):
        compiled.load().shrunk_to_means(*own, np.zeros((2, data.shape[2])))
    return torch.from_numpy(data), torch.from_numpy(trust), torch.from_numpy(filled)


def refilled_svd(given: Weighted, start: Tensor, plan: Refills) -> Any:
    (b, m, n), k = given.w.shape, start.shape[1]
    if not max(plan.ranks) <= k <= _MOST_VECTORS or m * n > _MOST_REFILLED:
        return NotImplemented
    w, x, row_weight, column_weight = map(_array, given)
    padded = -(-m // _PADDING) * _PADDING
    rows, vectors, means = np.zeros((b, padded)), np.empty((b, k, n)), np.empty((b, n))
    rows[:, :m], vectors[:] = np.sqrt(row_weight), start.numpy().T
    pinned = np.empty((b, 0, n)) if plan.pinned is None else _array(plan.pinned.mT)
    steps = np.array(plan.ranks, np.int64), plan.most, plan.still, plan.column_offset
    shapes = (4, n, padded), (2 * k + 1 + pinned.shape[1], padded), (2 * k, n), (k + 2, k)
    members = zip(w, x, rows, np.sqrt(column_weight), pinned, vectors, means, strict=True)
    for *own, found, mean in members:
        if not compiled.load().refilled_svd(*own, *steps, found, mean, *map(np.zeros, shapes)):
            return NotImplemented
    return torch.from_numpy(vectors.swapaxes(1, 2)), torch.from_numpy(means[..., None])


def _columns(matrix: Tensor) -> Array | None:
    """A copy of them as rows, for a batch, if the kernels suit them."""
    *batch, m, k = matrix.shape
    if not 0 < k <= min(m, _MOST_VECTORS) or matrix.dtype != torch.float64:
        return None
    return matrix.numpy().swapaxes(-1, -2).copy().reshape(math.prod(batch), k, m)


def _transposed(rows: Array, batch: torch.Size) -> Tensor:
    return torch.from_numpy(rows.reshape(*batch, *rows.shape[1:]).swapaxes(-1, -2))


def graded_qr(matrix: Tensor) -> Any:
    """Gram-Schmidt only combines columns, so it needs no order of the rows."""
    if (rows := _columns(matrix)) is None:
        return NotImplemented
    triangle, batch = np.empty(rows.shape[:2] + rows.shape[1:2]), matrix.shape[:-2]
    if not compiled.load().graded_qr(rows, triangle):
        return NotImplemented
    return _transposed(rows, batch), _transposed(triangle, batch)


def principal_axes(matrix: Tensor) -> Any:
    if (rows := _columns(matrix)) is None:
        return NotImplemented
    (b, k, _), batch = rows.shape, matrix.shape[:-2]
    values, axes = np.empty((b, k)), np.empty((b, k, k))
    if not compiled.load().principal_axes(rows, np.empty((2, k, k)), values, axes):
        return NotImplemented
    return torch.from_numpy(values.reshape(*batch, k)), _transposed(axes, batch)


def _is_small_matrix(tensor: Tensor) -> bool:
    """And one whose numbers can be read, as they cannot under `torch.vmap` or autograd."""
    is_plain = not (tensor.requires_grad or torch._C._are_functorch_transforms_active())
    is_matrix = tensor.ndim == 2 and tensor.dtype == torch.float64
    return is_plain and is_matrix and 0 < tensor.numel() <= _MOST_CELLS


def lanczos(matrix: Tensor, noise: Tensor) -> Any:
    if not _is_small_matrix(matrix):
        return NotImplemented
    (m, n), span = matrix.shape, _array(noise).copy()
    images = np.empty((len(span), n))
    if not compiled.load().lanczos(_array(matrix), TRACE * _EPS, span, images, np.empty(m)):
        return NotImplemented
    return torch.from_numpy(span), torch.from_numpy(images)


def purest_columns(fibres: Tensor) -> Any:
    if not _is_small_matrix(fibres):
        return NotImplemented
    given, (k, n) = fibres.numpy(), fibres.shape
    least, taken = DISTINCT * np.abs(given).max(), np.empty(k, np.int64)
    if not compiled.load().purest_columns(given.copy(), least, taken, np.empty((2, n))):
        return NotImplemented
    columns = given[:, taken]
    return torch.from_numpy(columns / np.sqrt((columns * columns).sum(0)))


def _measured(matrix: Tensor, which: int) -> Any:
    if not _is_small_matrix(matrix):
        return NotImplemented
    found = np.empty(matrix.shape[1]), np.empty(matrix.shape[1])
    is_done = compiled.load().measure_columns(_array(matrix), 1 - math.sqrt(_EPS), *found)
    return torch.from_numpy(found[which]) if is_done else NotImplemented


def lengths(matrix: Tensor) -> Any:
    return _measured(matrix, 0)


def peak_signs(vectors: Tensor) -> Any:
    return _measured(vectors, 1)
