"""Projecting samples on a fitted model (Andrews 1997, eq. 6.7 to 6.11)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from mltorch._data.likelihood import LIMITS_NEED_SD, Likelihood
from mltorch._data.limit import explaining_shortage
from mltorch._data.samples import Samples
from mltorch._data.tensors import (
    checked_matrix,
    is_traced,
    narrow,
    sparing_gaps,
    upper_quantile,
    wants_gradient,
    with_graph,
    working_dtype,
)
from mltorch._inference.gradients.operators import tracked_projection
from mltorch._inference.new_errors import for_projection
from mltorch._inference.span import Solved, Span, solve_in_chunks, solve_samples
from mltorch._models.result import Result, on_device
from mltorch._utils.devices import resolve_device
from mltorch._utils.warnings import warn
from mltorch.losses import Poisson, _Gaussian
from mltorch.noise import Independent, Noise
from mltorch.noise._independent import resolve


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """What a fit's `project` returns. Its uncertainties take the loadings as exact.

    Attributes
    ----------
    scores : (k, p)
    row_offset : (k,) or None
    covariance : (k, p, p)
        Of each sample's scores. Infinite if its observations do not determine them.
    chi2 : (k,)
        Each sample's sum of (residual / sd)², with unit sd if none was given. If errors are
        correlated between samples, it is a share of the total, and can be negative.
    dof : (k,)
        Each sample's observed cells less its unknowns.
    """

    scores: Tensor
    row_offset: Tensor | None
    covariance: Tensor
    chi2: Tensor
    dof: Tensor
    _loadings: Tensor
    _column_offset: Tensor | None
    # The sd of cell (i, j) is _sd_unit[i] * |_whitening[i] @ _vectors[j]|.
    _sd_unit: Tensor
    _whitening: Tensor
    _vectors: Tensor
    _shape: torch.Size
    _loss: _Gaussian | None = field(default=None, kw_only=True)

    def reconstruct(self) -> Tensor:
        """The fitted values, shaped like the samples. In missing cells they are imputed."""
        return self._mean(self._linear())

    def _linear(self) -> Tensor:
        values = fitted_values(self.scores, self._loadings, self.row_offset, self._column_offset)
        return values.view(self._shape)

    def _mean(self, linear: Tensor) -> Tensor:
        return linear if self._loss is None else self._loss._mean(linear)

    def reconstruction_sd(self) -> Tensor:
        """The standard deviation of each fitted value."""
        is_log = isinstance(self._loss, Poisson) and self._loss.link == "log"
        return self._linear_sd() * self.reconstruct() if is_log else self._linear_sd()

    def _linear_sd(self) -> Tensor:
        variance = self._vectors.new_zeros(*self.chi2.shape, self._vectors.shape[-2])
        for component in self._whitening.unbind(-2):
            part = component @ self._vectors.mT
            variance.addcmul_(part, part)
        sd = variance.sqrt_().mul_(self._sd_unit[..., None]).nan_to_num_(math.inf, math.inf)
        return narrow(sd, self.scores.dtype).view(self._shape)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper confidence limits of each cell's error-free value."""
        centre, sd = self._linear(), self._linear_sd()
        reach = NormalDist().inv_cdf(upper_quantile(level)) * sd
        return self._mean(centre - reach), self._mean(centre + reach)

    def __repr__(self) -> str:
        return (
            f"Projection(samples={self.chi2.numel()}, rank={self.scores.shape[-1]}, "
            f"chi2={self.chi2.sum().item():.7g}, dof={int(self.dof.sum())})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class _TrackedProjection(Projection):
    """`_whitening` holds the coefficients' covariance itself, since gradients reach that."""

    def _linear_sd(self) -> Tensor:
        is_unknown = self._vectors[..., 0].isnan().unsqueeze(-2) | self._sd_unit.isinf()[..., None]
        vectors, covariance = (
            each.masked_fill(~each.isfinite(), 0) for each in (self._vectors, self._whitening)
        )
        variance = (
            covariance.flatten(-2) @ (vectors[..., None] * vectors[..., None, :]).flatten(-2).mT
        )
        sd = (
            variance.clamp(min=torch.finfo(variance.dtype).tiny)
            .sqrt()
            .masked_fill(is_unknown, math.inf)
        )
        return narrow(sd, self.scores.dtype).view(self._shape)


def project(
    span: Span,
    X: Any,
    sd: Any,
    noise: Noise | None,
    device: Any = None,
    limit: Any = None,
    limits: Any = None,
) -> Projection:
    noise = for_projection(span, X, sd, noise, limit)
    has_errors = sd is not None or noise is not None
    level = 1.0 if has_errors or span.loss else span.residual_sd
    if limits is not None and not (has_errors or span.loss):
        raise ValueError(LIMITS_NEED_SD)

    def projected(X: Any, errors: Noise) -> Projection:
        X = _checked_samples(X, span.known.shape)
        if likelihood := Likelihood.of(span.loss, limits, X):
            likelihood.check_errors(has_errors, isinstance(errors, Independent))
        return _project(span, X, errors, level, likelihood)

    if is_traced():
        return projected(X, resolve(sd, noise))
    with explaining_shortage(limit is not None):
        if device is None and limit is None:
            return projected(X, resolve(sd, noise))
        if limit is None:
            X = with_graph(X, "X")
            moved = X.to(resolve_device(device, X.numel()))
            return on_device(projected(moved, resolve(sd, noise)), X.device)
        samples = Samples(X, sd, noise, device, limit)
        _checked_samples(samples.like, span.known.shape)
        samples.under(Likelihood.of(span.loss, limits, samples.like)).refuse_tied_rows(
            "memory_limit"
        )
        if samples.is_whole:
            return on_device(projected(*samples.whole()), samples.home)
        offset = None if span.column_offset is None else span.column_offset.detach()
        span = span._replace(loadings=span.loadings.detach(), column_offset=offset)
        solved = _at_level(solve_in_chunks(span, samples), level)
        return _reported(Projection, span, samples.like, solved, solved.covariance())


def _project(
    span: Span, X: Tensor, errors: Noise, level: Any, likelihood: Likelihood | None
) -> Projection:
    parameters = span.loadings, span.column_offset
    is_tracked = is_traced() or wants_gradient(X, *parameters, level, *errors._given)
    if is_tracked and likelihood:
        likelihood.refuse_gradients()
    if is_tracked and span.constraint.nonnegative and not is_traced():
        warn("No gradient will flow through this projection, because its scores are constrained.")
        with torch.no_grad():
            return _project(span, X, errors, level, None)
    if not is_tracked:
        constant = span._replace(loadings=span.loadings.detach())
        solved = _at_level(solve_samples(constant, X.detach(), errors, likelihood), level)
        return _reported(Projection, span, X, solved, solved.covariance())

    coefficients, covariance, chi2, dof = tracked_projection(span, X, errors)
    is_open = covariance.isinf()
    level = residual_sd(chi2.sum(), dof.sum()) if level is None else level
    covariance = (covariance.masked_fill(is_open, 0) * level**2).masked_fill(is_open, math.inf)
    covariance = covariance.masked_fill(covariance.isnan(), math.inf)
    vectors = span.marked_vectors(X.device, chi2.dtype)
    sd_unit = covariance[:, 0, 0].detach()
    solved = Solved(coefficients, chi2, dof, sd_unit, covariance, vectors, vectors[:0])
    return _reported(_TrackedProjection, span, X, solved, covariance)


def _at_level(solved: Solved, level: Any) -> Solved:
    """With errors `level` times as large, or as large as the residuals say."""
    level = residual_sd(solved.chi2.sum(), solved.dof.sum()) if level is None else level
    return solved._replace(
        sd_unit=solved.sd_unit.where(solved.sd_unit.isinf(), solved.sd_unit * level)
    )


def _reported(
    kind: type[Projection], span: Span, like: Tensor, solved: Solved, covariance: Tensor
) -> Projection:
    """In the shape and dtype of `like`."""
    first, coefficients, dtype = int(span.has_row_offset), solved.coefficients, like.dtype
    offset, device = span.column_offset, coefficients.device
    return kind(
        scores=narrow(coefficients[:, first:].contiguous(), dtype),
        row_offset=narrow(coefficients[:, 0].contiguous(), dtype) if first else None,
        covariance=narrow(covariance[:, first:, first:].contiguous(), dtype),
        chi2=narrow(solved.chi2, dtype),
        dof=solved.dof,
        _loadings=span.loadings.to(device),
        _column_offset=None if offset is None else offset.to(device),
        _sd_unit=solved.sd_unit,
        _whitening=solved.whitening,
        _vectors=solved.vectors,
        _shape=like.shape,
        _loss=span.loss,
    )


def _checked_samples(data: Any, shape: torch.Size) -> Tensor:
    X = with_graph(data, "X")
    X = checked_matrix(X) if len(shape) == 1 else X
    if X.shape[1:] == shape and len(X):
        return X
    if len(shape) == 1:
        raise ValueError(
            f"X has {X.shape[1]} columns, but the model was fitted to {shape[0]}. Samples are "
            "rows; fill columns that were not measured with NaN."
        )
    raise ValueError(
        f"X has shape {tuple(X.shape)}, but must be one or more samples of shape {tuple(shape)}. "
        "For one sample, pass X[None]; fill cells that were not measured with NaN."
    )


def residual_sd(sum_of_squares: Any, dof: Any) -> Any:
    """``sqrt(sum_of_squares / dof)`` of numbers or tensors, and infinite where dof is zero."""
    if not isinstance(sum_of_squares, Tensor):
        return math.sqrt(sum_of_squares / dof) if dof else math.inf
    dof = torch.as_tensor(dof, device=sum_of_squares.device)
    variance = sum_of_squares.to(working_dtype(dof.device)) / dof.clamp(min=1)
    # The square root is not differentiable at zero.
    return (
        variance.masked_fill(variance <= 0, 1)
        .sqrt()
        .masked_fill(variance <= 0, 0)
        .masked_fill(dof == 0, math.inf)
    )


def fitted_values(
    scores: Tensor, loadings: Tensor, row_offset: Tensor | None, column_offset: Tensor | None
) -> Tensor:
    values = sparing_gaps(torch.matmul, scores, loadings.to(scores.dtype).mT)
    if row_offset is not None:
        values += row_offset[..., None]
    if column_offset is not None:
        values += column_offset.unsqueeze(-2)
    return values
