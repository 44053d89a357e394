"""Many small least-squares problems with bounds, solved together by a primal active-set method."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mltorch_kernels.host import steps_per_look
from mltorch_kernels.small import apply, inverse_factor, solve


def face_inverse(gram: Tensor, free: Tensor, group: int) -> Tensor:
    """``T``, (k, r, r), such that ``TᵀT descent`` is the best move of the `free` entries.

    Unless `group` is zero, each run of so many entries keeps its sum.
    """
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    if group:  # a constant changes no move that keeps the sum, and mends a zero column
        diagonal, members = gram.diagonal(dim1=1, dim2=2), identity.unflatten(1, (-1, group)).sum(2)
        least = diagonal.masked_fill(~(diagonal > 0), math.inf).amin(1).nan_to_num(posinf=1.0)
        gram = gram + least[:, None, None] * (members @ members.T)
    inverse = inverse_factor(torch.where(free[:, :, None] & free[:, None], gram, identity))
    inverse = inverse * free[:, None]
    if group:
        across = inverse @ members
        across = across @ inverse_factor(across.mT @ across).mT
        inverse = inverse - across @ (across.mT @ inverse)
    return inverse


def minimise_nonnegative(
    values: Tensor, gram: Tensor, descent: Tensor, movable: Tensor, group: int
) -> Tensor:
    """Minimise ``dᵀ gram d - 2 descentᵀ d`` over ``values + d ≥ 0``, for each row of `values`.

    `values` must be feasible. Every step stays so and goes downhill.
    """
    result, rows = values.clone(), torch.arange(len(values), device=values.device)
    rounding = 16 * torch.finfo(values.dtype).eps
    noise = rounding * (apply(gram.abs(), values.abs()) + descent.abs())
    size = gram.diagonal(dim1=1, dim2=2).sqrt().clamp(min=torch.finfo(values.dtype).tiny)
    free = movable & (values > 0)
    free = free | (movable & (_pull(descent, free, group) > noise))
    for step in range(1, 11 + 5 * values.shape[1]):
        move = solve(face_inverse(gram, free, group), descent)
        room = torch.where(move < 0, values / -move, math.inf)
        length = room.amin(1, keepdim=True).clamp_(max=1)
        blocked = room <= length
        move = torch.where(blocked, -values, move * length)
        values = torch.where(movable, (values + move).clamp_(min=0), values)
        result[rows] = values
        descent, free = descent - apply(gram, move), free & ~blocked

        # At the bottom of a face, free the entry that pulls hardest away from its bound.
        was_blocked = blocked.any(1, keepdim=True)
        excess = (_pull(descent, free, group) - noise) / size
        hardest, entry = excess.masked_fill_(free | ~movable | was_blocked, 0).max(1, keepdim=True)
        free = free | torch.zeros_like(free).scatter_(1, entry, hardest > 0)
        if step % steps_per_look(values.device):  # a row that is finished stays where it is
            continue
        unfinished = (was_blocked | (hardest > 0))[:, 0].nonzero()[:, 0]
        if not len(unfinished):
            break
        rows, values, gram, descent, movable, free, noise, size = (
            each[unfinished] for each in (rows, values, gram, descent, movable, free, noise, size)
        )
    return result


def _pull(descent: Tensor, free: Tensor, group: int) -> Tensor:
    """The gain from raising each entry, if need be at the cost of the free ones in its group."""
    if not group:
        return descent
    descent, free = (each.unflatten(1, (-1, group)) for each in (descent, free))
    level = (descent * free).sum(2, keepdim=True) / free.sum(2, keepdim=True)
    return (descent - level).nan_to_num_(0).flatten(1)
