"""What every error structure offers to the models."""

from __future__ import annotations

import numbers
from typing import Any

import torch
from torch import Tensor

from mltorch._tensors import working_dtype
from mltorch.noise._precision import Precision
from mltorch.noise._survey import Observations, survey
from mltorch_kernels.cells import is_observed


class Noise:
    """The base of the error structures. It is for type hints, and not for subclassing."""

    def _sd(self, shape: torch.Size) -> Tensor:
        """Each cell's sd on its own, broadcastable to `shape`. Refuses a shape that cannot be."""
        raise NotImplementedError

    def _precision(self, observed: Tensor) -> Precision | None:
        """None if the errors are independent."""
        raise NotImplementedError

    def _of_samples(self, kept: Tensor, shape: torch.Size) -> Noise:
        """The errors of the samples in a mask, from data of this shape."""
        raise NotImplementedError

    def _observe(self, X: Tensor) -> Observations:
        """Pair these errors with data, refusing bad cells."""
        observations = observe(X, self._sd(X.shape))
        cells = observations.cells
        if cells.complete:
            observed = torch.ones((), dtype=torch.bool, device=X.device).expand(X.shape)
        else:
            observed = is_observed(cells.values, cells.sd)
        return observations._replace(precision=self._precision(observed))


def observe(X: Tensor, sd: Tensor) -> Observations:
    dtype = working_dtype(X.device)
    X, sd = (each if each.dtype == torch.float32 else each.to(dtype) for each in (X, sd))
    return survey(X, sd.to(X.device).expand(X.shape), dtype)


def checked_dim(dim: Any, n_modes: int | None = None) -> int:
    """Counted from the front if the number of modes is known."""
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral):
        raise TypeError(f"dim must be a whole number, not {dim!r}.")
    if n_modes is None:
        return int(dim)
    if not -n_modes <= int(dim) < n_modes:
        raise ValueError(f"dim={dim} is not a mode of X. Use one from 0 to {n_modes - 1}.")
    return int(dim) % n_modes


def check_fibres(
    name: str, given: torch.Size, tail: tuple[int, ...], shape: torch.Size, dim: int
) -> None:
    """Refuse anything but one item of shape `tail` for all fibres along `dim`, or one for each."""
    others, leading = (*shape[:dim], *shape[dim + 1 :]), given[: -len(tail)]
    pairs = zip(reversed(leading), reversed(others), strict=False)
    fits = len(leading) <= len(others) and all(size in (1, other) for size, other in pairs)
    if not fits or given[-len(tail) :] != tail:
        raise ValueError(
            f"{name} has shape {tuple(given)}, but X of shape {tuple(shape)} along dim={dim} needs "
            f"{tail} for all fibres or {(*others, *tail)} for each. Check dim and the axes' order."
        )


def of_samples(tensor: Tensor, kept: Tensor, n_axes: int) -> Tensor:
    """Of a tensor that broadcasts to `n_axes` axes, the samples' first."""
    is_shared = tensor.ndim < n_axes or len(tensor) == 1
    return tensor if is_shared else tensor[kept.to(tensor.device)]
