"""From a method's scores and slopes to a `Calibration`, with its diagnostics."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mltorch._calibration.inputs import Standards
from mltorch._calibration.inverse import design_root
from mltorch._calibration.left_out import linear_reference, weighted_references
from mltorch._calibration.result import Calibration, leverage_of, propagated
from mltorch._calibration.scoring import Projector, Rotation, Scored
from mltorch._calibration.unequal import loss_without_errors
from mltorch._data.tensors import narrow
from mltorch.noise._usual import usual_errors


def calibration(
    method: str,
    given: Standards,
    scoring: Rotation | Projector,
    scored: Scored,
    line: tuple[Tensor, Tensor],
    loadings: Tensor,
    x_dof: int,
    converged: bool = True,
    n_iter: int = 1,
    explained: tuple[Tensor | None, Tensor | None] = (None, None),
    is_autoscaled: bool = False,
    design: Tensor | None = None,
) -> Calibration:
    """`scored` is of the calibration samples, and `line` holds the slopes and the level.

    `design` is what the loadings were regressed on, if not the scores.
    """
    (slopes, level), scores = line, scored.scores
    if scored.covariance is None:
        counted = scores.new_ones(len(scores), dtype=torch.bool)
    else:  # a sample with too few observations has no scores to regress on
        counted = scored.covariance[:, 0, 0].isfinite()
    count = int(counted.sum())
    centre, root = design_root(scores.nan_to_num(0), counted.to(scores), given.has_intercept)
    first = scores.new_zeros(1, len(root) + 1)
    first[0, 0] = given.has_intercept / math.sqrt(count)
    spread = torch.cat((first, torch.cat((-root @ centre.T, root), 1)))
    fitted, leverage = level + scores @ slopes, leverage_of(scores, spread)
    residuals, dof = given.y - fitted, count - len(root) - given.has_intercept
    squares = residuals[counted].square().sum(0)
    variance = unexplained = squares / dof if dof > 0 else torch.full_like(squares, math.inf)
    x_variance = float(scored.misfit.sum()) / max(x_dof, 1)
    if scored.covariance is not None:
        from_x = propagated(scored.covariance[counted], slopes).mean(0)
        unexplained = (variance - from_x * (x_variance if given.errors is None else 1)).clamp(min=0)
    studentised = residuals / (variance * (1 - leverage[:, None])).sqrt()
    studentised = studentised.masked_fill(~studentised.isfinite() & counted[:, None], 0)
    usual = None if given.errors is None else usual_errors(given.errors, given.X)
    if isinstance(scoring, Rotation):
        references, loss = (linear_reference(given, scoring, scores, is_autoscaled),) * 2, 1.0
    else:
        design = scores if design is None else design
        tested = given if scored.cleaned is None else given._replace(X=scored.cleaned)
        references = weighted_references(tested, scoring, scored, design, usual)
        loss = loss_without_errors(given.errors, given.X)

    def shaped(each: Tensor) -> Tensor:
        return narrow(each[..., 0] if given.is_single else each, given.dtype)

    return Calibration(
        method,
        narrow(scores, given.dtype),
        narrow(loadings, given.dtype),
        shaped(fitted),
        shaped((squares / count).sqrt()),
        narrow(leverage, given.dtype),
        shaped(studentised),
        explained[0],
        explained[1],
        converged,
        n_iter,
        _scoring=scoring,
        _slopes=slopes,
        _level=level.flatten(),
        _usual=usual,
        _spread=spread,
        _variance=variance,
        _unexplained=unexplained,
        _dof=dof,
        _x_variance=x_variance,
        _x_dof=max(x_dof, 0),
        _references=[tuple(each) for each in references],
        _loss_without_errors=loss,
        _usual_limits=given.usual_limits,
    )
