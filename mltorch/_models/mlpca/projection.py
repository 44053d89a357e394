"""Samples seen through a fitted model (Andrews 1997, eq. 6.7 to 6.11)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mltorch._models.mlpca.factors import fitted_values
from mltorch._models.mlpca.gaps import fit_short_rows, warn_of_short
from mltorch._models.result import Result
from mltorch._solvers.bilinear import Layout, weighted_qr
from mltorch._tensors import as_matrix, narrow
from mltorch.noise._independent import Independent, resolve
from mltorch.noise._profile import sample_rows
from mltorch.noise._reach import refuse_overwhelming
from mltorch_kernels.cells import is_observed
from mltorch_kernels.choice import choose
from mltorch_kernels.interface import Basis
from mltorch_kernels.small import inverse_factor, unpack

if TYPE_CHECKING:
    from mltorch._models.mlpca.result import MLPCAFit


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """What `MLPCAFit.project` returns. Its uncertainties take the loadings as exact.

    Attributes
    ----------
    scores : (k, p)
    row_offset : (k,) or None
    covariance : (k, p, p)
        Of each sample's scores. Infinite if its observations do not determine them.
    chi2 : (k,)
        Each sample's sum of (residual / sd)², with unit sd if none was given.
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

    def reconstruct(self) -> Tensor:
        """The fitted values, (k, n). In missing cells they are the imputed values."""
        return fitted_values(self.scores, self._loadings, self.row_offset, self._column_offset)

    def reconstruction_sd(self) -> Tensor:
        """The standard deviation of each fitted value, (k, n)."""
        variance = self._vectors.new_zeros(len(self.scores), len(self._vectors))
        for component in self._whitening.unbind(1):
            part = component @ self._vectors.T
            variance.addcmul_(part, part)
        sd = variance.sqrt_().mul_(self._sd_unit[:, None]).nan_to_num_(math.inf, math.inf)
        return narrow(sd, self.scores.dtype)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper confidence limits of each cell's error-free value, both (k, n)."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, like 0.95, not {level!r}.")
        centre, sd = self.reconstruct(), self.reconstruction_sd()
        reach = NormalDist().inv_cdf((1 + level) / 2) * sd
        return centre - reach, centre + reach

    def __repr__(self) -> str:
        return (
            f"Projection(samples={len(self.scores)}, rank={self.scores.shape[1]}, "
            f"chi2={float(self.chi2.sum()):.7g}, dof={int(self.dof.sum())})"
        )


def project(fit: MLPCAFit, X: Any, sd: Any, noise: Independent | None) -> Projection:
    X = as_matrix(X)
    n, rank = fit.loadings.shape
    if X.shape[1] != n:
        raise ValueError(
            f"X has {X.shape[1]} columns, but the model was fitted to {n}. Samples are rows; "
            "fill columns that were not measured with NaN."
        )
    observations = resolve(sd, noise)._observe(X)
    known = fit._known_columns.to(X.device)
    cells = replace(observations.cells, kept_columns=known)
    counts = observations.row_counts - is_observed(X[:, ~known], cells.sd[:, ~known]).sum(1)
    layout = Layout(rank, fit.row_offset is not None, fit.column_offset is not None)
    loadings = fit.loadings.to(X.device)
    column_offset = None if fit.column_offset is None else fit.column_offset.to(X.device)

    # Solve in a basis that is orthonormal under the weights, where the equations are well posed.
    parameters = loadings.to(cells.dtype)
    if column_offset is not None:
        shift = column_offset.to(cells.dtype) / cells.value_unit
        parameters = torch.column_stack((parameters, shift))
    given = layout.basis(parameters.masked_fill(~known[:, None], 0))
    sample = sample_rows(cells)
    refuse_overwhelming(observations._replace(cells=cells), sample, layout.per_row)
    vectors, triangle = weighted_qr(given.vectors, sample.column_weight)
    basis = Basis(vectors, given.shift, given.n_pinned)
    backend = choose(X.numel(), X.device, cells.dtype).backend
    sweep = backend.sweep(cells, basis)
    whitening = inverse_factor(unpack(backend.row_equations(cells, basis)[0]))
    back = torch.linalg.inv_ex(triangle).inverse.T
    coefficients, chi2 = sweep.coefficients @ back, sweep.row_chi2

    short = (counts < layout.per_row).nonzero()[:, 0]
    coefficients[short], chi2[short] = fit_short_rows(cells, short, given, known)
    coefficients[counts == 0] = math.nan
    coefficients *= cells.value_unit
    undetermined = (counts < layout.per_row) | (whitening.diagonal(dim1=1, dim2=2) == 0).any(1)
    warn_of_short("row", undetermined, counts == 0, rank)

    chi2, dof = observations.to_chi2(chi2), (counts - layout.per_row).clamp(min=0)
    level = 1.0 if sd is not None or noise is not None else fit._residual_sd
    if level is None:
        level = residual_sd(float(chi2.sum()), int(dof.sum()))
    sd_unit = torch.full_like(chi2, level * cells.sd_unit).masked_fill_(undetermined, math.inf)
    root = (whitening @ back)[..., -rank:] * sd_unit[:, None, None]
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
        _whitening=whitening,
        _vectors=vectors.masked_fill(~known[:, None], math.nan),
    )


def residual_sd(sum_of_squares: float, dof: int) -> float:
    return math.sqrt(sum_of_squares / dof) if dof else math.inf
