"""Bringing back a component that has fallen to zero, where no gradient can reach it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mltorch._solvers.multilinear.problem import Multilinear, State


def revive(problem: Multilinear, state: State, least_gain: float) -> State | None:
    """A better state, if an idle component can help by starting again at the largest residual."""
    if state.chi2 <= state.resolution:
        return None
    candidates = _idle(problem, state)
    cell = _worst_cell(problem, state) if candidates else ()
    for mode, component in candidates:
        parts = _restarted(problem, state, mode, component, cell)
        trial = problem.evaluate(problem.feasible(parts), state)
        trial = problem.evaluate(problem.relax(trial).parts, trial)
        if trial.chi2 < state.chi2 - least_gain:
            return trial
    return None


def _idle(problem: Multilinear, state: State) -> list[tuple[int, int]]:
    """The first idle component of each mode that has one. The rows are mode 0."""
    used = [state.coefficients.any(0)]
    if not problem.network.has_core:
        used = [torch.stack([used[0], *(factor.any(0) for factor in state.parts)]).all(0)]
    else:
        core = problem.network.core(state.parts)
        for mode, factor in enumerate(state.parts[:-1]):
            used.append(factor.any(0) & core.movedim(mode, 0).flatten(1).any(1))
    return [(mode, int((~each).int().argmax())) for mode, each in enumerate(used) if not each.all()]


def _worst_cell(problem: Multilinear, state: State) -> tuple[Tensor, ...]:
    """The column with the most to gain, as an index for each mode other than the rows."""
    basis, worst = problem.basis(state.parts), problem.weights[0].new_zeros(problem.cells.shape[1])
    only_upwards = all(each.nonnegative for each in (problem.rows, *problem.constraints))
    for rows, w, x in problem.cells.blocks():
        residual = basis.residual(x, state.coefficients[rows])
        residual.clamp_(min=0 if only_upwards else -math.inf)
        worst += residual.square_().mul_(w).sum(0)
    return torch.unravel_index(worst.argmax(), problem.network.sizes)


def _restarted(
    problem: Multilinear, state: State, mode: int, component: int, cell: tuple[Tensor, ...]
) -> list[Tensor]:
    network, parts = problem.network, [each.clone() for each in state.parts]

    def spike(part: int) -> None:
        parts[part][:, component] = 0
        parts[part][cell[part], component] = 1

    if not network.has_core:
        for part, constraint in enumerate(problem.constraints):
            if constraint.scalable(parts[part])[component]:
                spike(part)
    elif mode == 0:
        profile = parts[0].new_ones(())
        for factor, index in zip(parts[:-1], cell, strict=True):
            profile = profile[..., None] * factor[index]
        parts[-1][:, component] = profile.flatten()
    else:
        spike(mode - 1)
        parts[-1] = parts[-1].contiguous()
        network.core(parts).select(mode - 1, component).zero_()
    return parts
