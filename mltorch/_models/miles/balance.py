"""Evening out the weights by rescaling the slices of modes in which that changes no model."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

from torch import Tensor

_ROUNDS = 2


def checked_modes(scalable: Any, n_modes: int) -> list[int]:
    if isinstance(scalable, bool):
        return list(range(n_modes * scalable))
    if isinstance(scalable, Sequence) and all(
        isinstance(mode, numbers.Integral) and -n_modes <= int(mode) < n_modes for mode in scalable
    ):
        return sorted({int(mode) % n_modes for mode in scalable})
    raise ValueError(
        f"scalable must be a bool or a list of modes from 0 to {n_modes - 1}, not {scalable!r}."
    )


def balance(w: Tensor, x: Tensor, modes: Sequence[int]) -> dict[int, Tensor]:
    """Multiply the slices of `x` in place and divide `w` to match. Returns each mode's multipliers.

    Slices first get equal mean weights. Then each is raised until it has a cell of the top weight,
    because a cell is fitted at a rate of its weight over that.
    """
    scales = {mode: w.new_ones(w.shape[mode]) for mode in modes}
    is_complete = bool(w.min() > 0)
    for is_last in [False] * _ROUNDS + [True]:
        for mode in reversed(modes):
            slices = w.movedim(mode, 0).reshape(w.shape[mode], -1)
            if is_last:
                level = slices.amax(1)
            else:
                level = slices.mean(1) if is_complete else slices.sum(1) / slices.count_nonzero(1)
            scale = (level / level.nan_to_num(0).max()).sqrt().where(level > 0, 1)
            w.movedim(mode, -1).div_(scale.square())
            scales[mode] *= scale
    rescale(x, scales, 1)
    return scales


def rescale(values: Tensor, scales: dict[int, Tensor], power: int) -> Tensor:
    """In place."""
    for mode, scale in scales.items():
        values.movedim(mode, -1).mul_(scale**power)
    return values
