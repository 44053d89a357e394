"""The search that PARAFAC, Tucker3 and curve resolution share: from each start to the best end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._data.cleaning import cleaned
from mltorch._data.validation import Observations
from mltorch._models.factorisation import Factorisation
from mltorch._models.multiway.arrangement import Arrangement
from mltorch._models.multiway.preparation import prepared, within_constraints
from mltorch._models.multiway.starts import (
    allows_trilinear,
    random_starts,
    svd_start,
    trilinear_start,
)
from mltorch._objective.choice import solving
from mltorch._objective.problem import Problem
from mltorch._solvers.automatic import best_end
from mltorch._solvers.multistart import Starts, first_then
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._utils.settings import note_route
from mltorch.noise._separable import along
from mltorch.noise._whitened import whitened

_BRIEF = 200
_NEARLY_EXACT = 1e10  # chi², in units of its own rounding error


class Found(NamedTuple):
    model: Factorisation
    solution: Solution
    is_exact: bool
    to_chi2: Callable[[Tensor], Tensor]  # from that of the solution to the user's


def search(
    observations: Observations,
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    init: str | Factorisation,
    options: Options,
) -> Found:
    """If noise-free data have a lower rank, the spare components are zero.

    Otherwise they would be free to cancel each other, and to fill the gaps with anything.
    """
    if not observations.is_batch and (roots := _whitening(observations, constraints)):
        note_route("whitened")
        return _search_whitened(observations, roots, ranks, constraints, init, options)
    with solving(observations.cells):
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
            if other.is_exact and other.solution.status[0] is Status.CONVERGED:
                ends = np.c_[other.solution.point.chi2, found.solution.start_chi2[:, 1:]]
                solution = replace(other.solution, ends=ends, proved=found.solution.is_proved)
                return other._replace(model=other.model.padded(ranks), solution=solution)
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
    init: str | Factorisation,
    options: Options,
) -> Found:
    def mapped(model: Factorisation, how: str) -> Factorisation:
        pairs = zip(roots, model.factors, strict=True)
        return model._replace(
            factors=[along(L, each, -2, how) if L.ndim == 2 else each for L, each in pairs]
        )

    init = init if isinstance(init, str) else mapped(init, "L⁻¹")
    found = search(whitened(observations, roots), ranks, constraints, init, options)
    return found._replace(model=mapped(found.model, "L"))


def _search(
    observations: Observations,
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    init: str | Factorisation,
    options: Options,
) -> Found:
    arrangement = Arrangement(observations._replace(precision=None), ranks, constraints)
    sample = arrangement.sample()
    problem, generator = arrangement.problem(sample, options.tol), options.generator()
    model, raw = problem.model, None
    if init != "random" and isinstance(init, str):
        sample = cleaned(arrangement.cells, sample, arrangement.ranks[0])
    if init == "dtld" or (init == "auto" and allows_trilinear(arrangement)):
        raw = trilinear_start(arrangement, model, sample)
    elif init in ("svd", "auto"):
        raw = svd_start(arrangement, model, sample)
    del sample
    is_rough = observations.precision is not None  # the start then ignores the correlation
    made = first_then(
        None if raw is None else lambda: prepared(problem, raw, is_rough),
        lambda count: prepared(problem, random_starts(model, count, generator), is_rough),
    )
    given = None if isinstance(init, str) else _with_members(init, observations)
    if not is_rough:
        first = None if given is None else lambda: _start_at(arrangement, problem, given)
        return _minimise(arrangement, problem, first_then(first, made), options, observations)
    models = first_then(
        None if given is None else lambda: given, lambda count: arrangement.restored(made(count))
    )
    return search_from(observations, ranks, constraints, models, options)


def search_from(
    observations: Observations,
    ranks: Sequence[int],
    constraints: Sequence[Constraint],
    models: Callable[[int], Factorisation],
    options: Options,
) -> Found:
    """`models` gives so many more starts, with the members' axis in front."""
    with solving(observations.cells):
        arrangement = Arrangement(observations, ranks, constraints)
        problem = arrangement.problem(arrangement.sample(), options.tol)

        def starts(count: int) -> Solution:
            return _start_at(arrangement, problem, models(count))

        return _minimise(arrangement, problem, starts, options, observations)


def _with_members(model: Factorisation, observations: Observations) -> Factorisation:
    model = model if model.batch else model.mapped(lambda each: each[None])
    return model.mapped(lambda each: each.expand(observations.cells.n_sources, *each.shape[1:]))


def _start_at(arrangement: Arrangement, problem: Problem, model: Factorisation) -> Solution:
    batch = problem.repeated(model.batch[0])
    return Solution.at(batch, within_constraints(batch, arrangement.arranged(model)))


def _minimise(
    arrangement: Arrangement,
    problem: Problem,
    starts: Starts,
    options: Options,
    observations: Observations,
) -> Found:
    solution = best_end(problem, starts, options, partial(prepared, is_rough=False))
    best, model = solution.point, arrangement.restored(solution)
    if observations.is_batch:
        return Found(model, solution, False, observations.to_chi2)
    is_exact = best.chi2[0] <= _NEARLY_EXACT * best.resolution[0] and problem.fits_exactly(best)[0]
    return Found(model.mapped(lambda each: each[0]), solution, bool(is_exact), observations.to_chi2)
