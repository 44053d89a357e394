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
    if not has_idle(problem, state):
        return None
    used = enumerate(_used(problem, state))
    idle = {mode: int((~each).int().argmax()) for mode, each in used if not each.all()}
    parts = _restarted(problem, state, idle, _worst_cell(problem, state))
    trial = problem.evaluate(problem.feasible(parts), state)
    trial = problem.evaluate(problem.relax(trial).parts, trial)
    return trial if trial.chi2 < state.chi2 - least_gain else None


def has_idle(problem: Multilinear, state: State) -> Tensor:
    return ~torch.cat(_used(problem, state)).all()


def _used(problem: Multilinear, state: State) -> list[Tensor]:
    """Which components of each mode are in use. The rows are mode 0."""
    used = [problem.cells.team.sum(state.coefficients.any(0))]
    if not problem.network.has_core:
        used = [torch.stack([used[0], *(factor.any(0) for factor in state.parts)]).all(0)]
    else:
        core = problem.network.core(state.parts)
        for mode, factor in enumerate(state.parts[:-1]):
            used.append(factor.any(0) & core.movedim(mode, 0).flatten(1).any(1))
    return used


def _worst_cell(problem: Multilinear, state: State) -> tuple[Tensor, ...]:
    """The column with the most to gain, as an index for each mode other than the rows."""
    basis, worst = problem.basis(state.parts), problem.weights[0].new_zeros(problem.cells.shape[1])
    only_upwards = all(each.nonnegative for each in (problem.rows, *problem.constraints))
    for rows, w, x in problem.cells.blocks():
        residual = basis.residual(x, state.coefficients[rows])
        residual.clamp_(min=0 if only_upwards else -math.inf)
        worst += residual.square_().mul_(w).sum(0)
    return torch.unravel_index(problem.cells.team.sum(worst).argmax(), problem.network.sizes)


def _restarted(
    problem: Multilinear, state: State, idle: dict[int, int], cell: tuple[Tensor, ...]
) -> list[Tensor]:
    """All idle components at once: in a Tucker model, one alone may have nothing to pair with."""
    network, parts = problem.network, [each.contiguous().clone() for each in state.parts]
    profile = parts[0].new_ones(())
    for part, index in enumerate(cell):
        factor, component = parts[part], idle.get(part + 1 if network.has_core else 0)
        amounts = factor[index]
        if component is not None and problem.constraints[part].scalable(factor)[component]:
            factor[:, component] = 0
            factor[index, component] = 1
            amounts = torch.zeros_like(amounts)
            amounts[component] = 1
            if network.has_core:
                network.core(parts).select(part, component).zero_()
        profile = profile[..., None] * amounts if network.has_core else profile
    if network.has_core and 0 in idle:
        parts[-1][:, idle[0]] = profile.flatten()
    return parts
