"""The censored likelihood: ``-log P(error > t)`` for each symmetric loss, as a table.

It is a quintic Hermite spline whose knots are even in ``log(1 + |t|)``. So one short kernel serves
all losses, and the value and its two derivatives agree with each other however far out t lies.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.host import Array
from mltorch_kernels.losses import CHI2, HUBER, STUDENT

_KNOTS_PER_UNIT = 96  # which leaves an error of about 1e-12
_REACH = 28.0  # of log(1 + |t|); beyond it the spline goes on as a parabola


class Tail(NamedTuple):
    density: float  # of knots
    # (2 pieces, 7), for t ≥ 0 and t < 0 in turn: the knot, and the coefficients in t less that
    pieces: Array


@lru_cache(16)
def tail_of(kind: int, size: float) -> Tail:
    density = float(_KNOTS_PER_UNIT)
    if kind == CHI2:
        return Tail(density, np.zeros((2, 7)))
    if kind == HUBER:  # the third derivative jumps at the threshold, so a knot must lie there
        density = math.ceil(density * math.log1p(size)) / math.log1p(size)
        density = density if density < 4 * _KNOTS_PER_UNIT else float(_KNOTS_PER_UNIT)
    t = np.expm1(np.arange(math.ceil(_REACH * density) + 1) / density)
    with np.errstate(all="ignore"):
        half_loss, score, hazard, excess = (
            _student(t, size) if kind == STUDENT else _huber(t, size if kind == HUBER else math.inf)
        )
        beyond = half_loss + np.log(2 * hazard / hazard[0])
        inside = -np.log1p(-np.exp(-beyond))
        mirrored = hazard * np.exp(inside - beyond)
    above = _hermite(t, beyond, hazard, hazard * excess)
    below = _hermite(-t, inside, mirrored, mirrored * (mirrored + score))
    return Tail(density, np.stack((above, below), 1).reshape(-1, 7))


def _huber(t: Array, threshold: float) -> tuple[Array, Array, Array, Array]:
    """Half the loss, its slope, the hazard rate, and that less the slope. Gaussian without end."""

    def mills_ratio(z: Array | float) -> Array:
        scaled = torch.as_tensor(z / math.sqrt(2), dtype=torch.float64, device="cpu")
        return math.sqrt(math.pi / 2) * np.asarray(torch.special.erfcx(scaled).numpy())

    score = np.minimum(t, threshold)
    beyond = np.exp((score**2 - threshold**2) / 2) * (1 / threshold - mills_ratio(threshold))
    hazard = 1 / (mills_ratio(score) + beyond)
    excess = np.where(t < threshold, np.where(t > 1e3, 1 / t - 2 / t**3, hazard - t), 0)
    return score * (t - score / 2), score, hazard, excess


def _student(t: Array, df: float) -> tuple[Array, Array, Array, Array]:
    """As `_huber`."""
    from scipy.special import betaln, stdtr

    half_loss, score = (df + 1) / 2 * np.log1p(t * t / df), (df + 1) * t / (df + t * t)
    log_density = -half_loss - betaln(df / 2, 0.5) - math.log(df) / 2
    excess = np.exp(log_density) / stdtr(df, -t) - score
    # Where the tail underflows, the first term of its asymptotic series.
    excess = np.where(half_loss < 600, excess, (df - t * t) / (df + t * t) / t)
    return half_loss, score, score + excess, excess


def _hermite(t: Array, value: Array, first: Array, second: Array) -> Array:
    h, half = np.diff(t), second / 2
    a = (np.diff(value) - h * (first[:-1] + h * half[:-1])) / h**3
    b, c = (np.diff(first) - h * second[:-1]) / h**2, np.diff(half) / h
    higher = 10 * a - 4 * b + c, (7 * b - 15 * a - 2 * c) / h, (6 * a - 3 * b + c) / h**2
    half[-1] = max(half[-1], 0)
    return np.stack((t, value, first, half, *(np.append(each, 0) for each in higher)), 1)


def evaluate(tail: Tail, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value and its first two derivatives."""
    place = t.abs().log1p_().mul_(tail.density).nan_to_num_(0).clamp_(max=len(tail.pieces) // 2 - 1)
    pieces = torch.as_tensor(tail.pieces, dtype=t.dtype, device=t.device)
    knot, *coefficients = pieces[2 * place.long() + (t < 0)].unbind(-1)
    u, value, first, half = t - knot, coefficients.pop(), torch.zeros_like(t), torch.zeros_like(t)
    for each in reversed(coefficients):
        value, first, half = each.addcmul(value, u), value.addcmul(first, u), first.addcmul(half, u)
    return value, first, 2 * half
