"""Extracting the components of PLS and PCR."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from mltorch._calibration.inputs import Standards
from mltorch._calibration.scoring import Rotation, refuse_gaps
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.signs import peak_signs
from mltorch.noise._usual import pooled_sd
from mltorch_kernels.cells import row_blocks
from mltorch_kernels.there_and_back import there_and_back

Scale = bool | Literal["pooled"]
_ROUNDINGS = 64


class _Scaled(NamedTuple):
    """``(X - centre) * inverse_scale``, not formed, and the responses centred and scaled."""

    X: Tensor
    centre: Tensor
    inverse_scale: Tensor
    varies: Tensor  # (n,) bool
    rounding: Tensor  # of the length of a product with a unit vector
    y: Tensor
    sum_of_squares: Tensor


class Components(NamedTuple):
    """Nested, with orthogonal scores."""

    rotation: Rotation
    scores: Tensor
    slopes: Tensor
    level: Tensor
    sum_of_squares: Tensor  # of the scaled spectra

    def first(self, rank: int) -> Components:
        """Copied, so that a model of low rank does not hold on to all components."""
        centre, inverse_scale, weights, loadings = self.rotation
        weights, loadings, scores = (
            each[:, :rank].clone() for each in (weights, loadings, self.scores)
        )
        rotation = Rotation(centre, inverse_scale, weights, loadings)
        return self._replace(rotation=rotation, scores=scores, slopes=self.slopes[:rank].clone())


def components(method: str, given: Standards, rank: int, scale: Scale) -> Components:
    level = given.y.mean(0) * given.has_intercept
    scaled = _scaled(given, scale, (given.y - level) / response_scale(given, scale))
    weights, loadings, scores = _EXTRACTORS[method](scaled, min(rank, given.highest_rank))
    signs = peak_signs(loadings)
    scores = scores * signs
    slopes = scores.T @ (given.y - level) / scores.square().sum(0)[:, None]
    rotation = Rotation(scaled.centre, scaled.inverse_scale, weights * signs, loadings * signs)
    return Components(rotation, scores, slopes, level, scaled.sum_of_squares)


def response_scale(given: Standards, scale: Scale) -> Tensor:
    spread = given.y.std(0)
    return spread.where((spread > 0) & (scale is True), 1)


def _scaled(given: Standards, scale: Scale, y: Tensor) -> _Scaled:
    X, (m, n) = given.X, given.X.shape
    if not (isinstance(scale, bool) or (isinstance(scale, str) and scale == "pooled")):
        raise ValueError(f'scale must be False, True or "pooled", not {scale!r}.')
    if scale == "pooled" and given.errors is None:
        raise ValueError('scale="pooled" divides by the errors, so pass sd= or noise= too.')
    sums, squares = X.new_zeros(n), X.new_zeros(n)
    for rows in row_blocks(m, n, X.device):
        excess = X[rows] - X[0]  # which is exactly zero in a constant column
        sums += excess.sum(0)
        squares += excess.square_().sum(0)
    if not squares.isfinite().all():
        refuse_gaps(X)
    mean, variance = X[0] + sums / m, (squares - sums * sums / m).clamp(min=0) / (m - 1)
    inverse_scale = torch.ones_like(mean)
    if scale is True:
        inverse_scale = variance.rsqrt().nan_to_num(posinf=1.0)
    if given.errors is not None:
        given.errors._observe(X)
        if scale == "pooled":
            inverse_scale = pooled_sd(given.errors, X).reciprocal().nan_to_num(0)
    varies = (squares > 0) | (not given.has_intercept)
    size = ((variance + mean.square()) * inverse_scale.square() * varies).sum().mul(m).sqrt()
    squares = (m - 1) * variance + m * mean.square() * (not given.has_intercept)
    rounding = _ROUNDINGS * torch.finfo(X.dtype).eps * size
    centre, total = mean * given.has_intercept, squares @ inverse_scale.square()
    return _Scaled(X, centre, inverse_scale, varies, rounding, y, total)


def _partial_least_squares(scaled: _Scaled, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel form of Dayal and MacGregor (1997), which deflates only XᵀY."""
    X, centre, inverse_scale, varies, rounding, y, _ = scaled
    inverse_scale = inverse_scale * varies  # or a large constant would leave its rounding errors
    (m, n), floor = X.shape, rounding * y.norm() / _ROUNDINGS
    weights, loadings, scores = X.new_zeros(rank, n), X.new_zeros(rank, n), X.new_zeros(rank, m)
    cross = ((y.T @ X).T - centre[:, None] * y.sum(0)) * inverse_scale[:, None]
    for found in range(rank + 1):
        if found == rank or not cross.norm() > floor:
            break
        if y.shape[1] == 1:
            direction = cross[:, 0]
        else:
            direction = cross @ torch.linalg.eigh(cross.T @ cross).eigenvectors[:, -1]
        direction = direction / direction.norm()
        direction = direction - (loadings[:found] @ direction) @ weights[:found]
        vector = direction * inverse_scale
        score, loading = there_and_back(X, vector, centre @ vector)
        size = score @ score
        if not size.sqrt() > rounding * direction.norm():
            break
        loading.sub_(centre * score.sum()).mul_(inverse_scale / size)
        weights[found], loadings[found], scores[found] = direction, loading, score
        cross = cross - torch.outer(loading, direction @ cross)
    return weights[:found].T, loadings[:found].T, scores[:found].T


def _principal_components(scaled: _Scaled, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    fit = mlpca((scaled.X - scaled.centre).mul_(scaled.inverse_scale), rank, progress=False)
    found = int((fit.singular_values > scaled.rounding).sum())
    return fit.loadings[:, :found], fit.loadings[:, :found], fit.scores[:, :found]


_EXTRACTORS: dict[str, Callable[[_Scaled, int], tuple[Tensor, Tensor, Tensor]]] = {
    "pls": _partial_least_squares,
    "pcr": _principal_components,
}
