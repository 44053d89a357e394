"""What a factor matrix may be, and exact least-squares steps within that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.constraints.active_set import face_inverse, minimise_nonnegative
from mltorch._solvers.constraints.unimodal import unimodal_regression
from mltorch_kernels.cells import row_blocks
from mltorch_kernels.small import apply, inverse_factor, solve, unpack


class Face(NamedTuple):
    """The moves of a factor that keep its active constraints active."""

    free: Tensor  # (k, r) bool
    keeps_sum: bool = False
    ties: Tensor | None = None  # (k, r): entries of a column with the same number move together
    peaks: Tensor | None = None  # (r,), where those columns are highest

    def project(self, move: Tensor) -> Tensor:
        """Orthogonally, so this is its own adjoint. Maps (..., k, r)."""
        move = move * self.free
        if self.keeps_sum:
            mean = move.sum(-1, keepdim=True) / self.free.sum(1, keepdim=True).clamp(min=1)
            move = move - mean * self.free
        if self.ties is not None:
            ties = self.ties.expand_as(move)
            means = torch.zeros_like(move).scatter_reduce(
                -2, ties, move, "mean", include_self=False
            )
            move = means.gather(-2, ties)
        return move

    def orderings(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """For a non-negative factor, pairs of its entries' `places` whose first may not be lower.

        Place -1 is zero.
        """
        if self.ties is None or self.peaks is None:
            return places[self.free], torch.full_like(places[self.free], -1)
        ends = places[[0, -1]][self.free[[0, -1]]]
        rising = torch.arange(len(places) - 1, device=places.device)[:, None] < self.peaks
        can_close = (self.ties.diff(dim=0) != 0) & (self.free[1:] | self.free[:-1])
        higher, lower = places[1:].where(rising, places[:-1]), places[:-1].where(rising, places[1:])
        zeros = torch.full_like(ends, -1)
        return torch.cat((ends, higher[can_close])), torch.cat((zeros, lower[can_close]))


@dataclass(frozen=True, eq=False)
class Constraint:
    """On a (k, r) matrix. `unimodal` and `total` each need `nonnegative`, and exclude each other.

    Known entries may be negative, unless they are part of a column that must be made unimodal.
    """

    nonnegative: bool = False
    unimodal: bool = False  # each column has one peak
    total: float | None = None  # closure: what each row sums to
    known: Tensor | None = None  # (k, r), or (1, r) for all rows; NaN where it is to be fitted

    @property
    def is_free(self) -> bool:
        return not self.nonnegative and self.known is None

    @property
    def keeps_sum(self) -> bool:
        return self.total is not None

    @cached_property
    def _pins_scale(self) -> Tensor | None:
        return None if self.known is None else (self.known.abs() > 0).any(0)

    def scalable(self, values: Tensor) -> Tensor:
        """(r,) bool: the columns that any positive multiple of is allowed too."""
        columns = values.new_full(values.shape[1:], not self.keeps_sum, dtype=torch.bool)
        return columns if self._pins_scale is None else columns & ~self._pins_scale

    def scaled(self, factor: float) -> Constraint:
        return replace(
            self,
            total=None if self.total is None else self.total * factor,
            known=None if self.known is None else self.known * factor,
        )

    @cached_property
    def is_fixed(self) -> bool:
        return self.known is not None and not self.known.isnan().any()

    def relaxed(self) -> Constraint:
        """Only what treats all columns alike and leaves their scale free."""
        return Constraint(self.nonnegative)

    def of_rows(self, rows: slice | Tensor) -> Constraint:
        if self.known is None or len(self.known) == 1:
            return self
        return replace(self, known=self.known[rows])

    def group(self, values: Tensor) -> int:
        """For the active-set method."""
        return values.shape[1] * self.keeps_sum

    def movable(self, values: Tensor) -> Tensor:
        if self.known is None:
            return torch.ones_like(values, dtype=torch.bool)
        is_open = self.known.isnan()
        return is_open.expand_as(values) if len(is_open) == 1 else is_open

    def feasible(self, values: Tensor, weight: Tensor | None = None) -> Tensor:
        """Allowed values near `values`. `weight`, (k,), says how much each row matters."""
        if self.is_free:
            return values
        if self.unimodal:
            weight = values.new_ones(len(values)) if weight is None else weight
            columns = (self._peaked(a, weight, weight * each) for a, each in enumerate(values.T))
            return torch.stack(tuple(columns), 1)
        movable = self.movable(values)
        values = values.clamp(min=0) if self.nonnegative else values
        if self.total is not None:
            shares = values * movable
            shares = torch.where(shares.any(1, keepdim=True), shares, movable.to(values.dtype))
            taken = 0 if self.known is None else self.known.nansum(1, keepdim=True)
            values = (shares / shares.sum(1, keepdim=True) * (self.total - taken)).clamp(min=0)
        return values if self.known is None else torch.where(movable, values, self.known)

    def minimise(self, values: Tensor, gram: Tensor, descent: Tensor) -> Tensor:
        """Lower ``Σ_rows dᵀ gram d - 2 descentᵀ d`` by a move d from feasible `values`.

        It reaches the minimum, or under unimodality the minimum over each column in turn.
        `gram` is (k, r, r), or (1, r, r) if all rows have the same.
        """
        if self.is_free:
            return values + solve(inverse_factor(gram), descent)
        gram = gram.expand(len(values), -1, -1)
        if self.unimodal:
            return self._minimise_columns(values.clone(), gram, descent)
        movable = self.movable(values)
        if self.nonnegative:
            return minimise_nonnegative(values, gram, descent, movable, self.group(values))
        return values + solve(face_inverse(gram, movable, 0), descent)

    def minimise_jointly(self, values: Tensor, matrix: Tensor, descent: Tensor) -> Tensor:
        """`minimise` where one `matrix` couples all entries. Not for unimodality."""
        flat, slope, movable = (
            each.reshape(1, -1) for each in (values, descent, self.movable(values))
        )
        if self.nonnegative:
            flat = minimise_nonnegative(flat, matrix[None], slope, movable, self.group(values))
        else:
            flat = flat + solve(face_inverse(matrix[None], movable, 0), slope)
        return flat.view(values.shape)

    def solve_rows(self, packed_gram: Tensor, rhs: Tensor, guess: Tensor | None) -> Tensor:
        """The constrained solution of each row's normal equations, a block of rows at a time."""
        solved = torch.empty_like(rhs)
        for rows in row_blocks(len(rhs), rhs.shape[1] ** 2, rhs.device):
            gram, part = unpack(packed_gram[rows]), self.of_rows(rows)
            start = solve(inverse_factor(gram), rhs[rows]) if guess is None else guess[rows]
            start = part.feasible(start)
            solved[rows] = part.minimise(start, gram, rhs[rows] - apply(gram, start))
        return solved

    def row_inverses(self, packed_gram: Tensor, solved: Tensor) -> Tensor:
        """`Rows.inverse` at the solution of `solve_rows`."""
        (m, r), free = solved.shape, self.face(solved, solved).free
        inverse = solved.new_empty(m, r, r)
        for rows in row_blocks(m, r * r, solved.device):
            inverse[rows] = face_inverse(unpack(packed_gram[rows]), free[rows], self.group(solved))
        return inverse

    def face(self, values: Tensor, other: Tensor) -> Face:
        """The smallest face that holds both of these feasible matrices."""
        free = self.movable(values)
        if self.nonnegative:
            free = free & ((values > 0) | (other > 0))
        if not self.unimodal:
            return Face(free, self.keeps_sum)
        steps = (values.diff(dim=0) != 0) | (other.diff(dim=0) != 0)
        ties = torch.nn.functional.pad(steps.cumsum(0), (0, 0, 1, 0))
        held = torch.zeros_like(ties).scatter_add_(0, ties, (~free).long()).gather(0, ties)
        peaks = other.masked_fill(values < values.amax(0), -1).argmax(0)
        return Face(held == 0, ties=ties, peaks=peaks)

    def _minimise_columns(self, values: Tensor, gram: Tensor, descent: Tensor) -> Tensor:
        for a in range(values.shape[1]):
            weight, column = gram[:, a, a], values[:, a]
            better = self._peaked(a, weight, weight * column + descent[:, a])
            move = better - column
            pays = move @ (2 * descent[:, a] - weight * move) > 0  # rounding may misplace the peak
            descent = descent - gram[:, :, a] * move.where(pays, 0)[:, None]
            values[:, a] = better.where(pays, column)
        return values

    def _peaked(self, column: int, weight: Tensor, weighted: Tensor) -> Tensor:
        known = None if self.known is None else self.known[:, column]
        if known is not None and self._fixed_columns[column]:
            return known
        return unimodal_regression(weight, weighted, known)

    @cached_property
    def _fixed_columns(self) -> list[bool]:
        return [] if self.known is None else (~self.known.isnan().any(0)).tolist()
