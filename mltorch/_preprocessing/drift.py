"""Drift correction with polynomial pseudo-components."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mltorch._calibration.result import Calibration
from mltorch._calibration.scoring import Projector
from mltorch._calibration.unequal import warn_of_missing_errors
from mltorch._data.boundary import by_label
from mltorch._data.likelihood import Likelihood, refuse_counts
from mltorch._data.roles import applied_to
from mltorch._data.spectra import checked_spectra
from mltorch._data.tensors import narrow, whole_number
from mltorch._data.usual_limits import own_or_usual_limits
from mltorch._inference.projection import project
from mltorch._inference.span import Span
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._models.result import Result, upper_tail
from mltorch._preprocessing.polynomials import polynomials
from mltorch.noise import Independent, Noise
from mltorch.noise._rebuild import given_errors

_CONFOUNDED = 1e-5  # the sine of an angle that loadings in single precision cannot tell from none


@dataclass(frozen=True, eq=False, repr=False)
class DriftCorrection(Result):
    """What `correct_drift` returns. Its uncertainties take the loadings as exact.

    Attributes
    ----------
    corrected, drift : (m, n)
        They add up to X.
    scores : (m, p)
    covariance : (m, p, p)
        Of the scores, with the drift's uncertainty in it.
    chi2, dof, p_value : (m,)
        Of what neither the model nor the drift explains. `p_value` is None under a loss or limits.
    """

    corrected: Tensor
    drift: Tensor
    scores: Tensor
    covariance: Tensor
    chi2: Tensor
    dof: Tensor
    _is_gaussian: bool = True

    @property
    def p_value(self) -> Any:
        return upper_tail(self.chi2, self.dof) if self._is_gaussian else None

    def __repr__(self) -> str:
        largest = float(self.drift.nan_to_num(0).abs().max())
        return f"DriftCorrection(samples={len(self.drift)}, largest drift={largest:.4g})"


@by_label(X=applied_to("model"))
def correct_drift(
    model: MLPCAFit | Calibration,
    X: Any,
    order: int = 2,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    limits: tuple[Any, Any] | None = None,
) -> DriftCorrection:
    """Fit new spectra by a model's components and a polynomial together.

    A baseline that is fitted alone takes the broad part of the signal with it. This one does not.

    Parameters
    ----------
    model : MLPCAFit or Calibration
        Of spectra without the drift.
    X : (m, n)
        On evenly spaced channels. NaN marks a missing cell.
    order : int
        Of the polynomial.
    sd, noise
        The errors of X, without the drift. With neither, as in the model's `project` or `predict`.
    limits
        Those of X, likewise. The loss is that of the model.

    Returns
    -------
    DriftCorrection
        The corrected spectra, the drift and the scores.

    References
    ----------
    Vogt, Rebstock and Tacke (2000). Chemometrics and Intelligent Laboratory Systems 50, 175.

    Examples
    --------
    >>> import torch, mltorch
    >>> peak, ramp = torch.tensor([1.0, 2, 5, 2, 1]), torch.tensor([1.0, 2, 3, 4, 5])
    >>> model = mltorch.mlpca(torch.stack([peak, 2 * peak]), 1)
    >>> mltorch.correct_drift(model, (3 * peak + ramp)[None], order=1).drift.round(decimals=2)
    tensor([[1., 2., 3., 4., 5.]])
    """
    span, usual = _span_of(model)
    refuse_counts(span.loss, "correct_drift", "Fit the model with the counts' square roots as sd.")
    if isinstance(model, Calibration) and not span.sd_terms and sd is None and noise is None:
        warn_of_missing_errors(model._loss_without_errors)
    errors, rank = given_errors(sd, noise) or usual, span.loadings.shape[1]
    X, dtype = checked_spectra(X, errors, len(span.loadings))
    as_given = X.to(dtype)  # in which a value that was set to its limit equals it
    limits = own_or_usual_limits(limits, getattr(model, "_usual_limits", None), as_given)
    likelihood = Likelihood.of(span.loss, limits, as_given)
    shapes = polynomials(whole_number(order, "order", 0), X)
    loadings, known = span.loadings.detach().to(X), span.known.to(X.device)
    _refuse_confounded(loadings[known], shapes[known])
    offset = None if span.column_offset is None else span.column_offset.detach().to(X)
    # The constant among the polynomials stands in for a row offset.
    wider = Span(
        torch.cat((loadings, shapes), 1), known, span.residual_sd, offset, sd_terms=span.sd_terms
    )
    with torch.no_grad():
        found = project(
            wider._replace(loss=span.loss), X, None, errors, limits=likelihood and likelihood.limits
        )
    drift, covariance = found.scores[:, rank:] @ shapes.T, found.covariance[:, :rank, :rank]
    # Of the many drifts that would fit too few observations, none is to be taken for the truth.
    drift = drift.masked_fill(covariance[:, :1, 0].isinf(), torch.nan)
    fields = X - drift, drift, found.scores[:, :rank], covariance, found.chi2
    corrected, drift, scores, covariance, chi2 = (narrow(each, dtype) for each in fields)
    return DriftCorrection(
        corrected, drift, scores, covariance, chi2, found.dof, likelihood is None
    )


def _span_of(model: Any) -> tuple[Span, Noise | None]:
    """With the errors of a sample that comes without any."""
    if isinstance(model, MLPCAFit):
        return model._span(), None
    if not isinstance(model, Calibration):
        raise TypeError(
            f"model must be what mlpca or a calibration returns, not a {type(model).__name__}. It "
            "comes before X; of an estimator, pass its model_."
        )
    scoring = model._scoring
    if isinstance(scoring, Projector):
        return scoring.span, None if scoring.span.sd_terms else model._usual
    # PLS and PCR weigh the channels by their scaling, which the residuals give a level.
    scale = scoring.inverse_scale * torch.ones_like(model.loadings[:, 0])
    span = Span(model.loadings, scale > 0, None, scoring.centre * torch.ones_like(scale))
    return span, model._usual or Independent((model._x_variance**0.5 or 1.0) / scale)


def _refuse_confounded(loadings: Tensor, shapes: Tensor) -> None:
    both = torch.cat([torch.linalg.qr(each).Q for each in (loadings, shapes)], 1)
    n_unknowns = loadings.shape[1] + shapes.shape[1]
    if len(both) < n_unknowns or torch.linalg.svdvals(both)[-1] < _CONFOUNDED:
        raise ValueError(
            f"A drift of order {shapes.shape[1] - 1} cannot be told from the model's "
            f"{loadings.shape[1]} components on {len(both)} feature(s). Lower the order, or leave "
            "the baseline to the model, which holds one already."
        )
