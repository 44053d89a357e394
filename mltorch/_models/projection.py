"""Samples seen through a fitted model (Andrews 1997, eq. 6.7 to 6.11)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._models.regression import regress
from mltorch._models.result import Result
from mltorch._models.short import warn_of_short
from mltorch._solvers.bilinear import Layout
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._tensors import as_matrix, as_tensor, narrow
from mltorch.noise import Noise
from mltorch.noise._independent import resolve
from mltorch.noise._profile import sample_rows
from mltorch.noise._reach import refuse_overwhelming

_FREE = Constraint()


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

    def reconstruct(self) -> Tensor:
        """The fitted values, shaped like the samples. In missing cells they are imputed."""
        values = fitted_values(self.scores, self._loadings, self.row_offset, self._column_offset)
        return values.view(self._shape)

    def reconstruction_sd(self) -> Tensor:
        """The standard deviation of each fitted value."""
        variance = self._vectors.new_zeros(*self.chi2.shape, self._vectors.shape[-2])
        for component in self._whitening.unbind(-2):
            part = component @ self._vectors.mT
            variance.addcmul_(part, part)
        sd = variance.sqrt_().mul_(self._sd_unit[..., None]).nan_to_num_(math.inf, math.inf)
        return narrow(sd, self.scores.dtype).view(self._shape)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper confidence limits of each cell's error-free value."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, like 0.95, not {level!r}.")
        centre, sd = self.reconstruct(), self.reconstruction_sd()
        reach = NormalDist().inv_cdf((1 + level) / 2) * sd
        return centre - reach, centre + reach

    def __repr__(self) -> str:
        return (
            f"Projection(samples={self.chi2.numel()}, rank={self.scores.shape[-1]}, "
            f"chi2={float(self.chi2.sum()):.7g}, dof={int(self.dof.sum())})"
        )


class Span(NamedTuple):
    """What a sample may be: the offsets plus ``loadings @ scores``, over its n cells."""

    loadings: Tensor  # (n, p)
    known: Tensor  # bool, in the shape of a sample: the cells where the loadings are determined
    residual_sd: float | None  # the error level, if the fit was given no sd
    column_offset: Tensor | None = None
    has_row_offset: bool = False
    constraint: Constraint = _FREE


def project(span: Span, X: Any, sd: Any, noise: Noise | None) -> Projection:
    X, rank = _checked_samples(X, span.known.shape), span.loadings.shape[1]
    unknown = ~span.known.to(X.device)
    known = ~unknown.flatten()
    observations = resolve(sd, noise)._observe(
        X.masked_fill(unknown, math.nan) if unknown.any() else X
    )
    cells, counts = replace(observations.cells, kept_columns=known), observations.row_counts
    layout = Layout(rank, span.has_row_offset, span.column_offset is not None)
    loadings = span.loadings.to(X.device)
    column_offset = None if span.column_offset is None else span.column_offset.to(X.device)

    parameters = loadings.to(cells.dtype)
    if column_offset is not None:
        shift = column_offset.to(cells.dtype) / cells.value_unit
        parameters = torch.column_stack((parameters, shift))
    given = layout.basis(parameters.masked_fill(~known[:, None], 0))
    sample = sample_rows(cells)
    refuse_overwhelming(observations._replace(cells=cells), sample, layout.per_row)
    constraint = span.constraint.scaled(1 / cells.value_unit)
    solution = regress(
        cells, observations.precision, given, constraint, sample.column_weight, counts
    )
    n_unknowns = layout.per_row - constraint.keeps_sum
    coefficients = solution.coefficients * cells.value_unit
    coefficients[counts == 0] = math.nan
    undetermined = (counts < n_unknowns) | solution.is_singular
    warn_of_short("row", "scores", undetermined, counts == 0, rank)

    chi2, dof = observations.to_chi2(solution.chi2), (counts - n_unknowns).clamp(min=0)
    level = 1.0 if sd is not None or noise is not None else span.residual_sd
    if level is None:
        level = residual_sd(float(chi2.sum()), int(dof.sum()))
    sd_unit = torch.full_like(chi2, level * cells.sd_unit).masked_fill_(undetermined, math.inf)
    root = (solution.whitening @ solution.back)[..., -rank:] * sd_unit[:, None, None]
    covariance = (root.mT @ root).masked_fill_(sd_unit.isinf()[:, None, None], math.inf)
    return Projection(
        scores=narrow(coefficients[:, -rank:].contiguous(), X.dtype),
        row_offset=narrow(coefficients[:, 0].contiguous(), X.dtype) if layout.row_offset else None,
        covariance=narrow(covariance, X.dtype),
        chi2=narrow(chi2, X.dtype),
        dof=dof,
        _loadings=loadings,
        _column_offset=column_offset,
        _sd_unit=sd_unit,
        _whitening=solution.whitening,
        _vectors=solution.vectors.masked_fill(~known[:, None], math.nan),
        _shape=X.shape,
    )


def _checked_samples(data: Any, shape: torch.Size) -> Tensor:
    X = as_matrix(data) if len(shape) == 1 else as_tensor(data, "X")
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


def residual_sd(sum_of_squares: float, dof: int) -> float:
    return math.sqrt(sum_of_squares / dof) if dof else math.inf


def fitted_values(
    scores: Tensor, loadings: Tensor, row_offset: Tensor | None, column_offset: Tensor | None
) -> Tensor:
    values = scores @ loadings.to(scores.dtype).mT
    if row_offset is not None:
        values += row_offset[..., None]
    if column_offset is not None:
        values += column_offset.unsqueeze(-2)
    return values
