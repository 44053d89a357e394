"""Weighted unimodal regression, in linear time, from the isotonic fits of every prefix."""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor

# An entry, or a pool of tied ones: Σ w, Σ w y, and its known value or NaN.
_Entry = tuple[float, float, float]


def unimodal_regression(weight: Tensor, weighted: Tensor, known: Tensor | None) -> Tensor:
    """The non-negative v with one peak that minimises ``Σ weight v² - 2 weighted v``.

    It passes through the `known` values that are not NaN, which must allow a single peak.
    """
    known = torch.full_like(weight, math.nan) if known is None else known
    counts = (weight > 0) | ~known.isnan()
    entries = [tuple(each) for each in torch.stack((weight, weighted, known), 1)[counts].tolist()]
    if not entries:
        return torch.zeros_like(weight)
    before, after = _rising(entries)[0], _rising(entries[::-1])[0][::-1]
    split = max(range(len(before)), key=lambda k: before[k] + after[k])
    fitted = _rising(entries[:split])[1] + _rising(entries[split:][::-1])[1][::-1]
    # An entry without weight repeats its neighbour.
    return weight.new_tensor(fitted)[(counts.cumsum(0) - 1).clamp_(min=0)]


def _rising(entries: list[_Entry]) -> tuple[list[float], list[float]]:
    """What the best rising fit gains on each prefix, and its values on the whole."""
    gains = [0.0]
    pools = [(0.0, 0.0, math.nan, -math.inf, 0)]  # an entry, its level, and where the pool ends
    for end, (weight, weighted, known) in enumerate(entries, 1):
        level = known if known == known else weighted / weight
        while pools[-1][3] > level:
            other_weight, other_weighted, other_known, _, _ = pools.pop()
            if other_known == other_known:
                if known == known:  # two known values that fall
                    return gains + [-math.inf] * (len(entries) + 1 - end), []
                known = other_known
            weight, weighted = weight + other_weight, weighted + other_weighted
            level = known if known == known else weighted / weight
        gain = level * (2 * weighted - weight * level) if level > 0 else 0.0
        gains.append(gains[pools[-1][4]] + gain)
        pools.append((weight, weighted, known, level, end))
    values: list[float] = []
    for last, pool in pairwise(pools):
        values += [max(pool[3], 0.0)] * (pool[4] - last[4])
    return gains, values


def has_one_peak(values: Tensor) -> bool:
    """Whether the values are non-negative and never rise once they have fallen."""
    steps = values.diff()
    return bool((values >= 0).all() and not ((steps > 0) & ((steps < 0).cumsum(0) > 0)).any())
