"""The search that PARAFAC, Tucker3 and curve resolution share: from each start to the best end."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._models.multiway.arrangement import Arrangement
from mltorch._models.multiway.model import Model
from mltorch._models.multiway.preparation import prepared_starts, within_constraints
from mltorch._models.multiway.starts import (
    allows_trilinear,
    svd_start,
    trilinear_start,
)
from mltorch._solvers.checkpoint import Journal
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.driver import Options, minimise
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.multilinear.stages import BlockDescent, Refinement
from mltorch._solvers.outcome import Outcome, Status
from mltorch.noise._separable import along
from mltorch.noise._survey import Observations
from mltorch.noise._whitened import whitened

_BRIEF = 200
_NEARLY_EXACT = 1e10  # chi², in units of its own rounding error


class Found(NamedTuple):
    model: Model
    outcome: Outcome[State]
    is_exact: bool
    to_chi2: Callable[[Tensor], Tensor]  # from that of the outcome to the user's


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
    if roots := _whitening(observations, constraints):
        return _search_whitened(observations, roots, ranks, constraints, init, options)
    found = _search(observations, ranks, constraints, init, options)
    has_core = found.model.core is not None
    is_alike = not any(each.keeps_sum or each.known is not None for each in constraints)
    if not (found.is_exact and is_alike and isinstance(init, str)):
        return found
    if has_core and observations.cells.complete:  # the core already says so, by its zeros
        return found
    brief = replace(options, n_starts=1, max_iter=_BRIEF, progress=False, checkpoint=None)
    modes = range(len(ranks))
    for lowered in [[mode] for mode in modes] if has_core else [list(modes)]:
        lower = [rank - (mode in lowered) for mode, rank in enumerate(ranks)]
        if min(lower) > 0:
            other = search(observations, lower, constraints, "svd" if has_core else "auto", brief)
            if other.is_exact and other.outcome.status is Status.CONVERGED:
                outcome = replace(
                    other.outcome, ends=(other.outcome.point.chi2, *found.outcome.ends[1:])
                )
                return other._replace(model=other.model.padded(ranks), outcome=outcome)
    return found


def _whitening(
    observations: Observations, constraints: Sequence[Constraint]
) -> list[Tensor] | None:
    """Each mode's covariance root, if multiplying by their inverses only renames the models."""
    roots = None if observations.precision is None else observations.precision.separable_roots()
    pairs = zip(roots or (), constraints, strict=False)
    return (
        roots if all(root.ndim == 1 or constraint.is_free for root, constraint in pairs) else None
    )


def _search_whitened(
    observations: Observations,
    roots: list[Tensor],
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    init: str | Model,
    options: Options,
) -> Found:
    def mapped(model: Model, how: str) -> Model:
        pairs = zip(roots, model.factors, strict=True)
        return model._replace(
            factors=[along(L, each, 0, how) if L.ndim == 2 else each for L, each in pairs]
        )

    init = init if isinstance(init, str) else mapped(init, "L⁻¹")
    found = search(whitened(observations, roots), ranks, constraints, init, options)
    return found._replace(model=mapped(found.model, "L"))


@torch.inference_mode()  # which makes each of the many small operations cheaper
def _search(
    observations: Observations,
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    init: str | Model,
    options: Options,
) -> Found:
    arrangement = Arrangement(observations._replace(precision=None), ranks, constraints)
    sample = arrangement.sample()
    problem = arrangement.problem(sample, options.tol)
    first = None
    if init == "dtld" or (init == "auto" and allows_trilinear(problem)):
        first = trilinear_start(problem, sample)
    elif init in ("svd", "auto"):
        first = svd_start(problem, sample)
    del sample
    given = [init] if isinstance(init, Model) else []
    is_rough = observations.precision is not None  # the start then ignores the correlation
    made = prepared_starts(problem, first, options.n_starts - len(given), options, is_rough)
    if not is_rough:
        starts = (within_constraints(problem, arrangement.pieces(model)) for model in given)
        return _minimise(arrangement, problem, chain(starts, made), options, observations)
    models = (arrangement.model([each.point.coefficients, *each.point.parts]) for each in made)
    return search_from(observations, ranks, constraints, chain(given, models), options)


@torch.inference_mode()
def search_from(
    observations: Observations,
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    models: Iterator[Model],
    options: Options,
) -> Found:
    """With one of `models` for each start."""
    arrangement = Arrangement(observations, ranks, constraints)
    problem = arrangement.problem(arrangement.sample(), options.tol)
    starts = (within_constraints(problem, arrangement.pieces(model)) for model in models)
    return _minimise(arrangement, problem, starts, options, observations)


def _minimise(
    arrangement: Arrangement,
    problem: Multilinear,
    starts: Iterator[State | Outcome[State]],
    options: Options,
    observations: Observations,
) -> Found:
    stages = [partial(stage, problem, options.tol) for stage in (BlockDescent, Refinement)]
    ratio = problem.cells.value_unit / problem.cells.sd_unit
    outcome = minimise(starts, stages, options, ratio * ratio, _journal(problem, options, ratio))
    best = outcome.point
    is_exact = best.chi2 <= _NEARLY_EXACT * best.resolution and problem.fits_exactly(best)
    model = arrangement.model([best.coefficients, *best.parts])
    return Found(model, outcome, is_exact, observations.to_chi2)


def _journal(problem: Multilinear, options: Options, ratio: float) -> Journal[State] | None:
    if options.checkpoint is None:
        return None
    like = [problem.weights[0].new_empty(shape) for shape in problem.network.shapes]
    return Journal(
        options.checkpoint,
        problem.cells.team,
        ratio * ratio,
        like,
        lambda state: state.parts,
        problem.evaluate,
    )
