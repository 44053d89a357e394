"""The rules by which a row is solved under a loss other than the sum of squares.

It takes Newton steps, with its cells' curvatures raised towards their safe weights for as long as
the steps are large. A step that raises the loss is cut back. The functions are of tensors with one
number a row, or of `Lanes`.
"""

from __future__ import annotations

from typing import Any

from mltorch_kernels.losses import larger, sqrt, where

# The least share of a cell's safe weight, in the first steps from a point nearby.
WARM_CAUTION = 0.1
LEAST_CAUTION = 1e-8  # which keeps a row's equations definite
CUT_BACK = 0.25
INWARDS = 0.1  # how far a first estimate of counts is moved towards its mean, off the bounds
_MOST_STEPS, _MOST_ROUGH_STEPS = 200, 4


def most_steps(accuracy: float) -> int:
    return _MOST_ROUGH_STEPS if accuracy > 1e-6 else _MOST_STEPS


def slack(value: Any, energy: Any, eps: float) -> Any:
    """The rounding error of a row's loss."""
    return 8.0 * eps * (value + sqrt(value * energy) + eps * energy)


def enough(value: Any, energy: Any, accuracy: Any, eps: float, barrier: float) -> Any:
    """The predicted reduction that is not worth another step."""
    return (
        where(value < barrier, value, 0.0) * (accuracy + 0.01 * eps) + (16.0 * eps * eps) * energy
    )


def caution(predicted: Any, value: Any, boost: Any) -> Any:
    """In proportion to the length of the step, which keeps Newton's quadratic convergence."""
    wanted = larger(boost * sqrt(larger(predicted / value, 0.0)), LEAST_CAUTION)
    return where(wanted < 1.0, wanted, 1.0)


RULES = most_steps, slack, enough, caution
