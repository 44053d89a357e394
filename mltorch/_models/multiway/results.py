"""Fitted PARAFAC, Tucker3 and curve resolution models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.boundary import by_label
from mltorch._data.roles import new_samples
from mltorch._data.tensors import sparing_gaps
from mltorch._inference.projection import Projection, project
from mltorch._inference.span import Span
from mltorch._models.factorisation import Factorisation
from mltorch._models.result import Fit
from mltorch._utils.autocast import in_float32, without_autocast
from mltorch._utils.warnings import warn
from mltorch.losses import Poisson
from mltorch.noise import Noise


@dataclass(frozen=True, eq=False, repr=False)
class MultiwayFit(Fit):
    _known: list[Tensor]  # for each mode, the slices that had enough observations
    _residual_sd: float | Tensor | None  # the error level, if the fit was given no sd
    _on_samples: Constraint  # what a new sample's scores must obey

    def _model(self) -> Factorisation:
        """Its first factor is on the scale of a projection's scores."""
        raise NotImplementedError

    def reconstruct(self) -> Tensor:
        """The fitted values, in the shape of X, missing cells included."""
        return self._mean(self._of_model(Factorisation.reconstruct))

    def _of_model(self, function: Callable[[Factorisation], Tensor]) -> Tensor:
        factors, core = self._model()
        return sparing_gaps(lambda *each: function(Factorisation(list(each), core)), *factors)

    @in_float32
    @by_label(X=new_samples)
    def project(
        self,
        X: Any,
        *,
        sd: Any = None,
        noise: Noise | None = None,
        limits: tuple[Any, Any] | None = None,
        memory_limit: str | int | None = None,
        device: Any = None,
    ) -> Projection:
        """Maximum-likelihood scores of samples, each with its own errors and gaps.

        The scores obey non-negativity and closure if the fit's first mode did. Their covariance
        allows for closure, but not for the bound at zero.

        Parameters
        ----------
        X : (k, ...)
            Samples shaped like the fitted ones. NaN marks a missing cell.
        sd, noise
            Their errors. With neither, the errors are taken to be equal and their level is
            estimated from residuals: the fit's if it had no sd either, else those of `X`.
            A fit under `noise.Estimated` uses the errors that it estimated.
        limits, memory_limit, device
            As in `mlpca`. The loss is that of the fit.
        """
        return project(self._span(), X, sd, noise, device, memory_limit, limits)

    def _without_samples(self: Any) -> Any:
        factors, known = ([a[:0].clone(), *rest] for a, *rest in (self.factors, self._known))
        return replace(self, factors=factors, _known=known)

    @without_autocast
    def _span(self) -> Span:
        known = reduce(lambda so_far, mode: so_far[..., None] & mode, self._known[1:])
        loadings = self._of_model(Factorisation.sample_basis).flatten(1).T
        return Span(
            loadings,
            known,
            self._residual_sd,
            constraint=self._on_samples,
            loss=self._loss,
            sd_terms=self._sd_terms,
        )

    def _warn_of_link(self) -> None:
        if isinstance(self._loss, Poisson) and self._loss.link == "log":
            warn(
                "TensorLy has no link, so its tensor is the logarithm of the expected counts. Take "
                "its exponential to get what reconstruct gives."
            )

    def _describe(self, rank: str) -> str:
        shape = tuple(map(len, self._known))
        return f"{type(self).__name__}(shape={shape}, {rank}, {self._quality()})"


@dataclass(frozen=True, eq=False, repr=False)
class ParafacFit(MultiwayFit):
    """What `parafac` returns: ``X ≈ Σ_a weights[a] factors[0][:, a] ⊗ factors[1][:, a] ⊗ ...``.

    Attributes
    ----------
    weights : (r,)
        Not negative. The largest component comes first, unless known values fix the order.
    factors : list of (size, r), one a mode
        Columns have unit length, unless closure or known values fix their scale. Each has its
        largest entry positive, except in the first mode whose sign is free.
    scores : (m, r)
        The samples' amounts, on the scale that `project` uses: ``factors[0] * weights``, or
        ``factors[0]`` where constraints fix its scale.
    chi2, objective, dof, p_value, sd, converged, n_iter, history, start_chi2, n_agreed,
    other_minima
        As in `MLPCAFit`. Under non-negativity, `dof` and `p_value` are None.
    """

    weights: Tensor
    factors: list[Tensor]
    _scalable_scores: Tensor  # (r,) bool

    @property
    def scores(self) -> Tensor:
        return self._model().factors[0]

    def _model(self) -> Factorisation:
        return with_weights(self.factors, self.weights, self._scalable_scores)

    def to_tensorly(self) -> Any:
        """A copy as TensorLy's ``CPTensor``, in its current back end."""
        from tensorly.cp_tensor import CPTensor

        self._warn_of_link()
        return CPTensor((_for_tensorly(self.weights), list(map(_for_tensorly, self.factors))))

    def __repr__(self) -> str:
        return self._describe(f"rank={len(self.weights)}")


@dataclass(frozen=True, eq=False, repr=False)
class TuckerFit(MultiwayFit):
    """What `tucker` returns: X is about the core with each mode multiplied by its factor.

    Attributes
    ----------
    core : ranks
    factors : list of (size, rank), one a mode
        Without constraints they are orthonormal, with largest entries positive, and the core's
        slices are orthogonal and fall in size. Constraints keep what they can of that.
    scores : (m, ranks[0])
        ``factors[0]``, which is the scale that `project` uses.
    chi2, objective, dof, p_value, sd, converged, n_iter, history, start_chi2, n_agreed,
    other_minima
        As in `MLPCAFit`. Under any constraint, `dof` and `p_value` are None.
    """

    core: Tensor
    factors: list[Tensor]

    @property
    def scores(self) -> Tensor:
        return self.factors[0]

    def _model(self) -> Factorisation:
        return Factorisation(self.factors, self.core)

    def to_tensorly(self) -> Any:
        """A copy as TensorLy's ``TuckerTensor``, in its current back end."""
        from tensorly.tucker_tensor import TuckerTensor

        self._warn_of_link()
        return TuckerTensor((_for_tensorly(self.core), list(map(_for_tensorly, self.factors))))

    def __repr__(self) -> str:
        return self._describe(f"ranks={tuple(self.core.shape)}")


@dataclass(frozen=True, eq=False, repr=False)
class MCRFit(MultiwayFit):
    """What `mcr` returns: ``X ≈ concentrations @ spectra.T``.

    Attributes
    ----------
    concentrations : (m, r)
        The largest component comes first, unless known values fix the order.
    spectra : (n, r)
        Columns have unit length, unless constraints fix the scale of either factor.
    chi2, objective, dof, p_value, sd, converged, n_iter, history, start_chi2, n_agreed,
    other_minima
        As in `MLPCAFit`. Under any constraint, `dof` and `p_value` are None.
    """

    concentrations: Tensor
    spectra: Tensor

    def _model(self) -> Factorisation:
        return Factorisation([self.concentrations, self.spectra])

    def _without_samples(self) -> MCRFit:
        known = [self._known[0][:0].clone(), self._known[1]]
        return replace(self, concentrations=self.concentrations[:0].clone(), _known=known)

    def __repr__(self) -> str:
        return self._describe(f"rank={self.spectra.shape[1]}")


def with_weights(factors: list[Tensor], weights: Tensor, in_first: Tensor) -> Factorisation:
    """Each weight goes into the first factor, or into the second if the first has a fixed scale."""
    first, second = (
        sparing_gaps(torch.mul, factor, weights.where(taken, 1).unsqueeze(-2))
        for factor, taken in zip(factors, (in_first, ~in_first), strict=False)
    )
    return Factorisation([first, second, *factors[2:]])


def _for_tensorly(tensor: Tensor) -> Any:
    import tensorly

    if tensorly.get_backend() == "pytorch":
        return tensor.clone()
    array = tensor.detach().cpu().numpy().copy()
    return tensorly.tensor(array, dtype=getattr(tensorly, array.dtype.name, None))
