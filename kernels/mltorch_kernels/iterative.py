"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for a batch of systems."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.dispatch import kernel
from mltorch_kernels.host import Array, Numbers, numbers, per_member, read, read_ahead, select

Operator = Callable[[Tensor], Tensor]


class Tolerance(NamedTuple):
    """The squared residuals that suffice: `loose` once the reduction is above `small`."""

    loose: Array
    tight: Array
    small: Array


class Solved(NamedTuple):
    solution: Tensor
    converged: Array
    reduction: Array  # of ``xᵀAx - 2 bᵀx``, from zero
    residual: Array  # the squared, preconditioned residual over its first value
    is_indefinite: Array  # whether a system stopped at a direction of no positive curvature
    direction: Tensor  # that direction
    curvature: Array  # ``directionᵀ A direction``


@kernel
def dot(first: Tensor, second: Tensor) -> Numbers:
    """For each member."""
    return numbers((first * second).sum(tuple(range(1, first.ndim))))


@kernel
def add_scaled(base: Tensor, scale: Numbers, vector: Tensor) -> Tensor:
    """``base + scale * vector``, with a scale for each member."""
    return base.addcmul(per_member(scale, base), vector)


def conjugate_gradients(
    product: Operator,
    precondition: Operator | None,
    rhs: Tensor,
    tolerance: float | Tolerance,
    most_steps: int,
    keeps_best: bool = False,
) -> Solved:
    """Solve ``A x = rhs[k]`` for each k. A number for `tolerance` is one for `Solved.residual`.

    Each step lowers the quadratic, so an unfinished solution is still an improvement on zero. With
    `keeps_best`, the solution is the iterate of least residual, which suits a singular system.
    """
    solution, direction = torch.zeros_like(rhs), precondition(rhs) if precondition else rhs
    unread = dot(direction, rhs)
    size = least = first = read([unread])[0]
    reduction, curvature = np.zeros((2, len(size)))
    is_indefinite, is_going = np.zeros(len(size), bool), np.ones(len(size), bool)

    def is_large() -> Array:
        if isinstance(tolerance, Tolerance):
            return size > np.where(reduction > tolerance.small, tolerance.loose, tolerance.tight)
        return size > tolerance * first

    iterates = _iterates(product, precondition, solution, rhs, direction, unread)
    steps = read_ahead(islice(iterates, most_steps), rhs.device)
    with np.errstate(all="ignore"):
        while (is_going := is_going & is_large()).any() and (step := next(steps, None)):
            (iterate, along), (next_curvature, next_size) = step
            stops = is_going & ~(next_curvature > 0)
            direction, curvature = (
                select(stops, along, direction),
                np.where(stops, next_curvature, curvature),
            )
            is_indefinite, is_going = is_indefinite | stops, is_going & ~stops
            reduction = np.where(is_going, reduction + size * size / next_curvature, reduction)
            size = np.where(is_going, next_size, size)
            is_kept = is_going & (size < least) if keeps_best else is_going
            solution, least = select(is_kept, iterate, solution), np.where(is_kept, size, least)
        residual = np.where(first == 0, 0, least / first)
    converged = ~(is_going | is_indefinite) & np.isfinite(size)
    return Solved(solution, converged, reduction, residual, is_indefinite, direction, curvature)


def _iterates(
    product: Operator,
    precondition: Operator | None,
    solution: Tensor,
    residual: Tensor,
    direction: Tensor,
    size: Numbers,
) -> Iterator[tuple[tuple[Tensor, Tensor], tuple[Numbers, Numbers]]]:
    def ratio(top: Numbers, bottom: Numbers) -> Numbers:
        """A step past the solution must stay finite."""
        return top / (bottom + (bottom == 0))

    while True:
        image = product(direction)
        curvature = dot(direction, image)
        length = ratio(size, curvature)
        solution = add_scaled(solution, length, direction)
        residual = add_scaled(residual, -length, image)
        preconditioned = precondition(residual) if precondition else residual
        size, previous = dot(preconditioned, residual), size
        yield (solution, direction), (curvature, size)
        direction = add_scaled(preconditioned, ratio(size, previous), direction)
