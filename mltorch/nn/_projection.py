"""The projection layer."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.labels import Axis, Labels, axes_of
from mltorch._data.likelihood import Likelihood
from mltorch._data.matching import arranged, modes_of
from mltorch._data.roles import new_samples
from mltorch._data.tensors import with_graph
from mltorch._inference.projection import project
from mltorch._inference.span import Span
from mltorch._utils.adapted import unadapted
from mltorch._utils.autocast import in_float32
from mltorch.nn._overflow import may_overflow, non_finite, screened, spoilt
from mltorch.noise import Noise
from mltorch.noise._independent import resolve
from mltorch.noise._rebuild import with_samples_flattened


class MLProjection(torch.nn.Module):
    """Maximum-likelihood scores of samples on some loadings, and the scores' covariance.

    Parameters
    ----------
    loadings : (n, p), or (*shape of a sample, p)
        They are copied. A cell whose loadings are NaN is ignored.
    column_offset : shape of a sample, optional
        Subtracted from each sample first.
    row_offset : bool
        Whether each sample has a constant of its own, which is fitted and left out.
    learnable : bool
        Whether the loadings and the column offset are trained.

    Examples
    --------
    A sample with gaps gets the same score, and a larger variance.

    >>> import torch, mltorch
    >>> layer = mltorch.nn.MLProjection(torch.ones(2, 1), learnable=False)
    >>> scores, covariance = layer(torch.tensor([[3.0, 3], [3, torch.nan]]), sd=1.0)
    >>> scores.flatten().round(decimals=2), covariance.flatten().round(decimals=2)
    (tensor([3., 3.]), tensor([0.5000, 1.0000]))
    """

    known: Tensor
    _labels: Labels | None = None

    def __init__(
        self,
        loadings: Any,
        column_offset: Any = None,
        *,
        row_offset: bool = False,
        learnable: bool = True,
    ) -> None:
        super().__init__()
        if axes := axes_of(loadings):
            self._labels = {"X": (Axis(0), *axes[:-1])}
            column_offset = arranged(
                column_offset, "column_offset", modes_of(axes[:-1], "loadings")
            )
        loadings = with_graph(loadings, "loadings").detach()
        if loadings.ndim < 2 or not loadings.numel() or loadings.isinf().any():
            raise ValueError(
                f"loadings must be finite, with a column for each component; they have shape "
                f"{tuple(loadings.shape)}. For one component, pass loadings[:, None]."
            )
        known, self.row_offset = ~loadings.isnan().any(-1), bool(row_offset)
        self.loadings = torch.nn.Parameter(loadings.nan_to_num(0).contiguous(), learnable)
        self.column_offset = None
        if column_offset is not None:
            offset = with_graph(column_offset, "column_offset").detach().to(loadings)
            if offset.shape != known.shape:
                raise ValueError(
                    f"column_offset has shape {tuple(offset.shape)}, but the loadings need "
                    f"{tuple(known.shape)}."
                )
            known = known & offset.isfinite()
            self.column_offset = torch.nn.Parameter(offset.nan_to_num(0, 0, 0), learnable)
        self.register_buffer("known", known)

    @classmethod
    def from_fit(cls, fit: Any, *, learnable: bool = False) -> MLProjection:
        """One that gives the scores of ``fit.project``, for an MLPCA, PARAFAC or Tucker3 fit."""
        fit = unadapted(fit)
        if not hasattr(fit, "_span"):
            raise TypeError(
                f"from_fit needs one MLPCA, PARAFAC or Tucker3 fit, not a {type(fit).__name__}."
            )
        span = fit._span()
        if likelihood := Likelihood.of(span.loss, None, span.loadings):
            raise ValueError(
                f"This fit projects under the loss {likelihood}, but the layer only by weighted "
                "least squares. Use fit.project, or pass the loadings to MLProjection if Gaussian "
                "scores will do."
            )
        if span.constraint.nonnegative:
            raise ValueError(
                "This fit constrains its scores, and such a projection has no gradient. Refit with "
                "mode 0 free, or pass its loadings to MLProjection for unconstrained scores."
            )
        loadings = span.loadings.unflatten(0, span.known.shape)
        loadings = loadings.masked_fill(~span.known[..., None], torch.nan)
        layer = cls(
            loadings, span.column_offset, row_offset=span.has_row_offset, learnable=learnable
        )
        layer._labels = fit._labels
        return layer

    @in_float32
    @by_label(X=new_samples)
    def forward(
        self, X: Tensor, sd: Any = None, *, noise: Noise | None = None
    ) -> tuple[Tensor, Tensor]:
        """Scores (..., p) and covariance (..., p, p) of X, (..., *shape of a sample).

        NaN marks a missing cell. With neither `sd` nor `noise`, each cell has sd 1. A sample with
        no observation gets NaN, and one with too few an infinite covariance. One with an
        infinite value, or NaN for an sd, gets NaN in its results and its gradients.
        """
        X, shape = with_graph(X, "X"), self.known.shape
        leading = X.shape[: X.ndim - len(shape)]
        if X.shape[len(leading) :] != shape:
            raise ValueError(
                f"X has shape {tuple(X.shape)}, but must end in the shape of a sample, "
                f"{tuple(shape)}."
            )
        rank = self.loadings.shape[-1]
        if not leading.numel():
            scores = X.flatten(len(leading)) @ self.loadings.flatten(0, -2).to(X.dtype)
            return scores, scores[..., None].expand(*leading, rank, rank)
        errors = with_samples_flattened(resolve(sd, noise), X.shape, len(leading))
        offset = None if self.column_offset is None else self.column_offset.flatten()
        span = Span(self.loadings.flatten(0, -2), self.known, None, offset, self.row_offset)
        X = X.reshape(-1, *shape)
        if may_overflow(X, errors, span.loadings, *([] if offset is None else [offset])):
            scores, covariance = _project_screened(span, X, errors)
        else:
            found = project(span, X, None, errors)
            scores, covariance = found.scores, found.covariance
        return scores.view(*leading, rank), covariance.view(*leading, rank, rank)

    def extra_repr(self) -> str:
        shape, rank = tuple(self.known.shape), self.loadings.shape[-1]
        return f"{shape} to {rank}, learnable={self.loadings.requires_grad}"


def _project_screened(span: Span, X: Tensor, errors: Noise) -> tuple[Tensor, Tensor]:
    """A sample that has overflowed spoils only itself, unless the errors tie it to the others."""
    X, errors, by_cell = screened(X, errors, X.isnan() | ~span.known.to(X.device))
    overflow = by_cell.flatten(1).sum(1)
    if errors._ties_rows(X.ndim):
        overflow = overflow + overflow.sum()
    loadings, offset = span.loadings, span.column_offset
    overflow = overflow + non_finite(loadings).sum().to(X.device)
    independent = torch.eye(*loadings.shape, dtype=loadings.dtype, device=loadings.device)
    span = span._replace(loadings=loadings.where(loadings.isfinite(), independent))
    if offset is not None:
        overflow = overflow + non_finite(offset).sum().to(X.device)
        span = span._replace(column_offset=offset.nan_to_num(0, 0, 0))
    # The NaN of such a sample are no gaps to warn of.
    X = X.masked_fill(X.isnan() & (overflow != 0).view(-1, *[1] * span.known.ndim), 0)
    found = project(span, X, None, errors)
    return spoilt(found.scores, overflow[:, None]), spoilt(
        found.covariance, overflow[:, None, None]
    )
