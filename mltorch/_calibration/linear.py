"""PLS and PCR, whose scores are a fixed linear map of the spectrum."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from mltorch._calibration.assembly import calibration
from mltorch._calibration.inputs import Standards, standards
from mltorch._calibration.result import Calibration
from mltorch._calibration.scoring import Rotation, Seen, refuse_gaps
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.signs import peak_signs
from mltorch._tensors import narrow, whole_number
from mltorch.noise import Noise
from mltorch.noise._usual import pooled_sd
from mltorch_kernels.cells import row_blocks
from mltorch_kernels.there_and_back import there_and_back

Scale = bool | Literal["pooled"]
_ROUNDINGS = 64
_CANCELS = 1e-8  # of the sum of squares, below which the residuals are summed themselves


class Scaled(NamedTuple):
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


def pls(
    X: Any,
    y: Any,
    rank: int,
    *,
    fit_intercept: bool = True,
    scale: Scale = False,
    sd: Any = None,
    noise: Noise | None = None,
) -> Calibration:
    """Partial least squares, with one model for all responses.

    Parameters
    ----------
    X : (m, n)
        Complete spectra.
    y : (m,) or (m, k)
    rank : int
        The number of components. If the data hold fewer, only those are used.
    fit_intercept : bool
        Whether to centre X and y.
    scale : False, True or "pooled"
        True divides each column of X and y by its standard deviation. "pooled" divides each column
        of X by the root mean square of its `sd`.
    sd, noise
        The errors of X, for that scaling and for the detection limit.
    """
    return linear_calibration(
        "pls", standards(X, y, sd, noise, fit_intercept), whole_number(rank, "rank", 1), scale
    )


def pcr(
    X: Any,
    y: Any,
    rank: int | None = None,
    *,
    fit_intercept: bool = True,
    scale: Scale = False,
    sd: Any = None,
    noise: Noise | None = None,
) -> Calibration:
    """Principal component regression. With no `rank`, it is inverse least squares.

    The parameters are those of `pls`.
    """
    given = standards(X, y, sd, noise, fit_intercept)
    return linear_calibration(
        "pcr", given, given.highest_rank if rank is None else whole_number(rank, "rank", 1), scale
    )


def linear_calibration(method: str, given: Standards, rank: int, scale: Scale) -> Calibration:
    (rotation, scores, slopes, level, in_all), X = components(method, given, rank, scale), given.X
    sizes, y_scale = scores.square().sum(0), _y_scale(given, scale)
    in_x, in_y = (
        sizes * rotation.loadings.square().sum(0),
        sizes * (slopes / y_scale).square().sum(1),
    )
    misfit = in_all - in_x.sum()
    if misfit < _CANCELS * in_all:
        misfit = rotation.see(X, None).misfit.sum()
    totals = in_x.sum() + misfit, ((given.y - level) / y_scale).square().sum()
    x_share, y_share = (
        narrow((each.cumsum(0) / total).nan_to_num(1), given.dtype)
        for each, total in zip((in_x, in_y), totals, strict=True)
    )
    spare = X.shape[1] - len(sizes)
    return calibration(
        method,
        given,
        rotation,
        Seen(scores, misfit, misfit.new_tensor(spare * len(X))),
        (slopes, level),
        (rotation.loadings / rotation.inverse_scale[:, None]).nan_to_num(0, 0, 0),
        spare * (len(X) - len(sizes) - given.has_intercept),
        explained=(x_share, y_share),
    )


def components(method: str, given: Standards, rank: int, scale: Scale) -> Components:
    level = given.y.mean(0) * given.has_intercept
    scaled = _scaled(given, scale, (given.y - level) / _y_scale(given, scale))
    weights, loadings, scores = _EXTRACTORS[method](scaled, min(rank, given.highest_rank))
    signs = peak_signs(loadings)
    scores = scores * signs
    slopes = scores.T @ (given.y - level) / scores.square().sum(0)[:, None]
    return Components(
        Rotation(scaled.centre, scaled.inverse_scale, weights * signs, loadings * signs),
        scores,
        slopes,
        level,
        scaled.sum_of_squares,
    )


def _y_scale(given: Standards, scale: Scale) -> Tensor:
    spread = given.y.std(0)
    return spread.where((spread > 0) & (scale is True), 1)


def _scaled(given: Standards, scale: Scale, y: Tensor) -> Scaled:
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
    inverse_scale = (
        variance.rsqrt().nan_to_num(posinf=1.0) if scale is True else torch.ones_like(mean)
    )
    if given.errors is not None:
        given.errors._observe(X)
        if scale == "pooled":
            inverse_scale = pooled_sd(given.errors, X).reciprocal().nan_to_num(0)
    varies = (squares > 0) | (not given.has_intercept)
    size = ((variance + mean.square()) * inverse_scale.square() * varies).sum().mul(m).sqrt()
    squares = (m - 1) * variance + m * mean.square() * (not given.has_intercept)
    rounding = _ROUNDINGS * torch.finfo(X.dtype).eps * size
    return Scaled(
        X,
        mean * given.has_intercept,
        inverse_scale,
        varies,
        rounding,
        y,
        squares @ inverse_scale.square(),
    )


def _partial_least_squares(scaled: Scaled, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel form of Dayal and MacGregor (1997), which deflates only XᵀY."""
    X, centre, inverse_scale, varies, rounding, y, _ = scaled
    inverse_scale = inverse_scale * varies  # or a large constant would leave its rounding errors
    (m, n), floor = X.shape, rounding * y.norm() / _ROUNDINGS
    weights, loadings, scores = X.new_zeros(rank, n), X.new_zeros(rank, n), X.new_zeros(rank, m)
    cross = ((y.T @ X).T - centre[:, None] * y.sum(0)) * inverse_scale[:, None]
    for found in range(rank + 1):
        if found == rank or not cross.norm() > floor:
            break
        direction = (
            cross[:, 0]
            if y.shape[1] == 1
            else cross @ torch.linalg.eigh(cross.T @ cross).eigenvectors[:, -1]
        )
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


def _principal_components(scaled: Scaled, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    fit = mlpca((scaled.X - scaled.centre).mul_(scaled.inverse_scale), rank, progress=False)
    found = int((fit.singular_values > scaled.rounding).sum())
    return fit.loadings[:, :found], fit.loadings[:, :found], fit.scores[:, :found]


_EXTRACTORS: dict[str, Callable[[Scaled, int], tuple[Tensor, Tensor, Tensor]]] = {
    "pls": _partial_least_squares,
    "pcr": _principal_components,
}
