"""Errors that are independent from cell to cell."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mltorch._tensors import as_tensor, working_dtype
from mltorch.noise._survey import Observations, survey


class Independent:
    """Independent normal errors. ``noise=Independent(sd)`` is the same as ``sd=sd``.

    Parameters
    ----------
    sd : tensor, array or float
        Standard deviations, broadcast against the data. An infinite or masked one marks a missing
        cell. They are checked when they meet the data, because any value may stand in a cell that
        is missing there.
    """

    def __init__(self, sd: Any) -> None:
        self.sd = as_tensor(sd, "sd", masked_as=math.inf)

    def __repr__(self) -> str:
        return f"Independent(sd of shape {tuple(self.sd.shape)})"

    def _of_samples(self, kept: Tensor, shape: torch.Size) -> Independent:
        """The errors of some samples of data of this shape."""
        is_shared = self.sd.ndim < len(shape) or len(self.sd) == 1
        return self if is_shared else Independent(self.sd[kept.to(self.sd.device)])

    def _observe(self, X: Tensor) -> Observations:
        """Pair these errors with data, refusing bad cells."""
        try:
            self.sd.expand(X.shape)
        except RuntimeError:
            shape, row = tuple(X.shape), (len(X),) + (1,) * (X.ndim - 1)
            raise ValueError(
                f"sd has shape {tuple(self.sd.shape)}, which does not broadcast to X's {shape}. "
                f"Give one sd a cell {shape}, a column {shape[1:]} or a row {row}, or one number."
            ) from None
        dtype = working_dtype(X.device)
        X, sd = (each if each.dtype == torch.float32 else each.to(dtype) for each in (X, self.sd))
        return survey(X, sd.to(X.device).expand(X.shape), dtype)


def resolve(sd: Any, noise: Independent | None) -> Independent:
    """The error structure that a pair of ``sd=`` and ``noise=`` arguments stands for."""
    if noise is None:
        return Independent(1.0 if sd is None else sd)
    if sd is not None:
        raise ValueError("Both sd and noise were given. Pass one: sd=s is noise=Independent(s).")
    if not isinstance(noise, Independent):
        raise TypeError(
            f"noise must come from mltorch.noise, but is of type {type(noise).__name__}. "
            "Pass standard deviations as sd=."
        )
    return noise
