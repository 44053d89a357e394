"""The search that PARAFAC, Tucker3 and curve resolution share: from each start to the best end."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from torch import Tensor

from mltorch._models.multiway.alignment import reordered, rescaled
from mltorch._models.multiway.arrangement import Arrangement
from mltorch._models.multiway.model import Model
from mltorch._models.multiway.starts import (
    allows_trilinear,
    random_start,
    svd_start,
    trilinear_start,
)
from mltorch._solvers.driver import Options, Outcome, minimise
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.multilinear.stages import BlockDescent, Refinement

_RELAXED = Options(n_starts=1, seed=0, tol=1e-4, max_iter=60, progress=False)


def search(arrangement: Arrangement, init: str | Model, options: Options) -> Outcome[State]:
    sample = arrangement.sample()
    problem = arrangement.problem(sample, options.tol)
    first = None
    if init == "dtld" or (init == "auto" and allows_trilinear(problem)):
        first = trilinear_start(problem, sample)
    elif init in ("svd", "auto"):
        first = svd_start(problem, sample)
    del sample

    def starts() -> Iterator[State]:
        generator = options.generator()
        if isinstance(init, Model):
            yield _within_constraints(problem, arrangement.pieces(init))
        elif first is not None:
            yield _prepared(problem, first)
        while True:
            yield _prepared(problem, random_start(problem, generator))

    return _minimise(problem, starts(), options)


def _minimise(problem: Multilinear, starts: Iterator[State], options: Options) -> Outcome[State]:
    stages = [partial(stage, problem, options.tol) for stage in (BlockDescent, Refinement)]
    ratio = problem.cells.value_unit / problem.cells.sd_unit
    return minimise(starts, stages, options, ratio * ratio)


def _prepared(problem: Multilinear, parts: list[Tensor]) -> State:
    """Constraints that tell components apart are met best from a rough fit without them."""
    constraints = [problem.rows, *problem.constraints]
    if any(each.unimodal or each.keeps_sum or each.known is not None for each in constraints):
        rows, *others = (each.relaxed() for each in constraints)
        relaxed = replace(problem, rows=rows, constraints=others)
        rough = _minimise(relaxed, iter([_prepared(relaxed, parts)]), _RELAXED).point
        return _within_constraints(problem, reordered(problem, [rough.coefficients, *rough.parts]))
    if not any(each.nonnegative for each in constraints):
        return problem.evaluate(parts)
    free_rows = problem.backend.sweep(problem.cells, problem.basis(parts)).coefficients
    return _within_constraints(problem, [free_rows, *parts])


def _within_constraints(problem: Multilinear, pieces: list[Tensor]) -> State:
    return problem.evaluate(problem.feasible(rescaled(problem, pieces)[1:]))
