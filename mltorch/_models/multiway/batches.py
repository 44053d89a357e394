"""Stacks of fitted PARAFAC, Tucker3 and curve resolution models."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.tensors import sparing_gaps
from mltorch._models.batch_result import Batch
from mltorch._models.factorisation import Factorisation
from mltorch._models.multiway.results import MCRFit, ParafacFit, TuckerFit, with_weights


@dataclass(frozen=True, eq=False, repr=False)
class MultiwayBatch(Batch):
    _known: list[Tensor]
    _residual_sd: Tensor | None
    _on_samples: Constraint

    def _model(self) -> Factorisation:
        raise NotImplementedError

    def reconstruct(self) -> Tensor:
        """The fitted values, in the shape of X, missing cells included."""
        factors, core = self._model()
        fitted = sparing_gaps(lambda *each: Factorisation(list(each), core).reconstruct(), *factors)
        return self._mean(fitted)

    def _shape(self) -> tuple[int, ...]:
        return tuple(each.shape[-1] for each in self._known)

    def _rank(self) -> str:
        return f"rank={self._model().factors[0].shape[-1]}"


@dataclass(frozen=True, eq=False, repr=False)
class ParafacBatch(MultiwayBatch):
    """What `parafac` returns with `batch_dims`.

    It has the attributes of `ParafacFit`, each a tensor with the batch's axes in front. A member's
    `history` goes on repeating its last value. ``batch[i]`` is one member's `ParafacFit`.
    """

    _member = ParafacFit
    weights: Tensor
    factors: list[Tensor]
    _scalable_scores: Tensor

    @property
    def scores(self) -> Tensor:
        return self._model().factors[0]

    def _model(self) -> Factorisation:
        return with_weights(self.factors, self.weights, self._scalable_scores)


@dataclass(frozen=True, eq=False, repr=False)
class TuckerBatch(MultiwayBatch):
    """What `tucker` returns with `batch_dims`.

    It has the attributes of `TuckerFit`, each a tensor with the batch's axes in front. A member's
    `history` goes on repeating its last value. ``batch[i]`` is one member's `TuckerFit`.
    """

    _member = TuckerFit
    core: Tensor
    factors: list[Tensor]

    @property
    def scores(self) -> Tensor:
        return self.factors[0]

    def _model(self) -> Factorisation:
        return Factorisation(self.factors, self.core)

    def _rank(self) -> str:
        return f"ranks={tuple(self.core.shape[self.chi2.ndim :])}"


@dataclass(frozen=True, eq=False, repr=False)
class MCRBatch(MultiwayBatch):
    """What `mcr` returns for a stack of matrices.

    It has the attributes of `MCRFit`, each a tensor with the batch's axes in front. A member's
    `history` goes on repeating its last value. ``batch[i]`` is one member's `MCRFit`.
    """

    _member = MCRFit
    concentrations: Tensor
    spectra: Tensor

    def _model(self) -> Factorisation:
        return Factorisation([self.concentrations, self.spectra])
