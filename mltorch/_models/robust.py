"""What a result reports of its loss."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.likelihood import Likelihood, blocks_of
from mltorch._data.roles import fitted_samples
from mltorch._data.tensors import as_tensor, narrow, working_dtype
from mltorch._objective.choice import kernels_for
from mltorch.losses import _Gaussian
from mltorch.noise._independent import resolve
from mltorch_kernels.cells import Cells, is_observed
from mltorch_kernels.interface import Basis
from mltorch_kernels.losses import CHI2, COUNTS, expected, variance


@dataclass(frozen=True, eq=False, repr=False)
class ReportsLoss:
    """A part of every fit and batch of fits. Its fields are None for the plain sum of squares."""

    _loss: _Gaussian | None = field(default=None, kw_only=True)
    _objective: Tensor | None = field(default=None, kw_only=True)

    @property
    def objective(self: Any) -> Tensor:
        """What was minimised: chi², or the total of the loss."""
        value: Tensor = self.chi2 if self._objective is None else self._objective
        return value

    def _mean(self, fitted: Tensor) -> Tensor:
        return fitted if self._loss is None else self._loss._mean(fitted)

    @by_label(X=fitted_samples)
    def cell_weights(
        self: Any, X: Any, *, sd: Any = None, limits: Any = None, by_sample: bool = False
    ) -> Tensor:
        """How much each cell counts under a robust loss: 1 if it fits, and near 0 for an outlier.

        Parameters
        ----------
        X, sd, limits
            As they were fitted. An estimated sd is the default.
        by_sample : bool
            Give each sample's sum of weights, over the number of cells that it has.

        Returns
        -------
        A tensor in the shape of X, with NaN in missing cells; or one number a sample.
        """
        fitted, X = self.reconstruct().detach(), as_tensor(X, "X").detach()
        if X.shape != fitted.shape:
            raise ValueError(
                f"X has shape {tuple(X.shape)}, but the fit is of {tuple(fitted.shape)}. Pass the "
                "data that were fitted."
            )
        sd = self.sd if sd is None else sd
        weights = weights_of(self._loss or _Gaussian(), fitted, X, sd, limits)
        if by_sample:
            weights = weights.flatten(self.chi2.ndim + 1).nanmean(-1)
        return narrow(weights, fitted.dtype)


def residuals_of(fitted: Tensor, X: Tensor, limits: Any) -> Tensor:
    """That of a censored cell is by how much the fit falls short of its limit, or zero."""
    X, fitted = X.to(fitted.device), fitted.to(working_dtype(fitted.device))
    residual = X - fitted
    if (given := Likelihood.of(None, limits, X)) and given.limits:
        lower, upper = (each.to(X.device) for each in given.limits)
        residual = (lower - fitted).clamp(max=0).where(lower >= X, residual)
        residual = (upper - fitted).clamp(min=0).where(upper <= X, residual)
    return residual


def weights_of(loss: _Gaussian, fitted: Tensor, X: Tensor, sd: Any, limits: Any) -> Tensor:
    """NaN in the missing cells."""
    residual = residuals_of(fitted, X, limits)
    sd = resolve(sd, None)._sd(X.shape).to(residual).expand(X.shape)
    return loss._weight(residual / sd).masked_fill_(~is_observed(residual, sd), math.nan)


def row_chi2(cells: Cells, basis: Basis, coefficients: Tensor) -> Tensor:
    """``Σ (residual / sd)²`` over each row's uncensored cells, in the kernels' units."""
    chi2, loss = coefficients.new_empty(coefficients.shape[:-1]), cells.loss
    assert loss is not None
    if loss.kind not in COUNTS:
        plain = None if cells.limits is None else loss._replace(kind=CHI2)
        for rows, part in replace(cells, loss=plain).parts():
            chi2[..., rows] = (
                kernels_for(part).backend.sweep(part, basis, coefficients[..., rows, :]).row_chi2
            )
        return chi2
    for rows, (w, x, _, _) in blocks_of(cells, *basis.members):
        fitted = basis.fitted(coefficients[..., rows, :])
        squares = (x - expected(loss, fitted)).square_().div_(variance(loss, w, fitted))
        chi2[..., rows] = squares.nan_to_num_(0, math.inf).sum(-1)
    return chi2


def loss_fields(likelihood: Likelihood | None, solution: Any, objective: Tensor) -> dict[str, Any]:
    """Those to put over a result's, whose chi² is so far the solver's `objective`."""
    if likelihood is None:
        return {}
    problem, point = solution.problem, solution.point
    if problem.is_barred(point).any():
        raise ValueError(
            "The constraints hold the model at zero in a cell with counts, which the Poisson law "
            "rules out. Loosen the known zeros, or mark those cells as missing with NaN."
        )
    cells, basis = problem.objective.cells, problem.model.basis(point.parameters)
    with torch.no_grad():
        chi2 = cells.team.sum(row_chi2(cells, basis, point.coefficients).sum(1))
    chi2 = narrow(chi2 * cells.loss.ratio * cells.loss.ratio, objective.dtype).view(objective.shape)
    return {"chi2": chi2, "_objective": objective, "_loss": likelihood.loss}
