"""From raw starts to feasible states. The random starts of a small problem go as one batch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from torch import Tensor

from mltorch._models.multiway.alignment import reordered, rescaled
from mltorch._models.multiway.starts import random_start
from mltorch._solvers.batch.multilinear import starts_per_batch, sweep_together
from mltorch._solvers.driver import Options, minimise
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.multilinear.stages import BlockDescent
from mltorch._solvers.outcome import Outcome, Status

_ROUGH = Options(n_starts=1, seed=0, tol=1e-5, max_iter=100, progress=False)
_AT_REST, _MOST_SWEEPS = 1e-9, 120


def prepared_starts(
    problem: Multilinear, first: list[Tensor] | None, count: int, options: Options, is_rough: bool
) -> Iterator[Outcome[State]]:
    """`first`, if any, and then random ones. If `is_rough`, they come roughly fitted.

    Constraints that tell components apart are met best from a rough fit without them.
    """
    constraints, generator = [problem.rows, *problem.constraints], options.generator()
    plain = problem
    if any(each.unimodal or each.keeps_sum or each.known is not None for each in constraints):
        rows, *others = (each.relaxed() for each in constraints)
        plain = replace(problem, rows=rows, constraints=others)

    def finished(state: State, is_swept: bool) -> Outcome[State]:
        if plain is not problem:
            state = state if is_swept else _roughly_fitted(plain, state)
            state = within_constraints(
                problem, reordered(problem, [state.coefficients, *state.parts])
            )
        if is_rough and not (is_swept and plain is problem):
            state = _roughly_fitted(problem, state)
        return Outcome(state, Status.HAND_OVER, [state.chi2])

    def drawn() -> State:
        return _evaluated(plain, random_start(problem, generator))

    # The first goes alone, so that more starts can never end worse than one.
    if first is not None or count == options.n_starts:
        yield finished(drawn() if first is None else _evaluated(plain, first), False)
        count -= 1
    is_final = plain is problem and not is_rough
    tol, most = (
        (_AT_REST, min(_MOST_SWEEPS, options.max_iter - 1))
        if is_final
        else (_ROUGH.tol, _ROUGH.max_iter)
    )
    while (size := min(count, starts_per_batch(plain))) > 1 and most:
        count -= size
        for end in sweep_together(plain, [drawn().parts for _ in range(size)], tol, most):
            outcome = finished(plain.evaluate(end.parts), True)
            if is_final:
                outcome = replace(outcome, history=[*end.history[:-1], outcome.point.chi2])
            yield outcome
    while True:
        yield finished(drawn(), False)


def _roughly_fitted(problem: Multilinear, start: State) -> State:
    return minimise(iter([start]), [partial(BlockDescent, problem, _ROUGH.tol)], _ROUGH, 1.0).point


def _evaluated(problem: Multilinear, parts: list[Tensor]) -> State:
    if not (problem.is_bounded or problem.rows.nonnegative):
        return problem.evaluate(parts)
    free_rows = problem.backend.sweep(problem.cells, problem.basis(parts)).coefficients
    return within_constraints(problem, [free_rows, *parts])


def within_constraints(problem: Multilinear, pieces: list[Tensor]) -> State:
    return problem.evaluate(problem.feasible(rescaled(problem, pieces)[1:]))
