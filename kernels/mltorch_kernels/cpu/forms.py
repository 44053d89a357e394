"""The compiled forms of the kernels on small matrices. See `dispatch`.

Compiled code is entered without a check of its arguments, so `array` and `mask` make sure of them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor

from mltorch_kernels.coordinates import Coordinates
from mltorch_kernels.cpu import compiled
from mltorch_kernels.cpu.khatri_rao import Factors
from mltorch_kernels.cpu.lanes import LANES
from mltorch_kernels.cpu.systems import Systems
from mltorch_kernels.cpu.workspace import kept
from mltorch_kernels.host import Array, as_array, from_array

NO_MASK = np.empty((0, 0, 0), bool)
_NO_FREE, _NO_METRIC, _NO_MOMENTS = np.empty((0, 0), bool), np.empty((0, 0)), np.empty((0, 0, 0))
# Beyond these orders and this many numbers, LAPACK's blocked and threaded routines are quicker.
_LARGEST_FACTORED, _LARGEST_BOUNDED, _LONGEST_ITERATE = 40, 160, 2**16


def array(tensor: Tensor, n_axes: int, dtype: Any = np.float64) -> Array:
    """Contiguous, with its leading axes merged or padded to make `n_axes`."""
    values = np.ascontiguousarray(as_array(tensor), dtype)
    if values.ndim < n_axes:
        return values.reshape((1,) * (n_axes - values.ndim) + values.shape)
    return values if values.ndim == n_axes else values.reshape(-1, *values.shape[1 - n_axes :])


def mask(movable: Tensor | None) -> Array:
    return NO_MASK if movable is None else array(movable, 3, bool)


def _copied(tensor: Tensor, n_axes: int) -> Array:
    return array(tensor, n_axes).copy()


def _systems(q: int) -> Systems:
    return kept(q, LANES * q * q, lambda: Systems.of(q, LANES))


def inverse_factor(gram: Tensor, free: Tensor | None = None) -> Any:
    if gram.shape[-1] > _LARGEST_FACTORED or 0 in gram.shape:
        return NotImplemented
    out, given = np.empty(gram.shape), _NO_FREE if free is None else array(free, 2, bool)
    q = gram.shape[-1]
    scratch = _systems(q), np.empty((q, q, LANES))
    compiled.load().inverse_factor(array(gram, 3), given, *scratch, out.reshape(-1, q, q))
    return from_array(out)


def face_inverse(gram: Tensor, free: Tensor, group: int) -> Any:
    return NotImplemented if group or free.shape != gram.shape[:-1] else inverse_factor(gram, free)


def minimise_bounded(
    values: Tensor, gram: Tensor, rhs: Tensor, movable: Tensor | None, nonnegative: bool, group: int
) -> Any:
    size = values.shape[-1]
    if size > (_LARGEST_BOUNDED if nonnegative else _LARGEST_FACTORED) or group not in (0, size):
        return NotImplemented
    out, equations = _copied(values, 3), (array(gram, 4), array(rhs, 3), mask(movable))
    if out.size:
        compiled.load().minimise_bounded(out, *equations, nonnegative, group > 0, _systems(size))
    return from_array(out.reshape(values.shape))


def cp_als_step(
    parameters: Tensor,
    starts: Array,
    gram: Tensor,
    rhs: Tensor,
    movable: Tensor | None,
    kinds: Array,
) -> Any:
    """`Problem.als_step` of a CP model under independent errors. Its reference is that method."""
    old, n = array(parameters, 3), rhs.shape[1]
    if old.shape[2] > _LARGEST_FACTORED or (gram.shape[1] < n and n * old.shape[2] ** 2 > 2**18):
        return NotImplemented  # a gram that all columns share makes plain matrix products
    r, out, predicted = old.shape[2], np.empty((2, *old.shape)), np.empty(len(old))
    size = (old.shape[1] + n // int(np.diff(starts).min())) * r * r
    factors = kept((r, starts.tobytes()), size, lambda: Factors.of(starts, r))
    equations, spare = (
        (array(gram, 4), array(rhs, 3), mask(movable), kinds),
        np.zeros((n, factors.width)),
    )
    compiled.load().cp_als_step(factors, old, *equations, spare, out, predicted)
    return from_array(out[0]), from_array(out[1]), predicted


def weighted_qr(vectors: Tensor, weight: Tensor) -> Any:
    shape = vectors.shape
    if not 0 < shape[-1] <= _LARGEST_FACTORED:
        return NotImplemented
    (n, r), orthonormal = shape[-2:], _copied(vectors, 3)
    triangle, spare = np.empty((len(orthonormal), r, r)), np.empty((r + 4, max(n, r)))
    if not compiled.load().weighted_qr(orthonormal, array(weight, 2), triangle, spare):
        return NotImplemented
    triangle = triangle.reshape(*shape[:-2], *triangle.shape[1:])
    return from_array(orthonormal.reshape(shape)), from_array(triangle)


def orthonormalise(
    parameters: Tensor, weights: Tensor, moments: Tensor | None, rank: int, n_pinned: int
) -> Any:
    n, q = parameters.shape[1], rank + n_pinned
    if q > _LARGEST_FACTORED:
        return NotImplemented
    out, given = _copied(parameters, 3), _NO_MOMENTS if moments is None else array(moments, 3)
    scratch = map(np.empty, ((n, q), (3 * q, q), (q + 5, max(n, q))))
    is_done = compiled.load().orthonormalise(out, array(weights, 2), given, rank, *scratch)
    return from_array(out) if is_done else NotImplemented


def unit_columns(parameters: Tensor, weights: Tensor, starts: Array, scalable: Array) -> Tensor:
    out = _copied(parameters, 3)
    compiled.load().unit_columns(out, array(weights, 2), starts, scalable)
    return from_array(out)


def extrapolate(
    memory: Tensor, count: int, image: Tensor, point: Tensor, metric: Tensor | None, momentum: bool
) -> Any:
    b, _, slots, size = memory.shape
    if size > _LONGEST_ITERATE:
        return NotImplemented
    new, old, weights = (
        _NO_METRIC if each is None else array(each, each.ndim).reshape(b, size)
        for each in (image, point, metric)
    )
    out, is_mixed = np.empty((b, size)), np.empty(b, bool)
    given = array(memory, 4), count, new, old, weights, momentum
    compiled.load().extrapolate(*given, _systems(slots - 1), out, is_mixed)
    return from_array(out.reshape(image.shape)), is_mixed


def coordinate_arrays(coordinates: Coordinates) -> list[Array]:
    if not coordinates.arrays:
        inverse, (along, measure, is_gauge) = coordinates.inverse, coordinates.gauge
        coordinates.arrays.extend((array(inverse, 4), array(along, 3), array(measure, 3), is_gauge))
    return coordinates.arrays


def change_coordinates(coordinates: Coordinates, values: Tensor, adjoint: bool) -> Tensor:
    arrays = coordinate_arrays(coordinates)
    given = array(values, values.ndim).reshape(*arrays[0].shape[:3], -1)
    out, spare = np.empty_like(given), np.empty((len(arrays[3]) + 1, *given.shape[2:]))
    compiled.load().change_coordinates(*arrays, given, adjoint, spare, out)
    return from_array(out.reshape(values.shape))


def multiply_rows(matrices: Tensor, moves: Tensor) -> Any:
    if moves.ndim > 3 or matrices.shape[:2] != moves.shape[:2]:
        return NotImplemented
    out = np.empty(moves.shape)
    compiled.load().multiply_rows(
        array(matrices, 3), array(moves, 2), out.reshape(-1, out.shape[2])
    )
    return from_array(out)


def mean_shape(gram: Tensor) -> Tensor:
    given = array(gram, 4)
    out = np.empty((len(given), *given.shape[2:]))
    compiled.load().mean_shape(given, out)
    return from_array(out)


def even_blocks(blocks: Tensor, weights: Tensor, starts: Array, inverse: Tensor | None) -> Tensor:
    given, out = array(blocks, 4), np.empty(blocks.shape)
    spare = np.empty(2 * given[0, 0].size + given.shape[1])
    roots = given[:0] if inverse is None else array(inverse, 4)
    compiled.load().even_blocks(given, array(weights, 2), starts, roots, spare, out)
    return from_array(out)


# These read their arguments once, which NumPy does at a third of the cost of PyTorch's calls.
def dot(first: Tensor, second: Tensor) -> Any:
    if math.prod(first.shape) > _LONGEST_ITERATE:
        return NotImplemented
    product = as_array(first) * as_array(second)
    return product.reshape(len(product), -1).sum(1)


def add_scaled(base: Tensor, scale: Array, vector: Tensor) -> Any:
    if math.prod(base.shape) > _LONGEST_ITERATE:
        return NotImplemented
    return from_array(as_array(base) + scale.reshape(-1, *[1] * (base.ndim - 1)) * as_array(vector))
