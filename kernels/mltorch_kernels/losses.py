"""Each cell's share of a loss other than the sum of squares, and its derivatives.

The formulas use only operators and the functions at the top, so that the PyTorch kernels run them
on tensors, and the compiled ones on `Lanes`. All is in the units of `Cells`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# `CHI2` is no likelihood, but the sum of squares of the cells that are not censored.
GAUSSIAN, HUBER, STUDENT, POISSON, LOG_POISSON, CHI2 = range(6)
COUNTS = POISSON, LOG_POISSON
# The deviance goes on as a parabola below this share of the count, so that it has a slope at zero.
_LEAST_MEAN = 1e-10
# Under the log link a zero counts as this, so that a row of zeros has a finite optimum.
_LEAST_COUNT = 1e-12
_LARGEST_EXPONENT = 200.0
# Of its weight, what a step allows a censored cell however well the fit obeys it; measured.
_LEAST_CENSORED_WEIGHT = 0.03


def where(mask: Any, first: Any, second: Any) -> Any:
    return torch.where(mask, first, second)


def sqrt(values: Any) -> Any:
    return torch.sqrt(values)


def exp(values: Any) -> Any:
    return torch.exp(values)


def log1p(values: Any) -> Any:
    return torch.log1p(values)


class Loss(NamedTuple):
    kind: int
    size: float = 1.0  # Huber's threshold, Student's degrees of freedom, or the gain
    shift: float = 0.0  # the variance of the read noise, in counts
    floor: float = 0.0  # counts; a mean below this gets no more weight in a step
    value_unit: float = 1.0  # as in `Cells`
    ratio: float = 1.0  # `value_unit` over `sd_unit`
    # What stands for the infinite loss of a count whose mean is zero. No step may gain as much, or
    # that cell's row and column could both fall to zero, where no gradient would bring them back.
    barrier: float = math.inf


class Terms(NamedTuple):
    """The derivatives are those of half the loss, in the fitted value."""

    value: Any
    slope: Any  # minus the gradient, which is the weighted residual of a Gaussian loss
    weight: Any  # positive, and safe for a step from far away
    curvature: Any


def larger(first: Any, second: Any) -> Any:
    return where(first > second, first, second)


def terms(loss: Loss, w: Any, x: Any, fitted: Any, with_value: bool = True) -> Terms:
    """For cells that are not censored. A logarithm is spared if the value is not wanted."""
    if loss.kind == POISSON:
        return _deviance(loss, w, x, fitted, with_value)
    if loss.kind == LOG_POISSON:
        return _log_deviance(loss, w, x, fitted)
    residual, scale = x - fitted, loss.ratio * loss.ratio
    slope = w * residual
    value = slope * residual
    if loss.kind == HUBER:
        limit, size = loss.size / loss.ratio, sqrt(value)
        is_out = size > limit
        weight = where(is_out, w * (limit / larger(size, limit)), w)
        value = where(is_out, limit * (2.0 * size - limit), value)
        return Terms(value, weight * residual, weight, where(is_out, 0.0, w))
    if loss.kind == STUDENT:
        excess = value * (scale / loss.size)
        share = 1.0 / (1.0 + excess)
        weight = w * share * (1.0 + 1.0 / loss.size)
        value = log1p(excess) * ((loss.size + 1.0) / scale) if with_value else value
        return Terms(value, weight * residual, weight, weight * (2.0 * share - 1.0))
    return Terms(value, slope, w, w)


def _unit_deviance(count: Any, mean: Any) -> Any:
    """``2 (y log(y / λ) - y + λ)``, in a form that does not cancel for large counts."""
    logarithm = log1p(larger((count - mean) / mean, 1e-16 - 1.0))
    return 2.0 * (where(count > 0.0, count * logarithm, 0.0) - (count - mean))


def _deviance(loss: Loss, w: Any, x: Any, fitted: Any, with_value: bool) -> Terms:
    per_unit, seen = loss.value_unit / loss.size, w * (1.0 / (loss.ratio * loss.ratio))
    count, wanted = larger(x * per_unit + loss.shift, 0.0), fitted * per_unit + loss.shift
    mean = larger(wanted, count * _LEAST_MEAN)
    inverse = where(count > 0.0, 1.0 / mean, 0.0)
    slope, curvature, short = count * inverse - 1.0, count * inverse * inverse, wanted - mean
    value = _unit_deviance(count, mean) if with_value else short
    value = value + short * (short * curvature - 2.0 * slope)
    weight, second = larger(curvature, 1.0 / (mean + loss.floor)), seen * (per_unit * per_unit)
    slope = (slope - short * curvature) * (seen * per_unit)
    value = value * seen + where(short * count < 0.0, w * loss.barrier, 0.0)
    return Terms(value, slope, weight * second, curvature * second)


def _log_deviance(loss: Loss, w: Any, x: Any, fitted: Any) -> Terms:
    """Both units are one."""
    exponent = larger(fitted, -_LARGEST_EXPONENT)
    signal = exp(where(exponent > _LARGEST_EXPONENT, _LARGEST_EXPONENT, exponent)) / loss.size
    count, mean = larger(x / loss.size + loss.shift, _LEAST_COUNT), signal + loss.shift
    share = signal / mean
    curvature = signal - count * share * (1.0 - share)
    weight = larger(curvature, 0.5 * share * share * (mean + larger(count, mean)))
    return Terms(
        w * _unit_deviance(count, mean), w * (count - mean) * share, w * weight, w * curvature
    )


def stand_in(loss: Loss, w: Any, x: Any) -> tuple[Any, Any]:
    """Gaussian weights and values to start from."""
    if loss.kind != POISSON and loss.kind != LOG_POISSON:
        return w, x
    per_unit = loss.value_unit / loss.size
    signal = larger(x * per_unit, 0.0) + 0.5
    variance = signal + loss.shift
    if loss.kind == POISSON:
        return w * (per_unit / loss.ratio) ** 2 / variance, x
    return w * signal * signal / variance, log1p(signal - 1.0) + math.log(loss.size)


def violation(loss: Loss, w: Any, x: Any, side: Any, fitted: Any) -> Any:
    """By how many sd the fit falls short of the limit `x`. `side` is -1 below it and 1 above."""
    return side * (x - fitted) * sqrt(w) * loss.ratio


def censored(loss: Loss, w: Any, side: Any, t: Any, value: Any, first: Any, second: Any) -> Terms:
    """From ``-log P(error > t)`` at the `violation` t, and its derivatives."""
    weight = larger(second, larger(first, _LEAST_CENSORED_WEIGHT) / larger(t, 1.0))
    slope = first * side * sqrt(w) * (1.0 / loss.ratio)
    return Terms(value * (2.0 / (loss.ratio * loss.ratio)), slope, w * weight, w * second)


def variance(loss: Loss, w: Tensor, fitted: Tensor) -> Tensor:
    """Of counts by the model, and otherwise the stated one: the denominator of chi²."""
    if loss.kind not in COUNTS:
        return 1 / w
    counts = expected(loss, fitted) * (loss.value_unit / loss.size) + loss.shift
    return counts * (loss.ratio * loss.size / loss.value_unit) ** 2 / w


def expected(loss: Loss, fitted: Tensor) -> Tensor:
    return fitted.exp() if loss.kind == LOG_POISSON else fitted


FORMULAS = larger, terms, _unit_deviance, _deviance, _log_deviance, stand_in, violation, censored
