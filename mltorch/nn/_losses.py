"""Losses that respect the errors."""

from __future__ import annotations

import math
from typing import Any, Literal

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.roles import data, matrices
from mltorch._data.tensors import is_traced, narrow, whole_number, with_graph, working_dtype
from mltorch._inference.gradients.likelihood import negative_log_likelihood
from mltorch._models.method import TooFewCells
from mltorch._models.mlpca.fit import Offset, mlpca
from mltorch._utils.autocast import without_autocast
from mltorch._utils.warnings import UnderdeterminedWarning, warn
from mltorch.nn._overflow import may_overflow, screened, spoilt
from mltorch.noise import Independent, Noise
from mltorch.noise._independent import resolve

Reduction = Literal["mean", "sum"]


class _Loss(torch.nn.Module):
    def __init__(self, reduction: Reduction = "mean") -> None:
        super().__init__()
        if reduction not in ("mean", "sum"):
            raise ValueError(f'reduction must be "mean" or "sum", not {reduction!r}.')
        self.reduction = reduction

    def _reduced(self, total: Tensor, count: Tensor, dtype: torch.dtype) -> Tensor:
        loss = total / count.clamp(min=1) if self.reduction == "mean" else total
        return narrow(loss, torch.promote_types(dtype, torch.float32))


class GaussianNLLLoss(_Loss):
    """``(rᵀ Ω⁻¹ r + log det Ω + N log 2π) / 2`` over the N observed cells.

    The determinant is what lets a network learn the errors as well as the values.

    Parameters
    ----------
    reduction : "mean" or "sum"
        "mean" divides by N.

    Examples
    --------
    For a residual of 2, the loss is least at an sd of 2. The missing cell does not count.

    >>> import torch, mltorch
    >>> loss, target = mltorch.nn.GaussianNLLLoss(), torch.tensor([2.0, torch.nan])
    >>> [round(float(loss(torch.zeros(2), target, sd)), 2) for sd in (1.0, 2.0, 4.0)]
    [2.92, 2.11, 2.43]
    """

    @without_autocast
    @by_label(target=data)
    def forward(
        self, input: Tensor, target: Any, sd: Any = None, *, noise: Noise | None = None
    ) -> Tensor:
        """NaN in `target` marks a missing cell. `input` broadcasts against it.

        `Kronecker` and `Full` may describe only the last axes, and then apply to each such part.
        """
        input, target = with_graph(input, "input"), with_graph(target, "target")
        if torch.broadcast_shapes(input.shape, target.shape) != target.shape or not target.ndim:
            raise ValueError(
                f"input has shape {tuple(input.shape)}, which does not broadcast to the target's "
                f"{tuple(target.shape)}."
            )
        is_gap, dtype = target.isnan().to(input.device), working_dtype(input.device)
        residual = target.to(input.device, dtype) - input.to(dtype)
        errors, overflow = resolve(sd, noise), residual.new_zeros(())
        if may_overflow(residual, errors, input):  # NaN from the network must not pass for a gap
            residual, errors, overflow = screened(residual, errors, is_gap)
        total, count = negative_log_likelihood(residual, errors)
        total = spoilt(total, overflow.sum())
        return self._reduced(total, count, torch.promote_types(input.dtype, target.dtype))


class LowRankLoss(_Loss):
    """The chi² of the best MLPCA model of X: how far it is from having this rank.

    Parameters
    ----------
    rank, offset, **options
        As in `mltorch.mlpca`, but `n_starts` is 1 by default, which keeps each step quick.
    reduction : "mean" or "sum"
        "mean" divides by the number of observed cells.

    Examples
    --------
    The gradient points at the cell that the first component leaves unexplained.

    >>> import torch, mltorch
    >>> X = torch.tensor([[5.0, 0], [0, 1]], requires_grad=True)
    >>> mltorch.nn.LowRankLoss(1, reduction="sum")(X).backward()
    >>> round(float(X.grad[1, 1]), 2)
    2.0
    """

    def __init__(
        self, rank: int, *, offset: Offset = None, reduction: Reduction = "mean", **options: Any
    ) -> None:
        super().__init__(reduction)
        self.rank, self.offset = whole_number(rank, "rank", 1), offset
        if options.keys() & {"loss", "limits"}:
            raise TypeError("LowRankLoss is a chi², and takes no loss or limits. Leave them out.")
        self.options = {"progress": False, "n_starts": 1, **options}

    @without_autocast
    @by_label(X=matrices)
    def forward(self, X: Tensor, sd: Any = None, *, noise: Noise | None = None) -> Tensor:
        """X is (..., m, n), and each matrix is fitted on its own."""
        X, errors = with_graph(X, "X"), resolve(sd, noise)
        X = X.to(torch.promote_types(X.dtype, torch.float32))
        if _has_overflowed(X, errors):
            return _undefined(X, errors)
        try:
            chi2 = mlpca(X, self.rank, noise=errors, offset=self.offset, **self.options).chi2
        except TooFewCells as error:  # a network's NaN can cause this too
            warn(f"{error} The loss is NaN.", UnderdeterminedWarning)
            return _undefined(X, errors)
        shape = X.shape if isinstance(errors, Independent) else X.shape[-2:]
        observed = ~X.isnan() & (errors._sd(shape).to(X.device) != math.inf)
        return self._reduced(chi2.sum(), observed.sum(), X.dtype)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, offset={self.offset!r}"


def _has_overflowed(X: Tensor, errors: Noise) -> bool:
    if is_traced() and not torch.compiler.is_compiling():  # the fit refuses torch.func
        return False
    if X.numel() and X.isnan().all():
        return True
    return may_overflow(X, errors) and bool(screened(X, errors, X.isnan()).overflow.any())


def _undefined(X: Tensor, errors: Noise) -> Tensor:
    """A loss of NaN, with NaN for all its gradients."""
    learnt = (each.sum().to(X) for each in errors._given if each.requires_grad)
    return sum(learnt, X.sum()) * math.nan
