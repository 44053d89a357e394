"""The affine subspace of a fitted model, and the weighted projection of samples on it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.likelihood import Likelihood
from mltorch._data.samples import Samples
from mltorch._data.scaling import sample_rows
from mltorch._data.validation import counting_from
from mltorch._data.weight_range import refuse_overwhelming
from mltorch._inference.regression import regress
from mltorch._models.bilinear import Layout
from mltorch._models.robust import row_chi2
from mltorch._models.short import warn_of_short
from mltorch.losses import _Gaussian
from mltorch.noise import Noise
from mltorch_kernels.interface import Basis

_FREE = Constraint()


class Span(NamedTuple):
    """The offsets plus ``loadings @ scores``, over a sample's n cells."""

    loadings: Tensor  # (n, p)
    known: Tensor  # bool, in the shape of a sample: the cells where the loadings are determined
    residual_sd: float | Tensor | None = None  # the error level, if the fit was given no sd
    column_offset: Tensor | None = None
    has_row_offset: bool = False
    constraint: Constraint = _FREE
    loss: _Gaussian | None = None
    sd_terms: list[Tensor] | None = None  # if the fit estimated its errors

    def basis(self, device: torch.device, dtype: torch.dtype) -> Basis:
        """Zero in the cells that are not known."""
        layout = Layout(self.loadings.shape[1], self.has_row_offset, self.column_offset is not None)
        parameters = self.loadings.to(device, dtype)
        if self.column_offset is not None:
            parameters = torch.cat((parameters, self.column_offset.to(device, dtype)[:, None]), 1)
        return layout.basis(parameters.masked_fill(~self.known.to(device).reshape(-1, 1), 0))

    def marked_vectors(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """Those of `basis`, but NaN in the cells that are not known."""
        unknown = ~self.known.to(device).reshape(-1, 1)
        return self.basis(device, dtype).vectors.masked_fill(unknown, math.nan)

    def masked(self, X: Tensor) -> Tensor:
        unknown = ~self.known.to(X.device)
        return X.masked_fill(unknown, math.nan) if unknown.any() else X


class Solved(NamedTuple):
    """A row's offset comes before its scores. `sd_unit` is infinite where they are not unique."""

    coefficients: Tensor
    chi2: Tensor
    dof: Tensor
    sd_unit: Tensor
    whitening: Tensor  # these three as in `Regression`
    vectors: Tensor
    back: Tensor

    def covariance(self) -> Tensor:
        root = (self.whitening @ self.back).mul_(self.sd_unit[:, None, None])
        return (root.mT @ root).masked_fill_(self.sd_unit.isinf()[:, None, None], math.inf)


def solve_samples(
    span: Span, X: Tensor, errors: Noise, likelihood: Likelihood | None = None
) -> Solved:
    solved = _solve(span, X, errors, likelihood)
    _warn_of_open(span, solved)
    return solved


def solve_in_chunks(span: Span, samples: Samples) -> Solved:
    """Project a chunk of rows at a time. Results are kept where X is, to spare device memory."""
    home = samples.home
    per_row: list[Tensor] = []
    for rows, X, errors in samples.chunks():
        with counting_from(rows.start):
            likelihood = samples.likelihood and samples.likelihood.indexed(rows)
            *own, whitening, _, back = _solve(span, X, errors, likelihood)
        own.append(whitening @ back)  # each chunk has chosen a basis of its own
        per_row = per_row or [
            each.new_empty(samples.shape[0], *each.shape[1:], device=home) for each in own
        ]
        for whole, chunk in zip(per_row, own, strict=True):
            whole[rows] = chunk
    coefficients, chi2, dof, sd_unit, whitening = per_row
    vectors = span.marked_vectors(home, chi2.dtype)
    identity = torch.eye(vectors.shape[1], dtype=vectors.dtype, device=home)
    solved = Solved(coefficients, chi2, dof, sd_unit, whitening, vectors, identity)
    _warn_of_open(span, solved)
    return solved


def _warn_of_open(span: Span, solved: Solved) -> None:
    is_empty = solved.coefficients[:, 0].isnan()
    warn_of_short("row", "scores", solved.sd_unit.isinf(), is_empty, span.loadings.shape[1])


def _solve(span: Span, X: Tensor, errors: Noise, likelihood: Likelihood | None) -> Solved:
    observations = errors._observe(span.masked(X))
    observations = likelihood.attached(observations, [0]) if likelihood else observations
    known, counts = span.known.to(X.device).flatten(), observations.row_counts
    cells = replace(observations.cells, kept_columns=known)
    basis = span.basis(X.device, cells.dtype)
    if basis.shift is not None:
        basis = basis._replace(shift=basis.shift / cells.value_unit)
    sample, per_row = sample_rows(cells), basis.vectors.shape[1]
    refuse_overwhelming(observations._replace(cells=cells), sample, per_row)
    constraint = span.constraint.scaled(1 / cells.value_unit)
    solution = regress(
        cells, observations.precision, basis, constraint, sample.column_weight, counts
    )
    n_unknowns = per_row - constraint.keeps_sum
    coefficients = solution.coefficients * cells.value_unit
    coefficients[counts == 0] = math.nan
    undetermined = (counts < n_unknowns) | solution.is_singular
    chi2 = row_chi2(cells, basis, solution.coefficients) if likelihood else solution.chi2
    chi2, dof = observations.to_chi2(chi2), (counts - n_unknowns).clamp(min=0)
    sd_unit = torch.full_like(chi2, cells.sd_unit).masked_fill_(undetermined, math.inf)
    vectors = solution.vectors.masked_fill(~known[:, None], math.nan)
    return Solved(coefficients, chi2, dof, sd_unit, solution.whitening, vectors, solution.back)
