"""Extrapolating a fixed-point iteration: Anderson (1965) mixing, with momentum in reserve."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch_kernels.dispatch import kernel
from mltorch_kernels.host import Numbers, numbers
from mltorch_kernels.small import inverse_factor, solve


@kernel
def extrapolate(
    memory: Tensor, count: int, image: Tensor, point: Tensor, metric: Tensor | None, momentum: bool
) -> tuple[Tensor, Numbers]:
    """The next iterate of a map that took `point` to `image`, and whether it is Anderson's.

    `memory` is (members, 2, depth + 1, size), zero at first, and is updated in place. It holds the
    last differences of the images and of the residuals, and then the last of each themselves.
    `count` is the number of earlier calls.

    Anderson mixing combines the iterates so that their residuals cancel as far as they can. It
    finishes fast, but near a saddle it turns back. So with `momentum`, if the mixed step opposes
    the last one in the diagonal `metric`, that last step is repeated instead.
    """
    depth, flat = memory.shape[2] - 1, image.flatten(1)
    slot, residual = (count - 1) % depth, flat - point.flatten(1)
    for kind, latest in enumerate((flat, residual)):
        if count:
            torch.sub(latest, memory[:, kind, -1], out=memory[:, kind, slot])
        memory[:, kind, -1] = latest
    if not count:
        return image, numbers(flat.new_zeros(len(flat), dtype=torch.bool))

    images, residuals = memory[:, :, : min(count, depth)].unbind(1)
    weighted = residuals if metric is None else residuals * metric.flatten(1)[:, None]
    gram, rhs = weighted @ residuals.mT, (residual[:, None] @ weighted.mT)[:, 0]
    step = -(_shares(gram, rhs, slot)[:, None] @ images)[:, 0]
    is_mixed = flat.new_ones(len(flat), dtype=torch.bool)
    if momentum and metric is not None:
        is_mixed = (step * images[:, slot] * metric.flatten(1)).sum(1) > 0
        step = step.where(is_mixed[:, None], images[:, slot])
    return step.add_(flat).view(image.shape), numbers(is_mixed)


def _shares(gram: Tensor, rhs: Tensor, newest: int) -> Tensor:
    """Solved newest first, so that of two dependent differences the older is dropped."""
    order = (newest - torch.arange(rhs.shape[1], device=rhs.device)) % rhs.shape[1]
    shares = solve(inverse_factor(gram[:, order][:, :, order]), rhs[:, order])
    return torch.empty_like(shares).index_copy_(1, order, shares)


class Mixer:
    """Anderson mixing of one iterate that is as large as the data.

    Unlike `extrapolate`, it updates its normal equations, and keeps the differences in the
    residual's dtype. That may be narrow: their rounding is relative to the step, so it does not
    limit the accuracy.
    """

    def __init__(self, image: Tensor, residual: Tensor, depth: int) -> None:
        self._image, self._residual, self._count = image, residual.reshape(-1), 0
        self._images, self._residuals = self._residual.new_empty(2, depth, image.numel())
        self._gram = self._residual.new_empty(depth, depth)

    @property
    def is_plain(self) -> bool:
        """Whether the next iterate is just the last image."""
        return not self._count

    def restart(self) -> None:
        self._count = 0

    def add(self, image: Tensor, residual: Tensor) -> None:
        """The map's latest value, and that less its argument. Both are taken over."""
        slot, self._count = self._count % len(self._gram), self._count + 1
        residual, residuals = residual.reshape(-1), self._residuals[: self._count]
        torch.sub(residual, self._residual, out=residuals[slot])
        self._images[slot].view(image.shape).copy_(torch.sub(image, self._image, out=self._image))
        self._image, self._residual, used = image, residual, slice(len(residuals))
        self._gram[slot, used] = self._gram[used, slot] = residuals @ residuals[slot]

    def mixed(self) -> Tensor:
        """The next iterate, as a new tensor."""
        if self.is_plain:
            return self._image.clone()
        used, newest = slice(self._count), (self._count - 1) % len(self._gram)
        rhs = self._residuals[used] @ self._residual
        step = _shares(self._gram[None, used, used], -rhs[None], newest)[0] @ self._images[used]
        return step.view(self._image.shape).to(self._image).add_(self._image)
