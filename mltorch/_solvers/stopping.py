"""The convergence test, and the other reasons for which a member stops."""

from __future__ import annotations

import enum
from collections.abc import Sequence

from mltorch._utils.settings import settings
from mltorch_kernels.host import Numbers
from mltorch_kernels.patience import negligible as negligible

_AT_REST = 4  # iterations within `Settings.agreement` of a minimum
_ROUNDINGS = 1e3


class Status(enum.Enum):
    RUNNING = enum.auto()
    HAND_OVER = enum.auto()  # the next stage should take it from here
    CONVERGED = enum.auto()
    STALLED = enum.auto()  # not stationary, yet no step lowers chi²
    OUT_OF_STEPS = enum.auto()
    UNSETTLED = enum.auto()  # stationary, but under an estimated sd that is still moving


def agrees(chi2: Numbers, other: Numbers, resolution: Numbers) -> Numbers:
    return abs(chi2 - other) <= settings().agreement * other + _ROUNDINGS * resolution


def is_outrun(history: Sequence[float], rival: float) -> bool:
    """Whether a start rests at a minimum that is already proved, or creeps along far above it."""
    excess, limits = history[-1] - rival, settings()
    if not excess >= 0 or len(history) < _AT_REST:
        return False
    if history[-_AT_REST] <= rival * (1 + limits.agreement):
        return True
    patience = limits.start_patience
    return len(history) > 2 * patience and excess > 100 * (history[-1 - patience] - history[-1])
