"""Preconditioned conjugate gradients for a batch of right-hand sides."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from mltorch_kernels.host import steps_per_look

Operator = Callable[[Tensor], Tensor]


def conjugate_gradients(
    product: Operator, precondition: Operator, rhs: Tensor, fall: float, most_steps: int
) -> tuple[Tensor, bool]:
    """Solutions for each ``rhs[k]``, and whether every squared residual fell to `fall` of itself.

    Each step lowers the quadratic, so an unfinished solution is still an improvement on zero.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).flatten(1).sum(1).view(-1, *[1] * (rhs.ndim - 1))

    solution, residual, direction = torch.zeros_like(rhs), rhs, precondition(rhs)
    size = dot(direction, residual)
    enough = fall * size
    for step in range(most_steps):
        is_going = size > enough
        if step % steps_per_look(rhs.device) == 0 and not is_going.any():
            return solution, True
        bent = product(direction)
        curvature = dot(direction, bent)
        length = torch.where(is_going & (curvature > 0), size / curvature, 0)
        solution, residual = solution + length * direction, residual - length * bent
        steepest = precondition(residual)
        size, previous = dot(steepest, residual), size
        direction = steepest + torch.where(is_going, size / previous, 0) * direction
    return solution, not (size > enough).any()
