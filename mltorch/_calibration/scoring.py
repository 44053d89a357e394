"""The two ways from a spectrum to its scores: a fixed matrix, or a weighted projection."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._calibration.robust import cleaned
from mltorch._data.likelihood import Likelihood
from mltorch._inference.gradients.weighting import Weighting
from mltorch._inference.span import Span, solve_samples
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._utils.warnings import holding_warnings
from mltorch.noise import Independent, Noise
from mltorch_kernels.small import inverse_factor

_USE_MLPCR = "Use mlpcr, which takes gaps, or impute them with mlpca."


class Scored(NamedTuple):
    scores: Tensor
    misfit: Tensor  # each sample's sum of squared residuals, scaled or weighted; or their total
    dof: Tensor
    covariance: Tensor | None = None
    cleaned: Tensor | None = None  # under a loss or limits, the X that `misfit` is of


class Rotation(NamedTuple):
    """``scores = ((x - centre) * inverse_scale) @ weights``."""

    centre: Tensor
    inverse_scale: Tensor
    weights: Tensor
    loadings: Tensor  # of the scaled spectra

    def score(self, X: Tensor, errors: Noise | None) -> Scored:
        refuse_gaps(X)
        scaled = (X - self.centre.to(X)) * self.inverse_scale.to(X)
        scores = scaled @ self.weights.to(X)
        misfit = scaled.addmm_(scores, self.loadings.to(X).T, alpha=-1).square_().sum(1)
        return Scored(scores, misfit, torch.full_like(misfit, X.shape[1] - scores.shape[1]))

    def gain(self, errors: Noise | None) -> Tensor:
        """(n, p): the change of the scores with each channel."""
        return self.weights * self.inverse_scale[:, None]


class Projector(NamedTuple):
    span: Span

    @property
    def centre(self) -> Tensor | float:
        return 0.0 if self.span.column_offset is None else self.span.column_offset.nan_to_num(0)

    def score(
        self, X: Tensor, errors: Noise | None, likelihood: Likelihood | None = None
    ) -> Scored:
        """Without a `likelihood` the errors are Gaussian, whatever the loss of the span."""
        errors = errors or Independent(1.0)
        if likelihood is not None:
            likelihood.check_errors(True, isinstance(errors, Independent))
        solved = solve_samples(self.span, X, errors, likelihood)
        scores, covariance = solved.coefficients, solved.covariance()
        if likelihood is None:
            return Scored(scores, solved.chi2, solved.dof.to(X), covariance)
        fitted, sd = self.fitted(scores), errors._sd(X.shape).to(X)
        X = cleaned(self.span.masked(X), errors, likelihood, fitted)
        squares = ((X - fitted) / sd.where(sd.isfinite(), math.nan)).square()
        dof = ((~squares.isnan()).sum(1) - scores.shape[1]).clamp(min=0)
        return Scored(scores, squares.nansum(1), dof.to(X), covariance, X)

    def fitted(self, scores: Tensor) -> Tensor:
        values, offset = scores @ self.span.loadings.to(scores).T, self.span.column_offset
        return values if offset is None else values + offset.to(scores)

    def score_quietly(
        self, X: Tensor, errors: Noise | None, likelihood: Likelihood | None = None
    ) -> Scored:
        """`score` for the calibration samples, without repeating the warnings of their fit."""
        with holding_warnings():
            return self.score(X, errors, likelihood)

    def gain(self, errors: Noise | None) -> Tensor:
        loadings = self.span.loadings
        vectors = self.span.basis(loadings.device, loadings.dtype).vectors
        blank = self.span.masked(vectors.new_zeros(1, len(vectors)))
        weighted = Weighting(blank, errors or Independent(1.0)).weigh(vectors.T[:, None].clone())[
            :, 0
        ]
        root = inverse_factor(weighted @ vectors)
        return weighted.T @ root.T @ root


def span_of_columns(fit: MLPCAFit, columns: slice) -> Span:
    """For a fit to two blocks side by side, of which a new sample has only one."""
    offset = None if fit.column_offset is None else fit.column_offset[columns]
    return Span(
        fit.loadings[columns], fit._known_columns[columns], column_offset=offset, loss=fit._loss
    )


def refuse_gaps(X: Tensor, remedy: str = _USE_MLPCR) -> None:
    if not math.isfinite(X.sum()) and not X.isfinite().all():
        bad = (~X.isfinite()).nonzero()
        raise ValueError(
            f"X is NaN or infinite in {len(bad)} cells, first at {tuple(bad[0].tolist())}, and "
            f"this method needs complete data. {remedy}"
        )
