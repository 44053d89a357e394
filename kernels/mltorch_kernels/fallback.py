"""Telling the user that a faster back end is not in use."""

from __future__ import annotations

import warnings


def warn_of_fallback(reason: str) -> None:
    # From this one place, so that the default filter shows each reason once.
    warnings.warn(f"Using the slower PyTorch kernels because {reason}.", stacklevel=1)
