"""Many small least-squares problems with bounds, solved together by a primal active-set method."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mltorch_kernels.cells import row_blocks
from mltorch_kernels.dispatch import kernel
from mltorch_kernels.host import steps_per_look
from mltorch_kernels.interface import Bounded
from mltorch_kernels.small import PIVOT_ROUNDINGS, apply, inverse_factor, solve


@kernel
def face_inverse(gram: Tensor, free: Tensor, group: int) -> Tensor:
    """``T``, (..., r, r), such that ``TᵀT rhs`` is the best move of the `free` entries.

    Unless `group` is zero, each run of so many entries keeps its sum.
    """
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    if group:  # a constant changes no move that keeps the sum, and mends a zero column
        diagonal, sums = gram.diagonal(dim1=-2, dim2=-1), identity.unflatten(1, (-1, group)).sum(2)
        least = diagonal.masked_fill(~(diagonal > 0), math.inf).amin(-1).nan_to_num(posinf=1.0)
        gram = gram + least[..., None, None] * (sums @ sums.T)
    inverse = inverse_factor(torch.where(free[..., None] & free[..., None, :], gram, identity))
    inverse = inverse * free[..., None, :]
    if group:
        across = inverse @ sums
        across = across @ inverse_factor(across.mT @ across).mT
        inverse = inverse - across @ (across.mT @ inverse)
    return inverse


@kernel
def minimise_bounded(
    values: Tensor, gram: Tensor, rhs: Tensor, movable: Tensor | None, nonnegative: bool, group: int
) -> Tensor:
    """``values + d``, where d minimises ``dᵀ gram d - 2 rhsᵀ d`` for each row of (..., k, r).

    `values` must be feasible. `gram` may be (..., 1, r, r), for all k rows.
    """
    if movable is None and not nonnegative:
        return values + solve(inverse_factor(gram), rhs)
    size = values.shape[-1]
    movable = torch.ones_like(values, dtype=torch.bool) if movable is None else movable
    grams = gram.expand(*values.shape, size).reshape(-1, size, size)
    flat, rhs, movable = (a.expand_as(values).reshape(-1, size) for a in (values, rhs, movable))
    if not nonnegative:
        return values + solve(face_inverse(grams, movable, 0), rhs).view(values.shape)
    return _active_set(flat, grams, rhs, movable, group).view(values.shape)


def solve_bounded(gram: Tensor, rhs: Tensor, bounded: Bounded) -> Tensor:
    """The constrained solutions of the rows' normal equations, a block of rows at a time."""
    (m, q), solved = rhs.shape[-2:], []
    for rows in row_blocks(m, rhs.numel() // m * q, rhs.device):
        start, movable, nonnegative, keeps_sum = bounded.only(rows)[:4]
        own = gram if gram.shape[-3] == 1 else gram[..., rows, :, :]
        rest = rhs[..., rows, :] - apply(own, start)
        solved.append(minimise_bounded(start, own, rest, movable, nonnegative, q * keeps_sum))
    return solved[0] if len(solved) == 1 else torch.cat(solved, -2)


def _active_set(values: Tensor, gram: Tensor, rhs: Tensor, movable: Tensor, group: int) -> Tensor:
    """Lawson and Hanson (1974), from a warm start. Every step stays feasible and goes downhill."""
    result, rows = values.clone(), torch.arange(len(values), device=values.device)
    rounding = PIVOT_ROUNDINGS * torch.finfo(values.dtype).eps
    noise = rounding * (apply(gram.abs(), values.abs()) + rhs.abs())
    size = gram.diagonal(dim1=1, dim2=2).sqrt().clamp(min=torch.finfo(values.dtype).tiny)
    free = movable & (values > 0)
    free = free | (movable & (_multipliers(rhs, free, group) > noise))
    for step in range(1, 11 + 5 * values.shape[1]):
        move = solve(face_inverse(gram, free, group), rhs)
        room = torch.where(move < 0, values / -move, math.inf)
        length = room.amin(1, keepdim=True).clamp_(max=1)
        blocked = room <= length
        move = torch.where(blocked, -values, move * length)
        values = torch.where(movable, (values + move).clamp_(min=0), values)
        result[rows] = values
        rhs, free = rhs - apply(gram, move), free & ~blocked

        # At the minimum of a face, free the entry whose multiplier is most in violation.
        was_blocked = blocked.any(1, keepdim=True)
        excess = (_multipliers(rhs, free, group) - noise) / size
        worst, entry = excess.masked_fill_(free | ~movable | was_blocked, 0).max(1, keepdim=True)
        free = free | torch.zeros_like(free).scatter_(1, entry, worst > 0)
        if step % steps_per_look(values.device):  # a row that is finished stays where it is
            continue
        unfinished = (was_blocked | (worst > 0))[:, 0].nonzero()[:, 0]
        if not len(unfinished):
            break
        rows, values, gram, rhs, movable, free, noise, size = (
            each[unfinished] for each in (rows, values, gram, rhs, movable, free, noise, size)
        )
    return result


def _multipliers(rhs: Tensor, free: Tensor, group: int) -> Tensor:
    """The gain from raising each entry, if need be at the cost of the free ones in its group."""
    if not group:
        return rhs
    rhs, free = (each.unflatten(1, (-1, group)) for each in (rhs, free))
    level = (rhs * free).sum(2, keepdim=True) / free.sum(2, keepdim=True)
    return (rhs - level).nan_to_num_(0).flatten(1)
