"""A multiway model in the user's order of modes, and the one form in which it is reported."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._constraints.constraint import Constraint
from mltorch._models.signs import peak_signs, peaks
from mltorch_kernels.dispatch import kernel
from mltorch_kernels.team import ALONE, Team

Result = TypeVar("Result")


class Factorisation(NamedTuple):
    """Tucker if there is a core. Otherwise PARAFAC, with its weights inside the factors."""

    factors: list[Tensor]
    core: Tensor | None = None

    @property
    def batch(self) -> torch.Size:
        """A batch of models has its axes in front of each tensor's own."""
        return self.factors[0].shape[:-2]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Factorisation:
        core = None if self.core is None else change(self.core)
        return Factorisation(list(map(change, self.factors)), core)

    def each(self, function: Callable[[Factorisation], Result]) -> Result:
        """`function` of one model, applied to each of a batch at once."""
        n_modes = len(self.factors)

        def of_tensors(*tensors: Tensor) -> Any:
            return function(Factorisation(list(tensors[:n_modes]), *tensors[n_modes:]))

        tensors = [each for each in (*self.factors, self.core) if each is not None]
        return over_batch(of_tensors, len(self.batch))(*tensors)

    def sample_basis(self) -> Tensor:
        """(r, *shape of a sample): what a row of the first factor multiplies."""
        if self.core is None:
            return reduce(_outer, (factor.T for factor in self.factors[1:]))
        basis = self.core
        for factor in self.factors[1:]:  # each turn takes axis 1 and puts the new one last
            basis = torch.tensordot(basis, factor.to(basis.dtype), ([1], [1]))
        return basis

    def design(self, mode: int) -> Tensor:
        """(cells of a slice, r): what a row of this mode's factor multiplies."""
        factors = [self.factors[mode], *self.factors[:mode], *self.factors[mode + 1 :]]
        core = None if self.core is None else self.core.movedim(mode, 0)
        return Factorisation(factors, core).sample_basis().flatten(1).T

    def padded(self, ranks: Sequence[int]) -> Factorisation:
        """The same values at higher ranks."""
        extra = [rank - factor.shape[1] for rank, factor in zip(ranks, self.factors, strict=True)]
        factors = [pad(each, (0, more)) for each, more in zip(self.factors, extra, strict=True)]
        margins = [margin for more in reversed(extra) for margin in (0, more)]
        return Factorisation(factors, None if self.core is None else pad(self.core, margins))

    def reconstruct(self) -> Tensor:
        if self.batch:
            return self.each(Factorisation.reconstruct)
        if self.core is not None:
            values = self.core
            for factor in self.factors:
                values = torch.tensordot(values, factor.to(values.dtype), ([0], [1]))
            return values
        # The longest mode comes last, so that nothing made on the way outgrows the result.
        longest = max(range(len(self.factors)), key=lambda mode: len(self.factors[mode]))
        rest = reduce(_outer, (each.T for k, each in enumerate(self.factors) if k != longest))
        dtype = torch.result_type(rest, self.factors[longest])
        values = torch.tensordot(self.factors[longest].to(dtype), rest.to(dtype), 1)
        return values.movedim(0, longest).contiguous()


def over_batch(function: Callable[..., Any], n_axes: int) -> Callable[..., Any]:
    """`function`, for tensors with so many more axes in front. All members draw alike."""
    for _ in range(n_axes):
        function = torch.vmap(function, randomness="same")
    return function


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return first[..., None] * second.reshape(len(second), *[1] * (first.ndim - 1), -1)


def along(core: Tensor, mode: int) -> Tensor:
    """The core as a matrix with a column for each component of one mode."""
    return core.movedim(mode, -1).reshape(-1, core.shape[mode])


def times(core: Tensor, mode: int, matrix: Tensor) -> Tensor:
    return (core.movedim(mode, -1) @ matrix.T).movedim(-1, mode)


@kernel
def lengths(matrix: Tensor) -> Tensor:
    """Of the columns, without overflow."""
    largest = matrix.abs().amax(0).clamp(min=torch.finfo(matrix.dtype).tiny)
    return largest * torch.linalg.vector_norm(matrix / largest, dim=0)


def _lengths(factors: Sequence[Tensor], mode: int, team: Team) -> Tensor:
    """Of a factor's columns, the first factor's over all members' rows."""
    own = lengths(factors[mode])
    return team.broadcast(own if mode or team.size == 1 else lengths(team.gather(own[None])))


def canonical_parafac(
    factors: Sequence[Tensor], constraints: Sequence[Constraint], team: Team = ALONE
) -> tuple[Tensor, list[Tensor]]:
    """Weights and factors: unit columns, peaks positive, largest first, if constraints allow.

    The first mode whose sign is free takes the sign that is left over.
    """
    factors, signs = list(factors), _signs(factors, constraints)
    sizes = [_lengths(factors, mode, team) for mode in range(len(factors))]
    taken = []
    for mode, (on, length) in enumerate(zip(constraints, sizes, strict=True)):
        if on.keeps_sum or on.known is not None:
            length = length.where(on.scalable(factors[mode]), 1)
        divisor = length + (length == 0)
        factors[mode] = factors[mode] / (divisor * signs[mode] if mode in signs else divisor)
        taken.append(length)
    weights, factors[1:] = (
        team.broadcast(reduce(torch.mul, taken)),
        map(team.broadcast, factors[1:]),
    )
    if any(constraint.known is not None for constraint in constraints):
        return weights, factors
    order = reduce(torch.mul, sizes).argsort(descending=True, stable=True)
    return weights.index_select(0, order), [each.index_select(1, order) for each in factors]


def _signs(factors: Sequence[Tensor], constraints: Sequence[Constraint]) -> dict[int, Tensor]:
    """For the modes that may change sign. Their product is one."""
    modes = [mode for mode, on in enumerate(constraints) if not on.nonnegative]
    flippable, signs = [constraints[mode].scalable(factors[mode]) for mode in modes], {}
    owed: Any = 1.0
    for k, mode in reversed(list(enumerate(modes))):
        if k:
            has_taker = reduce(torch.logical_or, flippable[:k])
            signs[mode] = peak_signs(factors[mode]).where(has_taker, owed).where(flippable[k], 1)
            owed = owed * signs[mode]
        elif signs:
            signs[mode] = owed.where(flippable[0], 1)
    return signs


def canonical_tucker(
    model: Factorisation, constraints: Sequence[Constraint], team: Team
) -> Factorisation:
    """The form of a higher-order SVD, in as far as the constraints allow. The core's is last."""
    factors, core, on_core = list(model.factors), model.core, constraints[-1]
    assert core is not None
    rotates = [each.is_free and on_core.is_free for each in constraints[:-1]]
    scalable = []
    for mode, factor in enumerate(factors):
        taker = Constraint(known=None if on_core.known is None else along(on_core.known, mode))
        scalable.append(constraints[mode].scalable(factor) & taker.scalable(factor))
        if rotates[mode] and mode:
            factors[mode], taken = map(team.broadcast, torch.linalg.qr(factor))
        elif rotates[mode]:
            factors[mode], taken = team.qr(factor)
        else:
            length = torch.where(scalable[mode], _lengths(factors, mode, team), 1)
            factors[mode], taken = factor / torch.where(length > 0, length, 1), length.diag()
        core = times(core, mode, taken)
    for mode, (factor, constraint) in enumerate(zip(factors, constraints, strict=False)):
        turn = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
        if rotates[mode]:
            turn = torch.linalg.svd(along(core, mode), full_matrices=False).Vh.T
        elif constraint.known is None and on_core.known is None:
            sizes = lengths(along(core, mode)) * _lengths(factors, mode, team)
            turn = turn[:, sizes.argsort(descending=True, stable=True)]
        turn = team.broadcast(turn)
        if not (constraint.nonnegative or on_core.nonnegative):
            highest = peaks(factor @ turn)[None]
            highest = team.broadcast(highest) if mode else team.gather(highest)
            turn = turn * torch.where(scalable[mode], peak_signs(highest), 1)
        factors[mode], core = factor @ turn, times(core, mode, turn.T)
    return Factorisation([factors[0], *map(team.broadcast, factors[1:])], team.broadcast(core))
