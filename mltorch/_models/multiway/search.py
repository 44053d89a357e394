"""The search that PARAFAC, Tucker3 and curve resolution share: from each start to the best end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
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
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.driver import Options, Outcome, Status, minimise
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.multilinear.stages import BlockDescent, Refinement
from mltorch.noise._survey import Observations

_BRIEF = 200
_NEARLY_EXACT = 1e10  # chi², in units of its own rounding error
_RELAXED = Options(n_starts=1, seed=0, tol=1e-5, max_iter=100, progress=False)


class Found(NamedTuple):
    model: Model
    outcome: Outcome[State]
    is_exact: bool


def search(
    observations: Observations,
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    init: str | Model,
    options: Options,
) -> Found:
    """If noise-free data have a lower rank, the spare components are zero.

    Otherwise they would be free to cancel each other, and to fill the gaps with anything.
    """
    found = _search(Arrangement(observations, ranks, constraints), init, options)
    has_core = found.model.core is not None
    is_alike = not any(each.keeps_sum or each.known is not None for each in constraints)
    if not (found.is_exact and is_alike and isinstance(init, str)):
        return found
    if has_core and observations.cells.complete:  # the core already says so, by its zeros
        return found
    brief, modes = replace(options, n_starts=1, max_iter=_BRIEF, progress=False), range(len(ranks))
    for lowered in [[mode] for mode in modes] if has_core else [list(modes)]:
        lower = [rank - (mode in lowered) for mode, rank in enumerate(ranks)]
        if min(lower) > 0:
            other = search(observations, lower, constraints, "svd" if has_core else "auto", brief)
            if other.is_exact and other.outcome.status is Status.CONVERGED:
                outcome = replace(
                    other.outcome, ends=(other.outcome.point.chi2, *found.outcome.ends[1:])
                )
                return Found(other.model.padded(ranks), outcome, True)
    return found


@torch.inference_mode()  # which makes each of the many small operations cheaper
def _search(arrangement: Arrangement, init: str | Model, options: Options) -> Found:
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

    stages = [partial(stage, problem, options.tol) for stage in (BlockDescent, Refinement)]
    ratio = problem.cells.value_unit / problem.cells.sd_unit
    outcome = minimise(starts(), stages, options, ratio * ratio)
    best = outcome.point
    is_exact = best.chi2 <= _NEARLY_EXACT * best.resolution and problem.fits_exactly(best)
    return Found(arrangement.model([best.coefficients, *best.parts]), outcome, is_exact)


def _prepared(problem: Multilinear, parts: list[Tensor]) -> State:
    """Constraints that tell components apart are met best from a rough fit without them."""
    constraints = [problem.rows, *problem.constraints]
    if any(each.unimodal or each.keeps_sum or each.known is not None for each in constraints):
        rows, *others = (each.relaxed() for each in constraints)
        relaxed = replace(problem, rows=rows, constraints=others)
        start, stage = _prepared(relaxed, parts), partial(BlockDescent, relaxed, _RELAXED.tol)
        rough = minimise(iter([start]), [stage], _RELAXED, 1.0).point
        return _within_constraints(problem, reordered(problem, [rough.coefficients, *rough.parts]))
    if not any(each.nonnegative for each in constraints):
        return problem.evaluate(parts)
    free_rows = problem.backend.sweep(problem.cells, problem.basis(parts)).coefficients
    return _within_constraints(problem, [free_rows, *parts])


def _within_constraints(problem: Multilinear, pieces: list[Tensor]) -> State:
    return problem.evaluate(problem.feasible(rescaled(problem, pieces)[1:]))
