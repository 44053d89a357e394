"""Independent errors plus a few shapes of random size."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mltorch._data.tensors import with_graph, working_dtype
from mltorch._data.validation import BadCells, Observations
from mltorch.noise._base import Noise, Recipe, check_fibres, checked_dim, observe, of_samples
from mltorch.noise._calculus import log_determinant
from mltorch.noise._independent import Independent
from mltorch.noise._precision import Latent, Precision
from mltorch_kernels.cells import Index, distinct


class LowRank(Noise):
    """Each fibre along one mode has the covariance ``diag(sd²) + F Fᵀ``, which is never formed.

    Parameters
    ----------
    sd : broadcastable to X
        Of the independent part, as in `Independent`.
    factors : (k, r), or (..., k, r) with one for each fibre
        F. Each column is the shape of one source of error, at one standard deviation: a constant
        for a baseline offset, a ramp for drift, or a share of the signal for multiplicative noise.
    dim : int
        The mode, of size k.

    Examples
    --------
    A constant factor is a random baseline, so an offset of 5 is seen through.

    >>> import torch, mltorch
    >>> errors = mltorch.noise.LowRank(0.1, factors=torch.full((2, 1), 5.0))
    >>> fit = mltorch.mlpca(torch.tensor([[1.0, 2], [2, 4], [3, 6]]), 1)
    >>> fit.project(torch.tensor([[9.0, 13]]), noise=errors).reconstruct().round(decimals=1)
    tensor([[4., 8.]])
    """

    def __init__(self, sd: Any, factors: Any, dim: int = -1) -> None:
        self._keep_labels(sd, factors)
        self._independent, self.dim = Independent(sd), checked_dim(dim)
        self._given = (*self._independent._given, with_graph(factors, "factors"))
        self.sd, self.factors = self._independent.sd, self._given[1].detach()
        if self.factors.ndim < 2 or not self.factors.numel():
            raise ValueError(
                f"factors has shape {tuple(self.factors.shape)}, but must be (k, r) with a column "
                "for each source of error. For one source, pass factors[:, None]."
            )

    def __repr__(self) -> str:
        return f"LowRank(factors of shape {tuple(self.factors.shape)}, dim={self.dim})"

    def _observe(self, X: Tensor) -> Observations:
        observe(X, self._independent._sd(X.shape))  # the factors would hide a bad sd
        return super()._observe(X)

    def _sd(self, shape: torch.Size) -> Tensor:
        dim, sd = self._checked_dim(shape), self._independent._sd(shape)
        dtype = working_dtype(self.factors.device)
        shared = self.factors.to(dtype).nan_to_num(0, 0, 0).norm(dim=-1)
        return torch.hypot(
            sd.to(shared), shared[(None,) * (len(shape) - shared.ndim)].movedim(-1, dim)
        )

    def _checked_dim(self, shape: torch.Size) -> int:
        dim, given = checked_dim(self.dim, len(shape)), self.factors.shape
        check_fibres("factors", given, (shape[dim], given[-1]), shape, dim)
        return dim

    def _ties_rows(self, n_modes: int) -> bool:
        return checked_dim(self.dim, n_modes) == 0

    def _of_rows(self, rows: Index, shape: torch.Size) -> LowRank:
        self._checked_dim(shape)
        factors = of_samples(self.factors, rows, len(shape) + 1)
        return LowRank(self._independent._of_rows(rows, shape).sd, factors, self.dim)

    def _latent(self, shape: torch.Size) -> Latent | None:
        if self.factors.shape[:-2].numel() > 1:
            return None
        factors = self.factors.reshape(self.factors.shape[-2:]).nan_to_num(0, 0, 0)
        return Latent(self._checked_dim(shape), factors, self.sd.expand(shape).__getitem__)

    def _precision(self, observed: Tensor) -> Precision:
        return _LowRankPrecision(observed, self)

    def _of_samples(self, kept: Tensor, shape: torch.Size) -> LowRank:
        if not self._ties_rows(len(shape)):
            return self._of_rows(kept, shape)
        factors = self.factors[..., kept.to(self.factors.device), :]
        return LowRank(of_samples(self.sd, kept, len(shape)), factors, self.dim)

    def _recipe(self) -> Recipe:
        return Recipe("LowRank", self.dim)

    def _covariance_vjp(self, left: Tensor, right: Tensor) -> list[Tensor]:
        factors = self.factors.to(left).nan_to_num(0, 0, 0)
        a, b = (each.movedim(self.dim % (each.ndim - 1) + 1, -1) for each in (left, right))
        a, b = (
            each.flatten(0, -2).T if factors.ndim == 2 else each.movedim(0, -1) for each in (a, b)
        )
        grad = a @ (b.mT @ factors) + b @ (a.mT @ factors)
        return [*self._independent._covariance_vjp(left, right), grad.sum_to_size(factors.shape)]

    def _log_determinant(self, observed: Tensor) -> Tensor:
        sd = self._independent._observed_sd(observed)
        factors = self._given[1].to(sd)
        scale = (observed / sd).movedim(self.dim, -1)[..., None]
        scaled = factors.where(factors.isfinite(), 0) * scale
        identity = torch.eye(factors.shape[-1], dtype=sd.dtype, device=sd.device)
        return 2 * sd.log().sum() + log_determinant(identity + scaled.mT @ scaled)


class _LowRankPrecision(Precision):
    """With ``G = F / sd`` and ``L Lᵀ = I + GᵀG``, a root is ``(I - G (Lᵀ + I)⁻¹ L⁻¹ Gᵀ) / sd``."""

    def __init__(self, observed: Tensor, errors: LowRank) -> None:
        self._errors, dim = errors, errors.dim % observed.ndim
        dtype, seen = working_dtype(observed.device), observed.movedim(dim, -1)
        sd = errors.sd.to(observed.device, dtype).expand(observed.shape).movedim(dim, -1)
        factors = errors.factors.to(sd)
        if not factors.isfinite().all() and (is_bad := ~factors.isfinite().all(-1) & seen).any():
            raise BadCells(
                "factors is not finite for the observed cell {position}. Give it a value, or mark "
                "the cell as missing with NaN in X.",
                tuple(is_bad.movedim(-1, dim).nonzero()[0].tolist()),
            )
        self._factors, self._dim, self._sd = factors.nan_to_num(0, 0, 0), dim, sd
        largest = distinct(sd).max() if distinct(seen).all() else sd.where(seen, 0).max()
        variance = largest**2 + self._factors.square().sum((-2, -1)).max()
        super().__init__(observed, {dim}, float(variance))

    @cached_property
    def _scale(self) -> Tensor:
        """Only once it is needed: a fit that takes the `latent` form applies no precision."""
        return self._sd.reciprocal().masked_fill_(~self.observed.movedim(self._dim, -1), 0)

    @cached_property
    def _middle(self) -> Tensor:
        weights, rank = self._scale.square(), self._factors.shape[-1]
        identity = torch.eye(rank, dtype=self.dtype, device=self.device)
        rows = [self._gather(weights * self._factors[..., a]) for a in range(rank)]
        root, failed = torch.linalg.cholesky_ex(torch.stack(rows, -1) + identity)
        if failed.any():
            raise ValueError(
                "factors has dependent columns that are too large beside sd for the arithmetic. "
                "Merge them into one, or raise sd."
            )
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        return torch.linalg.solve_triangular(root.mT + identity, inverse, upper=True)

    def latent(self) -> Latent | None:
        return self._errors._latent(self.shape)

    def narrowed(self, mode: int, span: slice) -> Precision | None:
        if mode == self._dim:
            return None
        part, fibres = copy.copy(self), (*[slice(None)] * (mode - (mode > self._dim)), span)
        observed = self.observed[(*[slice(None)] * mode, span)]
        vars(part).pop("_signs", None)
        Precision.__init__(part, observed, self.coupled, self.largest_variance)
        part._scale, part._middle = self._scale[fibres], self._middle[fibres]
        if self._factors.ndim > 2:
            part._factors = self._factors.expand(*self._scale.shape, -1)[fibres]
        return part

    def _gather(self, fibres: Tensor) -> Tensor:
        return torch.einsum("...k,...kr->...r", fibres, self._factors)

    def _reflect(self, fibres: Tensor, middle: Tensor) -> Tensor:
        amounts = torch.einsum("...ab,...b->...a", middle, self._gather(fibres * self._scale))
        shapes = torch.einsum("...r,...kr->...k", amounts, self._factors)
        return torch.addcmul(fibres, shapes, self._scale, value=-1)

    def _whiten(self, residual: Tensor) -> Tensor:
        scaled = residual.movedim(self._dim + 1, -1) * self._scale
        return self._reflect(scaled, self._middle).movedim(-1, self._dim + 1)

    def _whiten_t(self, whitened: Tensor) -> Tensor:
        weighted = self._reflect(whitened.movedim(self._dim + 1, -1), self._middle.mT)
        return weighted.mul_(self._scale).movedim(-1, self._dim + 1)

    def typical_root(self, mode: int) -> Tensor:
        """The factors change only a few eigenvalues, so conjugate gradients can do without them."""
        if mode not in self._typical_roots:
            weights = self._scale.square().reshape(-1, self.shape[mode]).mean(0)
            self._typical_roots[mode] = weights.rsqrt().nan_to_num(posinf=0)
        return self._typical_roots[mode]


def independent_sd(errors: Noise, X: Tensor) -> Tensor:
    """The sd of the errors' independent part if they have one, and otherwise the marginal sd.

    It broadcasts to X. Missing cells get their column's median, so it is finite everywhere.
    """
    sd = errors.sd if isinstance(errors, LowRank) else errors._sd(X.shape)
    sd = distinct(sd.to(X).expand(X.shape))
    if (is_usable := sd.isfinite() & (sd > 0)).all():
        return sd
    sd = sd.masked_fill(~is_usable, math.nan)
    sd = sd.where(~sd.isnan(), sd.nanmedian(0, True).values)
    return sd.where(~sd.isnan(), sd.nanmedian()).nan_to_num(1)
