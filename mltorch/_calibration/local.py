"""Locally weighted regression on maximum-likelihood scores."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from mltorch._calibration.inputs import standards
from mltorch._calibration.likelihood import regressed_samples
from mltorch._calibration.many import principal_slopes
from mltorch._calibration.rounding import held_components, warn_of_fewer
from mltorch._calibration.unequal import loss_without_errors, warn_of_missing_errors
from mltorch._data.boundary import by_label
from mltorch._data.likelihood import LIMITS_NEED_SD, Likelihood, as_arguments
from mltorch._data.roles import new_samples
from mltorch._data.rounding import ROUNDINGS
from mltorch._data.spectra import checked_spectra
from mltorch._data.tensors import narrow, whole_number
from mltorch._data.usual_limits import UsualLimits, own_or_usual_limits
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._models.result import Result
from mltorch._solvers.options import check_passed_on
from mltorch.noise import Independent, Noise
from mltorch.noise._rebuild import given_errors
from mltorch.noise._usual import usual_errors
from mltorch_kernels.cells import row_blocks


@dataclass(frozen=True, eq=False, repr=False)
class LocalCalibration(Result):
    """What `lwr` returns.

    Attributes
    ----------
    fit : MLPCAFit
        Of the calibration spectra, in the precision of the arithmetic.
    """

    fit: MLPCAFit
    _points: Tensor  # (m, p): the scores that are determined, times _metric
    _metric: Tensor
    _y: Tensor  # (m,) or (m, k)
    _usual: Noise | None
    _n_neighbors: int
    _local_rank: int
    _kernel: str
    _loss_without_errors: float = 1.0
    _usual_limits: UsualLimits | None = None

    @by_label(X=new_samples)
    def predict(
        self, X: Any, *, sd: Any = None, noise: Noise | None = None, limits: Any = None
    ) -> Tensor:
        """The responses of new samples, (m, n); NaN for one with too few observations.

        With neither `sd` nor `noise`, they have the usual errors of the calibration. The loss and
        the `limits` are as in `Calibration.predict`.
        """
        if sd is None and noise is None:
            warn_of_missing_errors(self._loss_without_errors)
        errors = given_errors(sd, noise) or self._usual
        X, dtype = checked_spectra(X, errors, len(self.fit.loadings))
        as_given = X.to(dtype)  # in which a value that was set to its limit equals it
        limits = own_or_usual_limits(limits, self._usual_limits, as_given)
        if (censoring := Likelihood.of(None, limits, as_given)) and errors is None:
            raise ValueError(LIMITS_NEED_SD)
        limits = censoring and censoring.limits
        scored = self.fit.project(X, noise=errors or Independent(1.0), limits=limits)
        is_open = ~scored.covariance[:, :1, 0].isfinite()
        queries = (scored.scores * self._metric.to(X)).masked_fill(is_open, 0)
        size = len(self._points) + self._n_neighbors * queries.shape[1]
        found = torch.cat([self._at(queries[rows]) for rows in row_blocks(len(X), size, X.device)])
        return narrow(found.masked_fill(is_open, math.nan).view(-1, *self._y.shape[1:]), dtype)

    def _at(self, queries: Tensor) -> Tensor:
        points, y = self._points.to(queries), self._y.to(queries).reshape(len(self._y), -1)
        distances = torch.cdist(queries, points, compute_mode="donot_use_mm_for_euclid_dist")
        distances, nearest = distances.topk(self._n_neighbors, largest=False)
        weights = torch.ones_like(distances)
        if self._kernel == "tricube":
            weights = (1 - (distances / distances[:, -1:]) ** 3) ** 3
            # Neighbours that are all equally far have equal weights.
            weights = weights.where(weights[:, :1] > 0, 1)
        slopes, level, _ = principal_slopes(
            points[nearest], y[nearest], weights, self._local_rank, True
        )
        return (level + queries[:, None] @ slopes)[:, 0]

    def __repr__(self) -> str:
        m, rank = self._points.shape
        return f"LocalCalibration(samples={m}, rank={rank}, n_neighbors={self._n_neighbors})"


@by_label()
def lwr(
    X: Any,
    y: Any,
    rank: int,
    n_neighbors: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    local_rank: int | None = None,
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis",
    kernel: Literal["tricube", "uniform"] = "tricube",
    **options: Any,
) -> LocalCalibration:
    """Predict each new sample by a regression on the calibration samples that are most like it.

    Parameters
    ----------
    X : (m, n)
        NaN marks a missing cell.
    y : (m,) or (m, k)
        The reference values.
    rank : int
        Of the MLPCA, with column offsets, whose scores give the distances and the regressors.
    n_neighbors : int
        The samples in each regression.
    sd, noise, **options
        As in `mlpca`.
    loss, limits
        As in `mlpcr`.
    local_rank : int, optional
        Regress on only this many principal components of the neighbours' scores.
    distance : "mahalanobis" or "euclidean"
        The first scales each score to unit variance.
    kernel : "tricube" or "uniform"
        The first weighs by ``(1 - (d / D)³)³``, where D is the furthest neighbour's distance.

    Returns
    -------
    LocalCalibration
        Its `predict` does a regression for each new sample.

    References
    ----------
    Næs, Isaksson and Kowalski (1990). Locally weighted regression and scatter correction for
        near-infrared reflectance data. Analytical Chemistry 62.

    Examples
    --------
    It follows a bend that one straight line cannot.

    >>> import torch, mltorch
    >>> t = torch.arange(-10.0, 11)
    >>> model = mltorch.lwr(torch.stack([t, 2 * t], 1), t.abs(), 1, n_neighbors=5)
    >>> model.predict(torch.tensor([[-6.5, -13], [6.5, 13]])).round(decimals=2)
    tensor([6.5000, 6.5000])
    """
    for name, value, allowed in (
        ("distance", distance, ("mahalanobis", "euclidean")),
        ("kernel", kernel, ("tricube", "uniform")),
    ):
        if not (isinstance(value, str) and value in allowed):
            raise ValueError(f'{name} must be "{allowed[0]}" or "{allowed[1]}", not {value!r}.')
    check_passed_on(options, "lwr")
    given = standards(X, y, sd, noise, True).under(loss, limits)
    rank, count = given.usable_rank(rank), whole_number(n_neighbors, "n_neighbors", 1)
    local_rank = rank if local_rank is None else whole_number(local_rank, "local_rank", 1)
    if local_rank > rank:
        raise ValueError(f"local_rank={local_rank} is above the rank, {rank}. Lower it.")
    options |= as_arguments(given.likelihood)
    fit = mlpca(given.X, rank, noise=given.errors, offset="columns", **options)
    counted = regressed_samples(given, fit)
    scores, y = fit.scores[counted], given.y[counted]
    # The tricube gives the furthest neighbour no weight.
    if not (least := local_rank + 1 + (kernel == "tricube")) <= count <= len(scores):
        raise ValueError(
            f"n_neighbors={count} must be at least {least} for {local_rank} components, and at "
            f"most the {len(scores)} samples. Change it, or lower local_rank."
        )
    spread = scores.std(0)
    # A component that is only rounding must not be blown up to the size of the others.
    is_held = spread > ROUNDINGS * torch.finfo(given.dtype).eps * spread.max()
    is_held &= held_components(given.column_lengths, scores, fit.loadings)
    warn_of_fewer(int(is_held.sum()), rank, given.X.shape)
    metric = (1 / spread if distance == "mahalanobis" else torch.ones_like(spread)).where(
        is_held, 0
    )
    usual = None if given.errors is None else usual_errors(given.errors, given.X)
    y = y[:, 0] if given.is_single else y
    defaults = loss_without_errors(given.errors, given.X), given.usual_limits
    return LocalCalibration(
        fit, scores * metric, metric, y, usual, count, local_rank, kernel, *defaults
    )
