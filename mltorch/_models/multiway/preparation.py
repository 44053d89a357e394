"""From raw starts to feasible points."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from mltorch._models.multiway.alignment import reordered, rescaled
from mltorch._objective.problem import Point, Problem
from mltorch._solvers.als import ALS
from mltorch._solvers.driver import minimise
from mltorch._solvers.solution import Solution
from mltorch._utils.settings import settings

_ROUGH_TOL, _ROUGH_STEPS = 1e-5, 100


def prepared(problem: Problem, parameters: Tensor, is_rough: bool) -> Solution:
    """A start for each member. If `is_rough`, it comes roughly fitted.

    Constraints that tell components apart are met best from a rough fit without them.
    """
    problem = plain = problem.repeated(len(parameters))
    model = problem.model
    if any(not on.is_box or on.known is not None for on in (model.rows, *model.constraints)):
        plain = replace(problem, model=model.relaxed())
    if plain.model.is_free:
        point = plain.at(parameters)
    else:
        # The rows' signs matter only to a factor that can take them over.
        needs_rows = model.is_core(len(model.shapes) - 1) or not all(
            on.nonnegative for on in (model.rows, *model.constraints)
        )
        rows = plain.objective.sweep(model.basis(parameters)).coefficients if needs_rows else None
        factors = [parameters[:, :1] if rows is None else rows, *model.split(parameters)]
        point = within_constraints(plain, factors)
    if plain is not problem:
        point = _roughly_fitted(plain, point)
        factors = [point.coefficients, *model.split(point.parameters)]
        point = within_constraints(problem, reordered(problem, factors))
    return Solution.at(problem, _roughly_fitted(problem, point) if is_rough else point)


def _roughly_fitted(problem: Problem, start: Point) -> Point:
    stages = [ALS(settings().general_patience)]
    return minimise(Solution.at(problem, start), stages, _ROUGH_TOL, _ROUGH_STEPS).point


def within_constraints(problem: Problem, factors: list[Tensor]) -> Point:
    """`factors` has that of the rows first."""
    return problem.at(problem.model.stack(rescaled(problem, factors)[1:]))
