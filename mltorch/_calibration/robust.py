"""Residuals for a calibration's diagnostics, where some cells are outliers or censored."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mltorch._data.likelihood import Likelihood
from mltorch.noise import Noise

_FAR = 3.0  # sd. One ordinary cell in 370 is further out, so the law of the others stays as it is.
_MEDIAN_SIZE = 0.6745  # of a standard normal error


def cleaned(X: Tensor, errors: Noise, likelihood: Likelihood, fitted: Tensor) -> Tensor:
    """X for the diagnostics that take errors to be Gaussian.

    A censored cell is missing if the fit obeys its limit, and else at the limit. Under a robust
    loss, each residual is winsorised.
    """
    X = likelihood.as_measured(X, fitted)
    if not likelihood.is_robust:
        return X
    reach = _FAR * errors._sd(X.shape).to(X)
    return X.clamp(fitted - reach, fitted + reach)


def mostly_outliers(X: Tensor, errors: Noise, likelihood: Likelihood, fitted: Tensor) -> Tensor:
    """(m,) bool: the samples past the breakdown point of a robust loss, whose scores mean nothing.

    If the residuals of all samples are larger than their sd, they are judged by that size.
    """
    sd = errors._sd(X.shape).to(X)
    sizes = (likelihood.as_measured(X, fitted) - fitted).abs() / sd.where(sd.isfinite(), math.nan)
    level = (sizes.nanmedian() / _MEDIAN_SIZE).clamp(min=1)
    n_cells = (~X.isnan() & sd.isfinite()).sum(1)
    return torch.gt(2 * (sizes > _FAR * level).sum(1), n_cells)
