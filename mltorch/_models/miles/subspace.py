"""The least-squares PCA of a matrix that is close to the last one, by subspace iteration."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch._data.sampling import random_normal
from mltorch._models.bilinear import Layout
from mltorch_kernels.cells import Pair

_SPARE_VECTORS = 3  # oversampling; more cost more a step than they save in steps
_MOST_STEPS = 30  # about the cost of the closed form; measured from 20 x 12 to 3000 x 300
_ROUNDINGS = 16  # of the matrix's norm, below which a residual is rounding error
# Short of that, a fit will do once its error has shrunk by the first factor, so that it is small
# beside the step from the last matrix, and is below the second share of the misfit.
_FORCING, _OF_MISFIT = 1e-4, 1e-7


def leading_vectors(
    matrix: Tensor, layout: Layout, start: Tensor | None
) -> tuple[Tensor | None, Tensor]:
    """The scores of the matrix less its offsets, and its loadings followed by spare vectors.

    The scores are None if the gap below the last singular value is too narrow for a quick end.
    """
    rank, flat = layout.rank, matrix.reshape(-1)
    shape = matrix.shape[1], min(rank + _SPARE_VECTORS, *matrix.shape)
    vectors = random_normal(shape, matrix, torch.Generator("cpu").manual_seed(0))
    if start is not None:  # one stays random, since a start may be orthogonal to a component
        kept = min(start.shape[1], shape[1] - 1)
        vectors[:, :kept] = start[:, :kept]
    rounding = _ROUNDINGS * torch.finfo(matrix.dtype).eps * float(flat @ flat) ** 0.5
    centring = layout.row_offset, layout.column_offset
    image = _product(matrix, vectors, *centring)
    for count in range(1, _MOST_STEPS + 1):
        left = torch.linalg.qr(image).Q
        projected = _product(matrix.T, left, *reversed(centring))
        vectors, values, turn = torch.linalg.svd(projected, full_matrices=False)
        image = _product(matrix, vectors, *centring)
        residual = float(image[:, :rank].dist(left @ turn[:rank].T * values[:rank]))
        rate, least_misfit = float(values[-1] / values[rank - 1]) ** 2, float(values[rank:].norm())
        wanted = max(rounding, _OF_MISFIT * least_misfit)
        if residual <= (wanted if rate**count <= _FORCING else rounding):
            return image[:, :rank], vectors
        if not (
            residual * rate ** (_MOST_STEPS - count) <= wanted and rate**_MOST_STEPS <= _FORCING
        ):
            break
    return None, vectors


def with_offsets(matrix: Tensor, layout: Layout, scores: Tensor, loadings: Tensor) -> Pair:
    """Two factors whose product is the fitted values."""
    left, right = [scores], [loadings]
    if layout.column_offset:
        left.append(matrix.new_ones(len(scores)))
        right.append(matrix.mean(0))
    if layout.row_offset:
        means = matrix.mean(1)
        left.append(means - means.mean() if layout.column_offset else means)
        right.append(matrix.new_ones(len(loadings)))
    return torch.column_stack(left), torch.column_stack(right)


def _product(matrix: Tensor, vectors: Tensor, centre_rows: bool, centre_columns: bool) -> Tensor:
    """With the matrix centred, but not copied. MKL is several times as quick in this order."""
    product = ((vectors - vectors.mean(0) if centre_rows else vectors).T @ matrix.T).T
    return product.sub_(product.mean(0)) if centre_columns else product
