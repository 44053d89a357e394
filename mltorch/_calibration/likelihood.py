"""MLPCR and MLLRR (Andrews 1997, chapter 5)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mltorch._calibration.assembly import calibration
from mltorch._calibration.inputs import Standards, standards
from mltorch._calibration.inverse import regress_on_scores
from mltorch._calibration.result import Calibration
from mltorch._calibration.robust import mostly_outliers
from mltorch._calibration.rounding import held_components, warn_of_fewer
from mltorch._calibration.scoring import Projector, Scored, span_of_columns
from mltorch._data.boundary import by_label
from mltorch._data.likelihood import Likelihood, as_arguments
from mltorch._data.tensors import as_tensor
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.mlpca.method import Offset
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._solvers.options import check_passed_on
from mltorch._utils.settings import settings
from mltorch._utils.warnings import Held, holding_warnings, warn
from mltorch.noise import Estimated, Independent, Noise
from mltorch.noise._joined import joined

# The floor of a reference's sd is the larger of these shares:
_EXACT = 1e-3  # of the least sd that the spectra could have of that response
_BELOW_ITS_COLUMN = 1e-4  # of the median sd given for it


@by_label()
def mlpcr(
    X: Any,
    y: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    fit_intercept: bool = True,
    **options: Any,
) -> Calibration:
    """Maximum-likelihood principal component regression: least squares of y on MLPCA scores.

    Parameters
    ----------
    X : (m, n)
        NaN marks a missing cell.
    y : (m,) or (m, k)
        The reference values.
    rank : int
        The number of components.
    sd, noise, **options
        As in `mlpca`.
    loss, limits
        As in `mlpca`, but not "poisson". They are of X, and need its sd. Under a robust loss, a
        sample that is mostly outliers is left out of the regression.
    fit_intercept : bool
        Whether to fit column offsets to X, and a constant to y.

    Returns
    -------
    Calibration
        Its `predict` takes new spectra, and its `assess` adds intervals and an outlier test.

    References
    ----------
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, section 5.2.2.

    Examples
    --------
    A prediction leans on the channels that are well measured.

    >>> import torch, mltorch
    >>> X, y = torch.tensor([[1.0, 2], [2, 4], [3, 6]]), torch.tensor([10.0, 20, 30])
    >>> model = mltorch.mlpcr(X, y, 1, sd=0.1)
    >>> model.predict(torch.tensor([[4.0, 50]]), sd=torch.tensor([0.1, 100])).round(decimals=1)
    tensor([40.])
    """
    given = standards(X, y, sd, noise, fit_intercept, may_estimate=True).under(loss, limits)
    rank = given.usable_rank(rank)
    given = with_known_errors(given, rank, options)
    return from_latent(given, latent_fit(given, rank, None, options))


@by_label()
def mllrr(
    X: Any,
    y: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    y_sd: Any = 0.0,
    fit_intercept: bool = True,
    **options: Any,
) -> Calibration:
    """Maximum-likelihood latent root regression: MLPCA of X and y side by side.

    Parameters
    ----------
    y_sd : broadcastable to y
        The sd of the reference values, independent of the errors of X. Zero is error-free.
    loss
        As in `mlpcr`, and of the references too, each measured in its `y_sd`.
    X, y, rank, sd, noise, limits, fit_intercept, **options
        As in `mlpcr`.

    Returns
    -------
    Calibration
        Its `predict` takes new spectra, and its `assess` adds intervals and an outlier test.

    References
    ----------
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, section 5.2.3.

    Examples
    --------
    A doubtful reference value hardly counts.

    >>> import torch, mltorch
    >>> X, y = torch.tensor([[1.0, 2], [2, 4], [3, 6], [4, 8]]), torch.tensor([10.0, 20, 30, 45])
    >>> model = mltorch.mllrr(X, y, 1, sd=0.1, y_sd=torch.tensor([1.0, 1, 1, 100]))
    >>> model.fitted.round(decimals=1)
    tensor([10., 20., 30., 40.])
    """
    given = standards(X, y, sd, noise, fit_intercept, may_estimate=True).under(loss, limits)
    rank = given.usable_rank(rank)
    given = with_known_errors(given, rank, options, has_own_init=False)
    return from_latent(given, latent_fit(given, rank, reference_sd(given, y_sd, rank), options))


def with_known_errors(
    given: Standards, rank: int, options: dict[str, Any], has_own_init: bool = True
) -> Standards:
    """Errors that are to be estimated come from an MLPCA of the spectra alone."""
    if not isinstance(given.errors, Estimated):
        return given
    check_passed_on(options, "A calibration")
    options = {name: each for name, each in options.items() if has_own_init or name != "init"}
    options |= as_arguments(given.likelihood)
    offset: Offset = "columns" if given.has_intercept else None
    fit = mlpca(given.X, rank, noise=given.errors, offset=offset, **options)
    return given._replace(errors=Independent(fit.sd), estimate=fit)


def reference_sd(given: Standards, y_sd: Any, rank: int) -> Tensor:
    """The references' sd, (m, k), with a floor, because no fit takes an sd of zero."""
    y, y_sd = given.y, as_tensor(0.0 if y_sd is None else y_sd, "y_sd").to(given.y)
    try:
        y_sd = (y_sd[:, None] if given.is_single and y_sd.ndim == 1 else y_sd).expand_as(y)
    except RuntimeError:
        raise ValueError(
            f"y_sd has shape {tuple(y_sd.shape)}, which does not broadcast to that of y."
        ) from None
    if not (y_sd >= 0).all():
        raise ValueError("y_sd is negative or NaN. Give a positive sd, or 0 for an exact value.")
    if (n_exact := int((y_sd == 0).all(0).sum())) > rank:
        warn(
            f"{n_exact} error-free responses may not fit into rank {rank}. Raise the rank, give "
            "y_sd, or fit each alone."
        )
    cells = (given.errors or Independent(1.0))._observe(given.X).cells
    w, x = cells.load(slice(None))
    if given.has_intercept:
        x, y = x - ((w * x).sum(0) / w.sum(0)).nan_to_num(0), y - y.mean(0)
    signal = (w * x * x).sum().sqrt() * (cells.value_unit / cells.sd_unit)
    floor = (_EXACT * y.norm(dim=0) / signal).nan_to_num(0, 0)
    typical = y_sd.where(y_sd.isfinite(), torch.nan).nanmedian(0).values.nan_to_num(0)
    floor = torch.maximum(floor, _BELOW_ITS_COLUMN * typical)
    least = 1e6 * torch.finfo(y.dtype).eps * given.y.abs().amax(0)
    floor = torch.maximum(floor, least)
    return y_sd.maximum(floor.where(floor > 0, 1))


def latent_data(given: Standards, y_sd: Tensor | None) -> tuple[Tensor, Noise | None]:
    """The matrix to fit and its errors: X, or for MLLRR, where y has an sd, X beside y."""
    if y_sd is None:
        return given.X, given.errors
    errors = joined(given.errors or Independent(1.0), given.X.shape, y_sd)
    return torch.cat((given.X, given.y), 1), errors


def latent_likelihood(given: Standards, y_sd: Tensor | None) -> Likelihood | None:
    """That of `latent_data`. The references have no limits."""
    likelihood = given.likelihood
    if y_sd is None or likelihood is None or likelihood.limits is None:
        return likelihood
    (lower, upper), none = likelihood.limits, torch.full_like(y_sd, math.inf)
    return likelihood._replace(limits=(torch.cat((lower, -none), 1), torch.cat((upper, none), 1)))


def latent_fit(
    given: Standards, rank: int, y_sd: Tensor | None, options: dict[str, Any]
) -> MLPCAFit:
    """Calibrations often have a spare component, and so local minima. It tries two starts."""
    check_passed_on(options, "A calibration")
    if given.estimate is not None and y_sd is None:
        return given.estimate
    values, errors = latent_data(given, y_sd)
    options = options | as_arguments(latent_likelihood(given, y_sd))
    offset: Offset = "columns" if given.has_intercept else None

    def attempt(**start: Any) -> tuple[MLPCAFit, list[Held]]:
        with holding_warnings() as held:
            return mlpca(values, rank, noise=errors, offset=offset, **options | start), held

    fit, held = attempt()
    if "init" not in options and fit.n_iter > 1:
        sd = 1.0 if errors is None else errors._sd(values.shape).to(values)
        scored = values.masked_fill(torch.as_tensor(sd == math.inf, device=values.device), math.nan)
        filled = scored.where(~scored.isnan(), scored.nanmean(0).nan_to_num(0))
        other = attempt(init=mlpca(filled, rank, offset=offset, progress=False), n_starts=1)
        if other[0].converged and other[0].objective < fit.objective * (1 - settings().agreement):
            fit, held = other
    for each in held:
        warn(*each)
    return fit


def latent_line(given: Standards, fit: MLPCAFit) -> tuple[Projector, tuple[Tensor, Tensor]]:
    """The map from a spectrum to its scores, and the slopes and intercept from those to y."""
    n, offset = given.X.shape[1], fit.column_offset
    terms = None if given.estimate is None else given.estimate._sd_terms
    scoring = Projector(span_of_columns(fit, slice(n))._replace(sd_terms=terms))
    if len(fit.loadings) > n:  # the references were fitted beside the spectra
        level = given.y.new_zeros(given.y.shape[1]) if offset is None else offset[n:]
        return scoring, (fit.loadings[n:].T, level)
    counted = regressed_samples(given, fit).to(given.y)
    scores = fit.scores.nan_to_num(0) * _held(given, fit)
    return scoring, regress_on_scores(scores, given.y, counted, given.has_intercept)


def regressed_samples(given: Standards, fit: MLPCAFit) -> Tensor:
    """(m,) bool: those whose scores in a fit of X can be regressed on."""
    return fit._known_rows & ~_spoilt(given, Projector(fit._span()), fit.scores)


def _spoilt(given: Standards, scoring: Projector, scores: Tensor) -> Tensor:
    if not (given.errors and given.likelihood and given.likelihood.is_robust):
        return scores.new_zeros(len(scores), dtype=torch.bool)
    return mostly_outliers(given.X, given.errors, given.likelihood, scoring.fitted(scores))


def _without_spoilt(given: Standards, scoring: Projector, scored: Scored) -> Scored:
    """The diagnostics pass over a sample whose covariance is infinite."""
    is_spoilt = _spoilt(given, scoring, scored.scores)
    if not is_spoilt.any():
        return scored
    rows = is_spoilt.nonzero()[:, 0].tolist()
    warn(
        f"Most cells are outliers in {len(rows)} of the samples, first in row {rows[0]}, so their "
        "scores mean nothing. The regression and rmsec pass over them, but rmsecv does not. Remove "
        "them, or raise the rank."
    )
    assert scored.covariance is not None
    return scored._replace(
        misfit=scored.misfit.masked_fill(is_spoilt, 0),
        dof=scored.dof.masked_fill(is_spoilt, 0),
        covariance=scored.covariance.masked_fill(is_spoilt[:, None, None], math.inf),
    )


def _held(given: Standards, fit: MLPCAFit) -> Tensor:
    return held_components(given.column_lengths, fit.scores, fit.loadings[: given.X.shape[1]])


def from_latent(given: Standards, fit: MLPCAFit) -> Calibration:
    scoring, line = latent_line(given, fit)
    scored = scoring.score_quietly(given.X, given.errors, given.likelihood)
    scored, loadings = _without_spoilt(given, scoring, scored), scoring.span.loadings
    method = "mllrr" if len(fit.loadings) > len(loadings) else "mlpcr"
    rank = loadings.shape[1]
    warn_of_fewer(int(_held(given, fit).sum()), rank, given.X.shape)
    n_parameters = (int(scoring.span.known.sum()) - rank) * (rank + given.has_intercept)
    x_dof = int(scored.dof.sum()) - n_parameters
    return calibration(
        method,
        given,
        scoring,
        scored,
        line,
        loadings,
        x_dof,
        fit.converged and (given.estimate or fit).converged,
        fit.n_iter,
        design=fit.scores,
    )
