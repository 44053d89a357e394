"""When a member of a batch should leave ALS.

These are plain functions of numbers, which the compiled loop and the general one both run.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

RUNNING, HAND_OVER, CONVERGED = range(3)
# A member's *log* is a row of numbers: these, and then a ring of its last pairs of chi² and the
# least predicted reduction so far.
VERDICT, N_POINTS, N_EXTRAPOLATIONS, IS_PLAIN, REVIVALS, RING = range(6)
_MOST_HALVINGS = 5


class Rules(NamedTuple):
    window: int  # these three as in `Patience`
    slowest_fall: float
    brisk: float
    tol: float
    enough: float  # a predicted reduction, over chi², at which to hand over early
    margin: float  # how far below negligible a predicted reduction must be
    quick_fall: float  # the same is `quick_margin` while it falls by this factor in an iteration
    quick_margin: float
    accelerated: bool
    proves: bool  # whether a negligible prediction that has fallen fast proves convergence
    shortens: bool  # whether a step is halved after a failure, since a plain one may overshoot


def log_size(rules: Rules) -> int:
    return RING + 2 * (rules.window + 1)


def negligible(chi2: Any, resolution: Any, tol: float) -> Any:
    """The largest reduction of chi² that is not worth having.

    This is the convergence test of every solver: a point has converged if a bound on the reduction
    still to come is no larger. Solvers differ only in where that bound comes from.
    """
    return tol * chi2 + resolution


def rounding_error(chi2: Any, energy: Any, eps: float, n_observed: int) -> Any:
    """Of chi². Each residual is off by a few roundings of its x, which act like random errors."""
    squares = (2 * eps) ** 2 * energy
    return squares + abs(squares * chi2 / n_observed) ** 0.5 + 4 * eps * chi2


def row_accuracy(predicted: float, chi2: float) -> float:
    """`Bounded.accuracy` for a sweep, from the reduction that its step predicts."""
    return min(0.03 * predicted / chi2, 0.01) if chi2 > 0 and predicted > 0 else 0.0


def review(
    log: Any, rules: Rules, chi2: float, resolution: float, predicted: float, is_kept: bool
) -> None:
    """Enter an iteration. After a step that fails, the next is the plain one by itself.

    ALS crawls if the least predicted reduction falls too slowly, unless chi² falls briskly.
    """
    was_plain, count, size = log[IS_PLAIN], int(log[N_POINTS]), rules.window + 1
    log[IS_PLAIN] = not (is_kept and rules.accelerated and count > 0)
    if not is_kept:
        log[IS_PLAIN] += was_plain
        is_stuck = was_plain > _MOST_HALVINGS * rules.shortens
        log[VERDICT] = HAND_OVER if is_stuck and log[VERDICT] == RUNNING else log[VERDICT]
        return
    previous = log[RING + 2 * ((count - 1) % size) + 1] if count else math.inf
    least, newest, oldest = min(predicted, previous), count % size, (count + 1) % size
    log[RING + 2 * newest], log[RING + 2 * newest + 1], log[N_POINTS] = chi2, least, count + 1
    if log[VERDICT] != RUNNING:
        return
    is_slow = least > rules.slowest_fall * log[RING + 2 * oldest + 1]
    is_brisk = log[RING + 2 * oldest] - chi2 >= rules.brisk * chi2
    is_crawling = count >= max(rules.window, 2 * rules.window - 2) and is_slow and not is_brisk
    is_quick = count > 0 and predicted < rules.quick_fall * previous
    small = (rules.quick_margin if is_quick else rules.margin) * negligible(
        chi2, resolution, rules.tol
    )
    if is_crawling or not chi2 > resolution:
        log[VERDICT] = HAND_OVER
    elif not predicted > max(rules.enough * chi2, small):
        log[VERDICT] = CONVERGED if rules.proves and count >= 2 else HAND_OVER
