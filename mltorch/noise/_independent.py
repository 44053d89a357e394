"""Errors that are independent from cell to cell."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mltorch._tensors import as_tensor
from mltorch.noise._base import Noise, observe, of_samples
from mltorch.noise._survey import Observations


class Independent(Noise):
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

    def _sd(self, shape: torch.Size) -> Tensor:
        try:
            self.sd.expand(shape)
        except RuntimeError:
            whole, row = tuple(shape), (shape[0],) + (1,) * (len(shape) - 1)
            raise ValueError(
                f"sd has shape {tuple(self.sd.shape)}, which does not broadcast to X's {whole}. "
                f"Give one sd a cell {whole}, a column {whole[1:]} or a row {row}, or one number."
            ) from None
        return self.sd

    def _observe(self, X: Tensor) -> Observations:
        return observe(X, self._sd(X.shape))

    def _of_samples(self, kept: Tensor, shape: torch.Size) -> Independent:
        return Independent(of_samples(self.sd, kept, len(shape)))


def resolve(sd: Any, noise: Noise | None) -> Noise:
    """The error structure that a pair of ``sd=`` and ``noise=`` arguments stands for."""
    if noise is None:
        return Independent(1.0 if sd is None else sd)
    if sd is not None:
        raise ValueError("Both sd and noise were given. Pass one: sd=s is noise=Independent(s).")
    if not isinstance(noise, Noise):
        raise TypeError(
            f"noise must come from mltorch.noise, but is of type {type(noise).__name__}. "
            "Pass standard deviations as sd=."
        )
    return noise
