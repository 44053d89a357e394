"""The limits to assume for a new sample that comes without any: those of the fitted ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mltorch._data.likelihood import Likelihood
from mltorch._data.tensors import working_dtype
from mltorch._utils.warnings import warn
from mltorch_kernels.cells import distinct

# Each variable's highest lower limit and lowest upper one, and whether all samples had just those.
UsualLimits = tuple[Tensor, Tensor, bool]


def usual_limits(limits: Any, X: Tensor) -> UsualLimits | None:
    # Not rounded to the dtype of X, since a later sample may have another.
    like = torch.empty((), dtype=working_dtype(X.device), device="meta").expand(X.shape)
    if (given := Likelihood.of(None, limits, like)) is None or given.limits is None:
        return None
    lower, upper = map(distinct, given.limits)
    is_shared = all(bool((each == each[0]).all()) for each in (lower, upper))
    return lower.amax(0), upper.amin(0), is_shared


def own_or_usual_limits(limits: Any, usual: UsualLimits | None, X: Tensor) -> Any:
    if limits is not None or usual is None:
        return limits
    lower, upper, is_shared = usual
    if is_shared:
        return lower, upper
    is_alike = X.shape[1:] == torch.broadcast_shapes(X.shape[1:], lower.shape, upper.shape)
    if is_alike and ((lower.to(X) >= X) | (upper.to(X) <= X)).any():
        warn(
            "The model was fitted with limits that differ between samples. These samples come "
            "without any, but reach some of them, and count as measured there. Pass their limits=, "
            "or limits=(None, None) if they have none."
        )
    return None
