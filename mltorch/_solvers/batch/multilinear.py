"""Weighted ALS for many starts of one small multiway problem, side by side.

It serves free and non-negative parts, and never claims convergence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, vmap

from mltorch._solvers.batch.descent import batch_numbers
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.multilinear.problem import LARGEST_DIRECT_CORE, Multilinear
from mltorch_kernels.small import apply, inverse_factor, packed_products, solve, unpack

_FEWEST_MEMBERS = 16  # that must fit; a larger problem keeps the device busy alone
_SWEEPS_PER_LOOK = 4


class _States(NamedTuple):
    parts: list[Tensor]  # each (b, k, r)
    coefficients: Tensor
    chi2: Tensor
    gram: Tensor  # see `Columns`
    descent: Tensor


class End(NamedTuple):
    parts: list[Tensor]
    history: list[float]


def starts_per_batch(problem: Multilinear) -> int:
    """Zero if they are better taken in turn."""
    (m, n), network = problem.cells.shape, problem.network
    is_large = network.has_core and math.prod(network.ranks) > LARGEST_DIRECT_CORE
    if is_large or not problem.cells.is_whole:
        return 0
    count = batch_numbers(problem.cells.device) // max(m * n, (m + n) * max(network.ranks) ** 2)
    return count if count >= _FEWEST_MEMBERS else 0


def sweep_together(
    problem: Multilinear, starts: list[list[Tensor]], tol: float, most_sweeps: int
) -> list[End]:
    """Nesterov's momentum, which a member drops whenever it would raise its chi²."""
    w, x = problem.cells.load(slice(None))
    states = _evaluate(
        problem, w, x, [torch.stack(each) for each in zip(*starts, strict=True)], None
    )
    places, last, run = list(range(len(starts))), states.parts, torch.zeros_like(states.chi2)
    histories = [[each] for each in states.chi2.tolist()]
    ends: dict[int, End] = {}
    for done in range(0, most_sweeps, _SWEEPS_PER_LOOK):
        chi2 = []
        for _ in range(min(_SWEEPS_PER_LOOK, most_sweeps - done)):
            image, share = _relax(problem, states), (run / (run + 3))[:, None, None]
            leap = problem.feasible(
                [new + share * (new - old) for new, old in zip(image, last, strict=True)]
            )
            trial = _evaluate(problem, w, x, leap, states.coefficients)
            is_better = trial.chi2 < states.chi2
            states, last, run = _where(is_better, trial, states), image, (run + 1) * is_better
            chi2.append(states.chi2)
        going = []
        for member, (place, recent) in enumerate(
            zip(places, torch.stack(chi2, 1).tolist(), strict=True)
        ):
            is_at_rest = not histories[place][-1] - recent[-1] > tol * recent[-1]
            histories[place] += recent
            ends[place] = End([each[member] for each in states.parts], histories[place])
            going += [] if is_at_rest else [member]
        if not going:
            break
        if len(going) < len(places):
            kept, places = torch.tensor(going, device=w.device), [places[each] for each in going]
            states = _States(
                [each[kept] for each in states.parts], *(each[kept] for each in states[1:])
            )
            last, run = [each[kept] for each in last], run[kept]
    return [ends[place] for place in range(len(starts))]


def _where(is_kept: Tensor, first: _States, second: _States) -> _States:
    def chosen(a: Tensor, b: Tensor) -> Tensor:
        return a.where(is_kept.view(-1, *[1] * (a.ndim - 1)), b)

    return _States(
        list(map(chosen, first.parts, second.parts)), *map(chosen, first[1:], second[1:])
    )


def _minimise(constraint: Constraint, values: Tensor, gram: Tensor, slope: Tensor) -> Tensor:
    """The rows of all members are one batch of small problems."""
    size = gram.shape[-1]
    flat = values.reshape(-1, size), gram.reshape(-1, size, size), slope.reshape(-1, size)
    return constraint.minimise(*flat).view(values.shape)


def _evaluate(
    problem: Multilinear, w: Tensor, x: Tensor, parts: list[Tensor], guess: Tensor | None
) -> _States:
    network = problem.network
    vectors = vmap(network.vectors)(parts).flatten(2).mT
    gram, rhs = unpack(w @ packed_products(vectors)), (w * x) @ vectors
    if guess is None or problem.rows.is_free:
        guess = problem.rows.feasible(solve(inverse_factor(gram), rhs))
    if not problem.rows.is_free:
        guess = _minimise(problem.rows, guess, gram, rhs - apply(gram, guess))
    residual = torch.baddbmm(x, guess, vectors.mT, alpha=-1)
    pull = w * residual
    columns = unpack(w.T @ packed_products(guess)).permute(0, 2, 3, 1), guess.mT @ pull
    chi2 = residual.mul_(pull).sum((1, 2))
    return _States(
        parts, guess, chi2, *(each.contiguous().unflatten(-1, network.sizes) for each in columns)
    )


def _relax(problem: Multilinear, states: _States) -> list[Tensor]:
    """`Multilinear.relax`."""
    network, parts, (gram, descent) = problem.network, list(states.parts), states[3:]
    for part, (values, constraint) in enumerate(
        zip(states.parts, problem.constraints, strict=True)
    ):
        if network.is_core(part):
            blocks = vmap(network.cross, (0, None, None, 0))(parts, part, part, gram)
        else:
            blocks = vmap(network.blocks, (0, None, 0))(parts, part, gram)
        slope = vmap(network.pull, (0, None, 0))(parts, part, descent)
        parts[part] = _minimise(constraint, values, blocks, slope)
        if part + 1 < len(parts):
            change = vmap(network.tangent, (0, None, 0))(parts, part, parts[part] - values)
            descent = descent - (gram * change[:, None]).sum(2)
    return parts
