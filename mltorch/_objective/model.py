"""What the engine needs to know of a model.

One mode of the data is the rows. Row i is fitted by ``V c_i``, and its coefficients c_i are always
solved for exactly, which is variable projection (Golub and Pereyra 1973). The basis V is a function
of the model's other factors, linear in each. The parameters are those factors' rows, stacked and
padded with zeros to one width: (members, N, R).

A move of a factor, or a change of the basis, may have one more axis at the end for several
directions.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._constraints.constraint import Constraint
from mltorch_kernels.cells import Cells
from mltorch_kernels.coordinates import Gauge, even_blocks, unit_columns
from mltorch_kernels.dispatch import compiled_forms
from mltorch_kernels.host import Array, Numbers, as_array, from_array, numbers, take
from mltorch_kernels.interface import Backend, Basis, Exact, Rows

Factors = Sequence[Tensor]


class Freedom(NamedTuple):
    """What can be done to a factor, and undone elsewhere, without changing a fitted value."""

    scales: Array  # (r,) bool: the columns that may be rescaled
    rotates: bool  # whether they may be mixed


class Model:
    """A subclass gives the basis, its derivatives, and the gauge."""

    is_khatri_rao = False  # whether the basis is the Khatri-Rao product of the factors
    is_matrix = False  # whether the one factor is the basis itself
    n_pinned = 0  # see `Basis`
    pins_ones = True  # whether a pinned vector can only be an offset's ones

    def __init__(
        self,
        shapes: Sequence[tuple[int, int]],
        n_coefficients: int,
        rows: Constraint,
        constraints: Sequence[Constraint],
        weights: Tensor,
    ) -> None:
        """`weights`, (members or 1, N), are typical of each row of each factor, and zero for one
        that is never observed. They make the solvers blind to each slice's units.
        """
        self.shapes, self.n_coefficients, self.weights = shapes, n_coefficients, weights
        self.rows, self.constraints = rows, constraints
        self.heights, self.width = [k for k, _ in shapes], max(r for _, r in shapes)
        self.starts = np.array([0, *accumulate(self.heights)])
        self.n_parameters = sum(self.heights) * self.width
        self.is_bounded = any(each.nonnegative for each in constraints)
        self.is_free = all(each.is_free for each in (rows, *constraints))

    def basis(self, parameters: Tensor) -> Basis:
        raise NotImplementedError

    def jvp(self, factors: Factors, k: int, move: Tensor) -> Tensor:
        """The change of the basis, (members, n, r), when factor k moves."""
        raise NotImplementedError

    def vjp(self, factors: Factors, k: int, per_column: Tensor) -> Tensor:
        """The adjoint of `jvp`."""
        raise NotImplementedError

    def row_jvp(self, factors: Factors, k: int, move: Tensor, row: Tensor) -> Tensor:
        """The change of the fit of one row, whose coefficients are `row`: (members, ..., n)."""
        return torch.einsum("xna...,xa->x...n", self.jvp(factors, k, move), row)

    def row_vjp(self, factors: Factors, k: int, per_cell: Tensor, row: Tensor) -> Tensor:
        """The adjoint of `row_jvp`."""
        return self.vjp(factors, k, torch.einsum("x...n,xa->xna...", per_cell, row).contiguous())

    def blocks(self, factors: Factors, k: int, gram: Tensor) -> Tensor:
        """The diagonal blocks of ``Jᵀ gram J`` for factor k: one a row, or one that all share."""
        raise NotImplementedError

    def normal_matrix(self, factors: Factors, first: int, second: int, gram: Tensor) -> Tensor:
        """``Jᵀ gram J`` between all entries of two factors, or of a core and itself."""
        raise NotImplementedError

    def second_derivative(self, factors: Factors, first: int, second: int, rhs: Tensor) -> Tensor:
        """Of ``rhs · V`` between two different factors, shaped like `normal_matrix`."""
        raise NotImplementedError

    def hessian(
        self,
        backend: Backend,
        cells: Cells,
        factors: Factors,
        basis: Basis,
        rows: Rows,
        exact: Exact,
    ) -> Tensor:
        """``Jᵀ H J`` for the H of `Backend.hessian`, over the factors' entries without padding."""
        raise NotImplementedError

    def hessian_cost(self, m: int, n: int) -> float:
        """How many Hessian-vector products take as long as forming and factoring the matrix."""
        raise NotImplementedError

    @cached_property
    def freedoms(self) -> list[Freedom]:
        """By default, each factor hands the scales of its columns to the rows."""
        return [self.freedom(k, self.rows, False) for k in range(len(self.shapes))]

    @property
    def rotates(self) -> bool:
        """Whether it is a matrix whose columns `normalise` may mix."""
        return False

    def normalise(self, parameters: Tensor, gram: Tensor | None = None) -> Tensor:
        """The same model with columns of unit weighted length, orthogonal if they may rotate.

        That is continuous in the parameters, unless the columns' `gram` near them is given, which
        a model may use to condition its equations.
        """
        return unit_columns(parameters, self.weights, self.starts, self.scalable)

    @cached_property
    def scalable(self) -> Array:
        return np.array([each.scales for each in self.freedoms])

    def carry(self, parameters: Tensor, in_rows: Tensor, in_parameters: Tensor) -> list[Tensor]:
        """Gradients in the coefficients and the parameters, as they are after `normalise`."""
        pairs = zip(self.split(parameters), self.split(self.normalise(parameters)), strict=True)
        ratios = [(old.norm(dim=1) / new.norm(dim=1)).nan_to_num(1)[:, None] for old, new in pairs]
        scaled = list(map(torch.mul, self.split(in_parameters), ratios))
        return [in_rows / math.prod(ratios), self.stack(scaled)]

    def is_core(self, k: int) -> bool:
        """Whether even independent errors couple this factor's rows."""
        return False

    def may_be_idle(self, parameters: Tensor, diagonal: Tensor) -> Numbers:
        """A quick look for `idle` components, from the diagonal of the normal equations."""
        sizes = numbers(diagonal) * abs(numbers(parameters))
        return (sizes.sum(1) == 0).any(1)

    def idle(self, factors: Factors, has_coefficients: Tensor) -> list[Tensor]:
        """For each set of components, the rows' first, those that add nothing to the fit."""
        used = torch.stack([has_coefficients, *(factor.any(1) for factor in factors)])
        return [~used.all(0)]

    def restarted(
        self, factors: Factors, idle: list[Tensor], cell: Sequence[Tensor]
    ) -> list[Tensor]:
        """With one idle component of each member moved onto a `cell`, given by its indices."""
        chosen = first_set(idle[0])
        return [
            unit_rows(factor, index).where((chosen & on.scalable(factor))[:, None], factor)
            for factor, index, on in zip(factors, cell, self.constraints, strict=True)
        ]

    def take(self, members: Array) -> Self:
        if self.weights.shape[0] == 1:
            return self
        taken = copy.copy(self)
        taken.weights = take(self.weights, members)
        return taken

    def relaxed(self) -> Self:
        """With only the constraints that treat all components alike and leave their scale free."""
        model = copy.copy(self)
        for name in [
            name
            for name in vars(self)
            if isinstance(getattr(type(self), name, None), cached_property)
        ]:
            delattr(model, name)
        on_factors = [each.relaxed() for each in self.constraints]
        Model.__init__(
            model, self.shapes, self.n_coefficients, self.rows.relaxed(), on_factors, self.weights
        )
        return model

    def split(self, stacked: Tensor) -> list[Tensor]:
        if len(self.shapes) == 1:
            return [stacked]
        if compiled_forms() is not None:  # NumPy's views cost less, and go straight into kernels
            whole = as_array(stacked)
            spans = zip(pairwise(self.starts.tolist()), self.shapes, strict=True)
            return [from_array(whole[:, start:stop, :r]) for (start, stop), (_, r) in spans]
        pieces = zip(stacked.split(self.heights, 1), self.shapes, strict=True)
        return [each if r == self.width else each[:, :, :r] for each, (_, r) in pieces]

    def stack(self, factors: Factors, n_padded: int = 1) -> Tensor:
        """`n_padded` axes after the rows are widened: two, for blocks."""
        if len(factors) == 1:
            return factors[0]
        widened = [
            pad(each, (0, 0) * (each.ndim - 2 - n_padded) + (0, self.width - r) * n_padded)
            if r < self.width
            else each
            for each, (_, r) in zip(factors, self.shapes, strict=True)
        ]
        return torch.cat(widened, 1)

    def factor_weights(self) -> Sequence[Tensor]:
        return [self.weights] if len(self.shapes) == 1 else self.weights.split(self.heights, 1)

    def feasible(self, parameters: Tensor) -> Tensor:
        if all(each.is_free for each in self.constraints):
            return parameters
        if all(each.is_box for each in self.constraints):
            return parameters.clamp(*self.box)
        together = zip(self.constraints, self.split(parameters), self.factor_weights(), strict=True)
        return self.stack([on.feasible(values, weight) for on, values, weight in together])

    @cached_property
    def box(self) -> tuple[Tensor, Tensor]:
        """Each parameter's lower and upper bound, (1, N, R). They are equal if it is known."""
        ends: tuple[list[Tensor], list[Tensor]] = [], []
        for on, shape in zip(self.constraints, self.shapes, strict=True):
            for side, bound in zip(
                ends, (0 if on.nonnegative else -math.inf, math.inf), strict=True
            ):
                full = self.weights.new_full((1, *shape), bound)
                side.append(full if on.known is None else full.where(on.known.isnan(), on.known))
        return self.stack(ends[0]), self.stack(ends[1])

    @cached_property
    def movable(self) -> Tensor | None:
        if all(each.known is None for each in self.constraints):
            return None
        return self.box[0] < self.box[1]

    @cached_property
    def inequalities(self) -> tuple[Tensor, Tensor]:
        """Pairs of flat places, whose difference keeps its sign. -1 stands for a zero.

        The bounds at zero come first, and then each unimodal factor's neighbours.
        """
        lower, upper = self.box
        places = torch.arange(lower.numel(), device=lower.device).view(lower.shape)
        is_bound, neighbours = (lower == 0) & (upper > 0), []
        for on, own, bound in zip(
            self.constraints, *map(self.split, (places, is_bound)), strict=True
        ):
            if on.unimodal:
                bound[:, 1:-1] = False
                neighbours.append((own[:, 1:].flatten(), own[:, :-1].flatten()))
        pairs = [(places[is_bound], torch.full_like(places[is_bound], -1)), *neighbours]
        first, second = map(torch.cat, zip(*pairs, strict=True))
        return first, second

    def gauge(self, parameters: Tensor) -> Gauge:
        along = self.normalise(parameters)
        if len(self.shapes) > 1:  # each factor's columns are vectors of their own
            along = (along[:, :, None] * self._membership).flatten(2)
        return Gauge(along, along * self.weights[..., None], self._gauge_mask)

    @cached_property
    def _membership(self) -> Tensor:
        """(N, factors, 1)."""
        return self.weights.new_tensor(np.eye(len(self.shapes)).repeat(self.heights, 0)[..., None])

    @cached_property
    def _gauge_mask(self) -> Array:
        mask = np.zeros((len(self.shapes), self.width, self.width), bool)
        for own, (scales, rotates) in zip(mask, self.freedoms, strict=True):
            own[: len(scales), : len(scales)] = True if rotates else np.diag(scales)
        return mask.reshape(-1, self.width)

    def even_blocks(self, blocks: Tensor, inverse: Tensor | None = None) -> Tensor:
        """What `blocks` would be if every cell had been observed with a typical error."""
        return even_blocks(blocks, self.weights, self.starts, inverse)

    def freedom(self, k: int, taker: Constraint, mixes: bool) -> Freedom:
        """Of factor k, which hands its scale to a matrix under `taker`."""
        on, width = self.constraints[k], self.shapes[k][1]
        if on.known is None and taker.known is None:
            scales = np.full(width, not (on.keeps_sum or taker.keeps_sum))
        else:
            like = self.weights.new_empty(0, width)
            scales = np.array((on.scalable(like) & taker.scalable(like)).tolist())
        rotates = mixes and on.is_free and taker.is_free
        return Freedom(
            scales, rotates and int((numbers(self.factor_weights()[k]) != 0).sum(1).min()) >= width
        )


def first_set(mask: Tensor) -> Tensor:
    """Only the first true entry of each row."""
    return mask & (mask.cumsum(-1) == 1)


def unit_rows(factor: Tensor, index: Tensor) -> Tensor:
    """(members, k, 1), with a one at each member's `index`."""
    return factor.new_zeros(*factor.shape[:2], 1).scatter_(1, index[:, None, None], 1.0)
