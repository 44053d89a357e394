"""Checking what every calibration is given."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._data.likelihood import Likelihood, refuse_counts
from mltorch._data.rounding import constant_columns
from mltorch._data.tensors import as_matrix, as_tensor, whole_number, working_dtype
from mltorch._data.usual_limits import UsualLimits, usual_limits
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._utils.warnings import warn
from mltorch.noise import Estimated, Noise
from mltorch.noise._rebuild import given_errors


class Standards(NamedTuple):
    """The calibration samples, in the working dtype."""

    X: Tensor
    y: Tensor  # (m, k)
    errors: Noise | None
    has_intercept: bool
    is_single: bool  # whether y came as a vector
    dtype: torch.dtype  # of the user's X
    y_dtype: torch.dtype
    likelihood: Likelihood | None = None
    usual_limits: UsualLimits | None = None
    estimate: MLPCAFit | None = None  # the fit of X that gave the errors, if they were estimated

    def of_samples(self, kept: Tensor) -> Standards:
        errors = None if self.errors is None else self.errors._of_samples(kept, self.X.shape)
        likelihood = self.likelihood and self.likelihood.indexed(kept)
        return self._replace(X=self.X[kept], y=self.y[kept], errors=errors, likelihood=likelihood)

    def under(self, loss: Any, limits: Any) -> Standards:
        """Each censored cell is moved to its limit."""
        refuse_counts(
            loss,
            "A calibration",
            'Regress y on the concentrations of mcr(X, rank, loss="poisson"), or if the counts are '
            "large, give their square roots as sd.",
        )
        X = self.X
        likelihood = Likelihood.of(loss, limits, X.new_empty((), dtype=self.dtype).expand(X.shape))
        if likelihood is None:
            return self
        if self.errors is None:
            raise ValueError(f"The loss, {likelihood}, needs the size of the errors. Give sd.")
        if likelihood.limits is not None:
            lower, upper = (each.to(X) for each in likelihood.limits)
            X, likelihood = X.clamp(lower, upper), likelihood._replace(limits=(lower, upper))
        return self._replace(X=X, likelihood=likelihood, usual_limits=usual_limits(limits, X))

    @property
    def highest_rank(self) -> int:
        return min(len(self.X) - self.has_intercept, self.X.shape[1])

    @property
    def y_spread(self) -> Tensor:
        """Each response's sd, and zero for one that is constant up to rounding."""
        spread = self.y.std(0)
        return spread * ~constant_columns(self.y, self.y.mean(0), spread, self.y_dtype)

    @property
    def column_lengths(self) -> Tensor:
        return self.X.nan_to_num(0, 0, 0).norm(dim=0)

    def usable_rank(self, rank: Any) -> int:
        if whole_number(rank, "rank", 1) > self.highest_rank:
            warn(
                f"X of shape {tuple(self.X.shape)} allows only {self.highest_rank} components, so "
                f"rank={rank} is cut to that."
            )
        return min(int(rank), self.highest_rank)


def standards(
    X: Any, y: Any, sd: Any, noise: Noise | None, fit_intercept: bool, may_estimate: bool = False
) -> Standards:
    X = as_matrix(X)
    if len(X) < 2:
        raise ValueError("X has 1 sample, and a calibration needs at least 2. Samples are rows.")
    references, dtype = as_references(y, len(X)), working_dtype(X.device)
    errors = given_errors(sd, noise)
    if errors is not None and not (may_estimate and isinstance(errors, Estimated)):
        errors._sd(X.shape)
    return Standards(
        X.to(dtype),
        references.to(X.device, dtype).reshape(len(X), -1),
        errors,
        bool(fit_intercept),
        references.ndim == 1,
        X.dtype,
        references.dtype,
    )


def as_references(y: Any, n_samples: int) -> Tensor:
    y = as_tensor(y, "y")
    if y.ndim not in (1, 2) or len(y) != n_samples or not y.numel():
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but the {n_samples} samples of X need ({n_samples},) "
            f"or ({n_samples}, responses)."
        )
    if not y.isfinite().all():
        bad = (~y.isfinite()).nonzero()
        raise ValueError(
            f"y is NaN or infinite in {len(bad)} entries, first in sample {int(bad[0, 0])}. Leave "
            "out the samples that have no reference value."
        )
    return y
