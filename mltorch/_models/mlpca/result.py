"""A fitted MLPCA model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.roles import new_samples
from mltorch._inference.projection import Projection, fitted_values, project, residual_sd
from mltorch._inference.span import Span
from mltorch._models.batch_result import Batch
from mltorch._models.result import Fit
from mltorch._utils.autocast import in_float32
from mltorch.noise import Noise


@dataclass(frozen=True, eq=False, repr=False)
class MLPCAFit(Fit):
    """What `mlpca` returns: ``X ≈ scores @ loadings.T + column_offset + row_offset[:, None]``.

    Attributes
    ----------
    scores : (m, p)
        Orthogonal columns, which have zero mean if there is a column offset.
    loadings : (n, p)
        Orthonormal columns, each with its largest entry positive. They have zero mean if there is
        a row offset.
    singular_values : (p,)
        The lengths of the columns of `scores`, largest first.
    column_offset : (n,) or None
    row_offset : (m,) or None
        With both offsets, the grand mean is in `column_offset`.
    chi2 : ()
        The sum over observed cells of (residual / sd)². Censored cells are left out, and for counts
        sd is that of the fitted count.
    objective : ()
        What was minimised: chi², or the total of the loss. `history`, `start_chi2` and
        `other_minima` are values of this.
    dof : int
        Observed cells less free parameters.
    p_value : ()
        The chance of a chi² at least this large if the rank and sd are right. None under a loss
        or limits.
    sd : broadcastable to X, or None
        The estimate under `noise.Estimated`. There is then no `p_value`.
    converged : bool
        Whether this is a stationary point of chi², and an estimated sd has settled.
    n_iter : int
    history : (n_iter,)
        chi² after each iteration of the best start.
    start_chi2 : (starts,)
        Where each start ended, or was dropped. A closed form has one. It is infinite for a start
        that was dropped on a sample of the rows.
    n_agreed : int
        How many starts ended within a millionth of the best chi².
    other_minima : (k,)
        The chi² of the other minima at which starts converged, in rising order.
    """

    dof: int
    scores: Tensor
    loadings: Tensor
    singular_values: Tensor
    row_offset: Tensor | None
    column_offset: Tensor | None
    _known_rows: Tensor  # (m,) bool: those with enough observations
    _known_columns: Tensor
    _residual_sd: float | Tensor | None  # the error level, if the fit was given no sd
    _kernels: str

    def reconstruct(self) -> Tensor:
        """The fitted values, (m, n), missing cells included."""
        offsets = self.row_offset, self.column_offset
        return self._mean(fitted_values(self.scores, self.loadings, *offsets))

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

        Parameters
        ----------
        X : (k, n)
            New samples, or the fitted ones. NaN marks a missing cell.
        sd, noise
            Their errors, as in `mlpca`. With neither, the errors are taken to be equal and their
            level is estimated from residuals: the fit's if it had no sd either, else those of `X`.
            A fit under `noise.Estimated` uses the errors that it estimated.
        limits, memory_limit, device
            As in `mlpca`. The loss is that of the fit.
        """
        return project(self._span(), X, sd, noise, device, memory_limit, limits)

    def _without_samples(self) -> MLPCAFit:
        scores, known = self.scores[:0].clone(), self._known_rows[:0].clone()
        row_offset = None if self.row_offset is None else self.row_offset[:0].clone()
        return replace(self, scores=scores, row_offset=row_offset, _known_rows=known)

    def _span(self) -> Span:
        offsets = self.column_offset, self.row_offset is not None
        return Span(
            self.loadings,
            self._known_columns,
            self._residual_sd,
            *offsets,
            loss=self._loss,
            sd_terms=self._sd_terms,
        )

    def __repr__(self) -> str:
        shape = len(self.scores), len(self.loadings)
        return f"MLPCAFit(shape={shape}, rank={self.scores.shape[1]}, {self._quality()})"


@dataclass(frozen=True, eq=False, repr=False)
class MLPCABatch(Batch):
    """What `mlpca` returns for a stack of matrices.

    It has the attributes of `MLPCAFit`, each a tensor with the batch's axes in front. A member's
    `history` goes on repeating its last value. ``batch[i]`` is one member's `MLPCAFit`.
    """

    scores: Tensor
    loadings: Tensor
    singular_values: Tensor
    row_offset: Tensor | None
    column_offset: Tensor | None
    _known_rows: Tensor
    _known_columns: Tensor
    _has_errors: bool

    def reconstruct(self) -> Tensor:
        """The fitted values, in the shape of X."""
        offsets = self.row_offset, self.column_offset
        return self._mean(fitted_values(self.scores, self.loadings, *offsets))

    def _shape(self) -> tuple[int, ...]:
        return self.scores.shape[-2], self.loadings.shape[-2]

    def _rank(self) -> str:
        return f"rank={self.scores.shape[-1]}"

    def _as_member(self, fields: dict[str, Any]) -> MLPCAFit:
        level = (
            None
            if fields.pop("_has_errors") or self._loss
            else residual_sd(fields["chi2"], fields["dof"])
        )
        return MLPCAFit(**fields, _residual_sd=level, _kernels="torch")
