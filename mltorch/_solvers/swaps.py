"""New starts for a search: fresh ones, and leaders with one component swapped for another.

The minima of a low-rank model mostly share all but a few components, so a swap finds a lower one
more often than a fresh start does. Component k is column k of the parameters, through all factors.

All sets of data get the same random numbers, so that each gets the starts that it would alone.
Member k is a start for set ``k % sets``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mltorch._data.sampling import random_normal
from mltorch._objective.model import Model, unit_rows
from mltorch._objective.problem import Point, Problem
from mltorch._solvers.minima import End
from mltorch._utils.settings import settings
from mltorch_kernels.host import Array
from mltorch_kernels.small import unpack

# What takes the component's place, in turn. Each gains about as often on measured data.
_CROSS, _SPIKE, _SPLIT, _RANDOM = range(4)
_MOVES = _CROSS, _SPIKE, _SPLIT, _CROSS, _RANDOM, _SPIKE, _CROSS
_RIDGE = 1e-10


def fresh_starts(
    model: Model, leading: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """`count` for each set, with the offsets of its `leading` parameters.

    Every other one is positive even where it need not be, as the factors of most data are.
    """
    drawn = random_normal((count, *leading.shape[1:]), leading, generator)
    drawn[::2].abs_()
    pairs = zip(model.split(drawn), model.constraints, strict=True)
    drawn = model.stack([each.abs() if on.nonnegative else each for each, on in pairs])
    drawn = drawn.repeat_interleave(len(leading), 0) * _scales(model)
    if model.basis(leading).shift is not None:
        drawn[..., -1] = leading[..., -1].repeat(count, 1)
    return drawn


def swapped_starts(
    problem: Problem,
    leaders: Sequence[Sequence[End]],
    count: int,
    generator: torch.Generator | None,
) -> tuple[Tensor, Array]:
    """`count` for each set's `leaders`, and the chi² of the one that each was made from."""
    model, n_sets = problem.model, len(leaders)
    chances = torch.rand(5, count, generator=generator, dtype=torch.float64, device="cpu")
    chances = chances.repeat_interleave(n_sets, 1)
    parents, donors = [], []
    for k, (first, second) in enumerate(chances[:2].T.tolist()):
        own = leaders[k % n_sets]
        parents.append(own[int(min(len(own), settings().search.parents) * first**2)])
        others = [each for each in own if each is not parents[-1]] or own
        donors.append(others[int(len(others) * second)])
    point, donor = _points(parents), _points(donors).parameters
    old, like = point.parameters, point.parameters[:, :, 0]
    leaving, staying, place = chances[2:].to(like)

    # A weak component is the likeliest to go, but any may.
    order = _usefulness(problem, point).argsort(dim=1, stable=True)
    rank = order.shape[1]
    position = (rank * leaving**2).long()
    gone = order.gather(1, position[:, None])[:, 0]
    kept = order.gather(1, (position + 1 + ((rank - 1) * staying).long())[:, None] % rank)[:, 0]

    drawn = fresh_starts(model, old[:n_sets], count, generator)
    shares = torch.rand(count, like.shape[1], generator=generator, dtype=like.dtype, device="cpu")
    part = _column(old, kept) * shares.to(like.device).repeat_interleave(n_sets, 0)
    random = _column(drawn, gone)
    choices = (
        _column(donor, _least_like(model, donor, old, rank)),
        _spike(problem, point, place, random),
        part,
        random,
    )
    moves = [_MOVES[k // n_sets % len(_MOVES)] for k in range(len(old))]
    moves = [
        _RANDOM if move == _CROSS and parent is other else move
        for move, parent, other in zip(moves, parents, donors, strict=True)
    ]
    move, members = (
        torch.tensor(moves, device=like.device),
        torch.arange(len(old), device=like.device),
    )
    new = old.clone()
    new[members, :, kept] -= part * (move == _SPLIT)[:, None]
    new[members, :, gone] = torch.stack(choices)[move, members]
    return _as_long_as(model, new, old), np.array([each.chi2 for each in parents])


def _points(ends: Sequence[End]) -> Point:
    return Point.joined([each.solution.point._replace(gram=None) for each in ends if each.solution])


def _scales(model: Model) -> Tensor:
    return model.weights.rsqrt().nan_to_num(posinf=0)[..., None]


def _column(parameters: Tensor, index: Tensor) -> Tensor:
    return parameters.take_along_dim(index[:, None, None], 2)[..., 0]


def _usefulness(problem: Problem, point: Point) -> Tensor:
    """The rise in chi² if a component is left out and the rows are solved again without bounds."""
    model, coefficients = problem.model, point.coefficients
    if not model.is_khatri_rao:  # the modes' components are not tied to each other
        return -point.parameters.new_ones(len(coefficients), model.width).cumsum(1)
    basis = model.basis(point.parameters)
    gram = unpack(problem.objective.row_equations(basis, coefficients)[0])
    gram = gram + _RIDGE * gram.diagonal(0, -2, -1).diag_embed()
    variances = torch.linalg.inv_ex(gram).inverse.diagonal(0, -2, -1)
    return (coefficients.square() / variances).nan_to_num(0, 0, 0).sum(1)[:, basis.n_pinned :]


def _least_like(model: Model, donor: Tensor, parent: Tensor, rank: int) -> Tensor:
    """The donor's component that is furthest from all of the parent's."""
    roots = model.weights.sqrt()[..., None]
    units = (
        [torch.nn.functional.normalize(part, dim=1) for part in _padded(model, each * roots)]
        for each in (donor, parent)
    )
    cosines = math.prod(first.mT @ second for first, second in zip(*units, strict=True))
    assert isinstance(cosines, Tensor)
    return cosines[:, :rank, :rank].abs().amax(2).argmin(1)


def _spike(problem: Problem, point: Point, chance: Tensor, otherwise: Tensor) -> Tensor:
    """A component that fits only one column of the data, likely a badly fitted one."""
    model, objective = problem.model, problem.objective
    misfit = objective.column_misfit(model.basis(point.parameters), point.coefficients, False)
    odds = (misfit / misfit.amax(1, keepdim=True)).square().cumsum(1)
    column = (odds < chance[:, None] * odds[:, -1:]).sum(1)
    cell = torch.unravel_index(column, objective.cells.values.shape[1:])
    parts = list(_padded(model, otherwise[..., None]))
    parts[: len(cell)] = map(unit_rows, parts, cell)
    return torch.cat(parts, 1)[..., 0]


def _as_long_as(model: Model, new: Tensor, old: Tensor) -> Tensor:
    """Closure and known values give the lengths a meaning. Padding stays zero."""
    roots, parts = model.weights.sqrt()[..., None], []
    for part, before, root, (_, width) in zip(
        *(_padded(model, each) for each in (new, old, roots)), model.shapes, strict=True
    ):
        ratio = (before * root).norm(dim=1, keepdim=True) / (part * root).norm(dim=1, keepdim=True)
        parts.append((part * ratio.where(ratio.isfinite() & (ratio > 0), 1))[..., :width])
    return model.stack(parts)


def _padded(model: Model, stacked: Tensor) -> Sequence[Tensor]:
    return stacked.split(model.heights, 1)
