"""Spending a model's freedom of order, sign and scale to bring it nearest its constraints.

Forcing a start onto its constraints without this can wipe out whole components. `factors` here
have that of the rows first, and each has the members' axis in front.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._models.tucker import Tucker
from mltorch._objective.problem import Problem
from mltorch_kernels.small import pack

_LEAST_SHARE = 0.01  # that closure leaves a component which it has no use for
_POSITIVE = Constraint(nonnegative=True)


def reordered(problem: Problem, factors: Sequence[Tensor]) -> list[Tensor]:
    """With each component in the place whose known values it resembles most."""
    model, factors = problem.model, list(factors)
    constraints, has_core = [model.rows, *model.constraints], isinstance(model, Tucker)
    modes = range(len(factors) - has_core)
    for together in [[mode] for mode in modes] if has_core else [list(modes)]:
        knowns = [
            (factors[k], known) for k in together if (known := constraints[k].known) is not None
        ]
        if not knowns:
            continue
        from scipy.optimize import linear_sum_assignment

        misfit = torch.stack([known_misfit(*each) for each in knowns]).sum(0)
        orders = [linear_sum_assignment(each)[1].tolist() for each in misfit.cpu().numpy()]
        identity = torch.eye(misfit.shape[1], dtype=misfit.dtype, device=misfit.device)
        turn = identity[torch.tensor(orders, device=misfit.device)]
        for mode in together:
            factors[mode] = factors[mode] @ turn.mT
        if isinstance(model, Tucker):
            factors[-1] = model.core_times(factors[-1], together[0] - 1, turn)
    return factors


def known_misfit(factor: Tensor, known: Tensor) -> Tensor:
    """From 0 to 1, for each place (rows) and each component (columns)."""
    known = known.expand(factor.shape[-2:])
    factor, is_known = factor / factor.norm(dim=-2, keepdim=True), (~known.isnan()).to(factor.dtype)
    known = (known / known.nan_to_num(0).abs().amax(0)).nan_to_num(0)
    share = is_known.T @ factor.square()
    cosine = (known.T @ factor) / known.norm(dim=0)[:, None] / share.sqrt()
    return torch.where(known.any(0)[:, None], 1 - cosine.square(), share).nan_to_num(1)


def rescaled(problem: Problem, factors: Sequence[Tensor]) -> list[Tensor]:
    """The same model if the constraints allow, or else the one with some signs changed."""
    model, factors = problem.model, list(factors)
    constraints, owed = [model.rows, *model.constraints], torch.ones_like(factors[0][:, :1])
    if model.is_free:
        return factors
    weights = [None, *model.factor_weights()]
    if not isinstance(model, Tucker) and all(map(_only_nonnegative, constraints)):
        totals = [problem.objective.total, *[lambda sums: sums] * len(model.constraints)]
        flips = map(_is_mostly_negative, factors, weights, totals)
        return [each.where(~flip, -each) for each, flip in zip(factors, flips, strict=True)]
    for mode in range(len(factors) - isinstance(model, Tucker)):
        total = (lambda sums: sums) if mode else problem.objective.total
        scale = _best_scale(factors[mode], constraints[mode], weights[mode], total)
        factors[mode] = factors[mode] * scale
        if isinstance(model, Tucker):
            factors[-1] = model.core_times(
                factors[-1], mode - 1, scale[:, 0].reciprocal().diag_embed()
            )
        else:
            owed = owed / scale
    if isinstance(model, Tucker):
        if constraints[-1].nonnegative:
            balance = (factors[-1] * factors[-1].abs()).sum((1, 2), keepdim=True)
            factors[-1] = factors[-1].where(~(balance < 0), -factors[-1])
        return factors
    for mode in sorted(range(len(factors)), key=lambda mode: constraints[mode].nonnegative):
        takes = constraints[mode].scalable(factors[mode])
        paid = torch.where(takes, owed.abs() if constraints[mode].nonnegative else owed, 1)
        factors[mode], owed = factors[mode] * paid, torch.where(takes, 1, owed)
    return factors


def _only_nonnegative(constraint: Constraint) -> bool:
    return constraint.nonnegative and constraint.total is None and constraint.known is None


def _is_mostly_negative(
    factor: Tensor, weight: Tensor | None, total: Callable[[Tensor], Tensor]
) -> Tensor:
    balance = factor * factor.abs()
    return total(balance.sum(1, keepdim=True) if weight is None else weight[:, None] @ balance) < 0


def _best_scale(
    factor: Tensor, constraint: Constraint, weight: Tensor | None, total: Callable[[Tensor], Tensor]
) -> Tensor:
    """(members, 1, r). `total` completes a sum over the factor's rows."""

    def summed(terms: Tensor) -> Tensor:
        return total(terms.sum(1, keepdim=True))

    scale = torch.ones_like(factor[:, :1])
    if constraint.nonnegative:
        scale.masked_fill_(_is_mostly_negative(factor, weight, total), -1)
    if constraint.total is not None:
        positive = (factor * scale).clamp(min=0)
        mean = summed(positive) / summed(torch.ones_like(positive))
        even = constraint.total / factor.shape[2] / mean
        shares = (positive * even).nan_to_num(0, 0) / constraint.total
        best = _POSITIVE.solve_rows(total(pack(shares.mT @ shares))[:, None], summed(shares))
        scale = scale * even * torch.where(best > 0, best, _LEAST_SHARE)
    elif constraint.known is not None:
        known, seen = constraint.known.nan_to_num(0), factor * ~constraint.known.isnan()
        best = summed(known * seen) / summed(seen.square())
        scale = torch.where(best != 0, best, scale).where(known.any(0), scale)
    return torch.where(scale.isfinite(), scale, 1)
