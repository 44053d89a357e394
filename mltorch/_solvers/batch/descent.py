"""Variable projection for a batch, with masks where the single solver branches.

It takes the easy members all the way, and proves them converged by the single solver's test. The
rest it leaves to that solver.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.batch.bilinear import Bilinears, Points, damped_steps
from mltorch._solvers.bilinear import NEARLY_EXACT
from mltorch._solvers.variable_projection import COLLAPSE, FIRST_DAMPING, LEAST_DAMPING

_SWEEPS, _MOST_STEPS = 3, 40
_STEPS_PER_LOOK = 2
_NEAR = 1e-3  # a step's gain over chi², below which Newton steps follow


class Ends(NamedTuple):
    parameters: Tensor
    coefficients: Tensor
    history: Tensor  # (b, longest): each member's chi², and then its last one over again
    n_iter: Tensor
    converged: Tensor


class _Members(NamedTuple):
    """What each of those that are still in the batch carries from step to step."""

    places: Tensor
    damping: Tensor
    is_near: Tensor
    converged: Tensor


def batch_numbers(device: torch.device) -> int:
    """How many the largest array of a batch may hold."""
    return 2**21 if device.type == "cpu" else 2**27


def descend(problem: Bilinears, parameters: Tensor, tol: float, max_iter: int) -> Ends:
    points = problem.evaluate(parameters)
    history = [points.chi2]
    for _ in range(min(_SWEEPS, max_iter - 1)):
        trial = problem.evaluate(problem.relaxed(points))
        points = trial.where(trial.chi2 <= points.chi2, points)
        history.append(points.chi2)
    index = torch.arange(len(parameters), device=parameters.device)
    no = torch.zeros_like(index, dtype=torch.bool)
    is_near = points.chi2 > (1 - _NEAR) * history[-min(2, len(history))]
    members = _Members(index, torch.full_like(points.chi2, FIRST_DAMPING), is_near, no)
    parameters, coefficients = points.parameters.clone(), points.coefficients.clone()
    n_iter, converged = torch.full_like(index, len(history)), no.clone()
    for step in range(min(_MOST_STEPS, max_iter - len(history))):
        if step and step % _STEPS_PER_LOOK == 0:
            going = (
                ~members.converged & (points.chi2 > NEARLY_EXACT * points.resolution)
            ).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(members.places):
                problem, points = problem.of(going), points.of(going)
                members = _Members(*(each[going] for each in members))
        n_iter[members.places] += ~members.converged
        points, members = _step(problem, points, members, tol)
        parameters[members.places], coefficients[members.places] = points[:2]
        converged[members.places] = members.converged
        history.append(history[-1].index_put((members.places,), points.chi2))
    return Ends(parameters, coefficients, torch.stack(history, 1), n_iter, converged)


def _step(
    problem: Bilinears, points: Points, members: _Members, tol: float
) -> tuple[Points, _Members]:
    _, damping, is_near, was_converged = members
    matrix, blocks = problem.hessians(points, is_near)
    metric = blocks.where(is_near[:, None, None, None], problem.even_metric(blocks))
    move, promise = damped_steps(matrix, damping[:, None, None, None] * metric, points.descent)
    trial = problem.evaluate(points.parameters + move)
    gain = points.chi2 - trial.chi2
    is_better = (gain > 0) & promise.isfinite() & ~was_converged
    is_judged = (
        is_near & (damping <= LEAST_DAMPING) & (points.chi2 > NEARLY_EXACT * points.resolution)
    )
    converged = was_converged | (
        is_judged & (promise <= COLLAPSE * tol * points.chi2 + points.resolution)
    )

    # A Newton step that did as promised needs no damping, and the one after it is the judge.
    is_spent = promise <= tol * points.chi2 + points.resolution
    is_trusted = is_spent | (is_near & ((gain - promise).abs() < 0.1 * promise))
    damping = torch.where(is_better, damping / 10, damping * 10).masked_fill(is_trusted, 0)
    is_near = is_spent | torch.where(is_better, gain < _NEAR * points.chi2, is_near & (damping < 1))
    members = _Members(members.places, damping.clamp(min=LEAST_DAMPING), is_near, converged)
    return trial.where(is_better, points), members
