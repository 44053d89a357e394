"""The library's warnings."""

from __future__ import annotations

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached a stationary point."""


class DegeneracyWarning(UserWarning):
    """Two PARAFAC components nearly cancel each other."""


class UnderdeterminedWarning(UserWarning):
    """The observations leave part of a result open."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("mltorch", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
