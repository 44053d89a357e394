"""Where a descent stands."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

AGREEMENT, _ROUNDINGS = 1e-6, 1e3


class Status(enum.Enum):
    RUNNING = enum.auto()
    HAND_OVER = enum.auto()  # the next solver should take it from here
    CONVERGED = enum.auto()
    STALLED = enum.auto()  # not stationary, yet no step lowers chi²
    OUT_OF_STEPS = enum.auto()


class Evaluated(Protocol):
    @property
    def chi2(self) -> float: ...

    @property
    def resolution(self) -> float:
        """The rounding error of chi²."""


State = TypeVar("State", bound=Evaluated)


def agrees(chi2: float, point: Evaluated) -> bool:
    return abs(chi2 - point.chi2) <= AGREEMENT * point.chi2 + _ROUNDINGS * point.resolution


@dataclass(frozen=True)
class Outcome(Generic[State]):
    point: State
    status: Status
    history: list[float]
    ends: tuple[float, ...] = ()  # the last chi² of every start, if there were several

    @property
    def n_agreed(self) -> int:
        """How many starts ended at the chi² of the best."""
        reached = (end < self.point.chi2 or agrees(end, self.point) for end in self.ends)
        return sum(reached) if self.ends else 1


class Progress(NamedTuple, Generic[State]):
    """Of a search."""

    ends: list[float]  # of the starts before the current one
    best: Outcome[State] | None  # of those
    current: Outcome[State]
