"""The library's warnings."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Held = tuple[str, type[Warning]]
_held: ContextVar[list[Held] | None] = ContextVar("held", default=None)


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a stationary point, or no second start confirmed its minimum."""


class DegeneracyWarning(UserWarning):
    """Two PARAFAC components nearly cancel each other."""


class UnderdeterminedWarning(UserWarning):
    """The observations leave part of a result open."""


@contextmanager
def holding_warnings() -> Iterator[list[Held]]:
    """Collect the library's warnings. Unlike the standard filters, this is safe among threads."""
    held: list[Held] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside the library."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("mltorch", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
