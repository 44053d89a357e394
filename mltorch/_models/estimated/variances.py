"""From sums of squared residuals to better variances.

Everything is a log variance, in an array of (members, groups). The step is that of restricted
maximum likelihood (Harville 1977): a variance is multiplied by its group's sum of squares over its
degrees of freedom.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mltorch_kernels.host import Array

# The likelihood is often greatest where a precise column has no error at all (a Heywood case),
# since the data cannot tell a variance that is far below that of the column's prediction from the
# others. A prior density proportional to 1 - leverage holds it about one standard error from zero.
_GUARD = 2.0
# Pooling moves an estimate by at most so many of its standard errors (Efron and Morris 1972), so
# that one odd column among many alike keeps its own.
_MOST_POOLED = 2.0
# The least variance, over the usual one. Copies of a column would otherwise fit each other exactly.
_FLOOR = math.log(1e-8)
_LEAST_SHARE = 0.25  # lower ones saved no more rounds in simulations
_TINY = 1e-12


class Groups(NamedTuple):
    squares: Array
    dof: Array
    leverage: Array  # the mean of that which grows with the group's weight

    @staticmethod
    def of(sums: list[Array], total_dof: Array) -> Groups:
        """From the fields of `Sums`. The degrees of freedom are scaled to add up to the fit's."""
        squares, count, own, other = sums
        own, other = (np.minimum(each / np.maximum(count, _TINY), 1) for each in (own, other))
        dof = np.maximum(count * (1 - own) * (1 - other), _TINY)
        return Groups(squares, dof * (total_dof / _total(dof)), own)


def slice_step(
    current: Array, groups: Groups, spread: Array, sets_level: bool
) -> tuple[Array, Array]:
    """The next variances of the rows or the columns, and which of them are at the floor.

    `spread` is the log variance of each one's values, and -inf if they are all the same. Such a one
    says nothing of its errors, and gets the usual variance. If `sets_level`, chi² comes to equal
    its degrees of freedom; otherwise it stays as it is.
    """
    varies = np.isfinite(spread)
    squares, dof = groups.squares * varies, np.where(varies, groups.dof, _TINY)
    level = np.maximum(_total(squares) / _total(dof), np.finfo(float).tiny)
    squares = squares / level
    raw = current + np.log(np.maximum((squares + _GUARD * groups.leverage) / dof, _TINY))
    pooled, usual = _pooled(raw, dof)
    # Residuals shrink with their own variance, so the step goes only this share of the way.
    share = np.clip(1 - groups.leverage * (1 - _GUARD / dof), _LEAST_SHARE, 1)
    pooled += np.clip((pooled - current) * (1 / share - 1), -1, 1)
    # A column in smaller units is as precise as the others in proportion to its spread.
    spread = np.where(varies, spread, 0)
    in_proportion = spread + _total((pooled - spread) * dof) / _total(dof)
    floor = np.where(varies, np.minimum(usual, in_proportion), usual) + _FLOOR
    bounded = np.maximum(pooled, floor)
    shift = np.log(np.maximum(_total(squares * np.exp(current - bounded)) / _total(dof), _TINY))
    return bounded + shift + sets_level * np.log(level), pooled < floor


def _pooled(raw: Array, dof: Array) -> tuple[Array, Array]:
    """Empirical Bayes estimates, and their mean, by the moments of DerSimonian and Laird (1986).

    The estimates are drawn together as far as chance accounts for their differences.
    """
    variance = 2 / dof * (1 + 1 / dof)  # of the log of a χ² variable, to second order
    weight = 1 / variance
    total = _total(weight)
    scatter = _total(weight * (raw - _total(weight * raw) / total) ** 2)
    excess = scatter - _total(np.minimum(dof, 1)) + 1
    between = np.maximum(excess, 0) / np.maximum(total - _total(weight**2) / total, _TINY)
    weight = 1 / (variance + between)
    mean, most = _total(weight * raw) / _total(weight), _MOST_POOLED * np.sqrt(variance)
    return raw + np.clip(variance * weight * (mean - raw), -most, most), mean


def signal_step(
    current: Array, groups: Groups, count: Array, shares_squared: Array, lowest: Array
) -> tuple[Array, Array]:
    """The next constant and proportional variances, by Fisher scoring, and which is at its floor.

    `count` is the sum over the cells of each term's share, and `shares_squared` that of the squares
    of the second's. `lowest` is the log mean square of the data over their stated sd.
    """
    level = np.maximum(_total(groups.squares) / _total(groups.dof), np.finfo(float).tiny)
    # One more unit of score keeps a term that the data do not need a standard error from zero.
    score = groups.squares / level - groups.dof + 1
    left = groups.dof / np.maximum(count, _TINY)  # 1 - leverage
    mixed = count[:, 1:] - shares_squared
    own, mixed = (count - mixed) * left**2 + 1, mixed * left.prod(1, keepdims=True)
    step = (own[:, ::-1] * score - mixed * score[:, ::-1]) / (own.prod(1, keepdims=True) - mixed**2)
    moved = current + np.log(np.clip(1 + step, 0.03, 1e3))
    floor = np.c_[moved[:, 1:] + lowest + 2 * _FLOOR, np.full(len(moved), -math.inf)]
    bounded = np.maximum(moved, floor)
    shift = np.log(_total(groups.dof * np.exp(bounded - current)) / _total(groups.dof))
    return bounded - shift + np.log(level), moved < floor


def _total(each: Array) -> Array:
    total: Array = each.sum(1, keepdims=True)
    return total
