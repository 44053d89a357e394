"""Anderson mixing, which speeds up any fixed-point iteration."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from mltorch_kernels.small import inverse_factor, solve


class Anderson:
    """Combines the last few iterates so that their residuals cancel as far as they can."""

    def __init__(self, memory: int = 6) -> None:
        self._past: deque[tuple[Tensor, Tensor]] = deque(maxlen=memory)

    def mix(self, image: Tensor, residual: Tensor) -> Tensor:
        """The next iterate, given the plain one and a residual that is zero at the solution."""
        residual, mixed = residual.flatten(), image
        if self._past:
            images, residuals = map(torch.stack, zip(*self._past, strict=True))
            changes = residual - residuals
            shares = solve(inverse_factor(changes @ changes.T), changes @ residual)
            mixed = image - torch.tensordot(shares, image - images, 1)
        self._past.appendleft((image, residual))
        return mixed
