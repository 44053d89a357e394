"""Independent errors whose size is estimated with the fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch._data.labels import Axes
from mltorch._data.matching import Mode
from mltorch._data.tensors import with_graph
from mltorch.noise._base import Noise, Recipe, of_samples
from mltorch.noise._independent import check_broadcast
from mltorch_kernels.cells import distinct

KINDS = ("columns", "rows", "both", "signal")


class Estimated(Noise):
    """Independent errors whose sd is estimated from the fit's residuals, without replicates.

    `mlpca`, `mcr`, `parafac`, `tucker`, `mlpcr` and `mllrr` take it, and a fit reports the result
    as its `sd`. The estimate allows for leverage. It takes whatever the model leaves for error, so
    a rank that is too low makes it too large.

    Parameters
    ----------
    kind : "columns", "rows", "both" or "signal"
        One sd for each column (in a tensor, each cell of a sample); one for each sample; a product
        of the two; or ``sd² = constant² + (proportion · fitted value)²``.
    sd : broadcastable to X, optional
        A stated sd, which the estimate multiplies. For "signal", the constant term is a multiple
        of it. An infinite or masked one marks a missing cell.

    References
    ----------
    Harville (1977). Maximum likelihood approaches to variance component estimation and to related
        problems. Journal of the American Statistical Association 72.

    Examples
    --------
    The first ten channels are a hundred times as noisy as the others.

    >>> import torch, mltorch
    >>> _ = torch.manual_seed(0)
    >>> sd = torch.tensor([1.0] * 10 + [0.01] * 20)
    >>> X = torch.randn(500, 2) @ torch.randn(2, 30) + sd * torch.randn(500, 30)
    >>> fit = mltorch.mlpca(X, 2, noise=mltorch.noise.Estimated("columns"))
    >>> torch.allclose(fit.sd, sd, rtol=0.15)
    True
    """

    _is_cellwise = True

    def __init__(self, kind: Literal["columns", "rows", "both", "signal"], sd: Any = None) -> None:
        if not (isinstance(kind, str) and kind in KINDS):
            raise ValueError(f'kind must be "columns", "rows", "both" or "signal", not {kind!r}.')
        self.kind = kind
        if sd is not None:
            self._keep_labels(sd)
            self._given = (with_graph(sd, "sd", masked_as=math.inf),)
        self.sd = self._given[0].detach() if self._given else None

    def __repr__(self) -> str:
        stated = "" if self.sd is None else f", sd of shape {tuple(self.sd.shape)}"
        return f"Estimated({self.kind!r}{stated})"

    def _recipe(self) -> Recipe:
        return Recipe(f"Estimated {self.kind}")

    def _given_axes(self) -> list[Axes]:
        return super()._given_axes() or [()]

    def _matched(self, modes: Sequence[Mode]) -> Noise:
        return super()._matched(modes) if self._given else self

    def _stated(self, shape: torch.Size) -> Tensor | None:
        if self.sd is not None:
            check_broadcast(self.sd.shape, shape)
        return self.sd

    def _sd(self, shape: torch.Size) -> Tensor:
        raise self._refusal()

    def _refusal(self) -> ValueError:
        return ValueError(
            f"noise={self!r} has no sd until a fit has estimated it, and this call needs known "
            "errors. Fit mlpca, mcr, parafac or tucker with it, and pass that fit's sd here."
        )

    def _ties_rows(self, n_modes: int) -> bool:
        return False

    def _of_samples(self, kept: Tensor, shape: torch.Size) -> Estimated:
        sd = self._stated(shape)
        return self if sd is None else Estimated(self.kind, of_samples(sd, kept, len(shape)))


class SdTerms(NamedTuple):
    """An estimate: ``sd² = (rows · columns · stated)² + (proportion · fitted value)²``.

    Each broadcasts against X, but the last two are empty where there is none. Their order is part
    of the saved format.
    """

    rows: Tensor
    columns: Tensor
    proportion: Tensor
    stated: Tensor

    def sd(self, signal: Tensor | None) -> Tensor:
        """It makes one array at most of the data's size, and `signal` may become that."""
        stated = distinct(self.stated) if self.stated.numel() else self.rows.new_ones(())
        if signal is None:
            shape = np.broadcast_shapes(stated.shape, self.rows.shape, self.columns.shape)
            return self.columns.expand(shape).mul(self.rows).mul_(stated.to(self.rows.device))
        constant = self.rows * self.columns
        ratio = signal.to(constant).mul_(self.proportion / constant)
        return ratio.hypot_(stated.to(ratio.device)).mul_(constant)

    @property
    def kind(self) -> str:
        """Of one fit."""
        if self.proportion.numel():
            return "signal"
        return "rows" if self.columns.numel() == 1 else "both" if len(self.rows) > 1 else "columns"

    def serves(self, noise: Estimated, sample_shape: torch.Size) -> bool:
        """Whether this is an estimate of such errors, for samples of this shape."""
        is_alike = noise.kind == self.kind and (noise.sd is None) == (not self.stated.numel())
        return is_alike and (self.columns.numel() == 1 or self.columns.shape[1:] == sample_shape)
