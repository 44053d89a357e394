"""A multiway model under independent errors: its chi², and one sweep of weighted ALS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.multilinear.network import Network, Parts
from mltorch._solvers.multilinear.scales import Scales
from mltorch._solvers.separable import chi2_and_resolution
from mltorch_kernels.cells import Cells
from mltorch_kernels.host import read
from mltorch_kernels.interface import Basis, Passes, Sweep

LARGEST_DIRECT_CORE = 400
_EXACT = 0.01


class Columns(NamedTuple):
    """chi² as a quadratic in the basis, with the rows held still."""

    gram: Tensor  # (r, r, *sizes), or (r, r) if all columns share it
    descent: Tensor  # (r, *sizes)


@dataclass(eq=False)
class State:
    """The parts, with the best rows for them."""

    parts: list[Tensor]
    coefficients: Tensor  # (m, r)
    chi2: float
    resolution: float  # the rounding error of chi²
    columns: Columns | None  # until they are taken

    def negligible(self, tol: float) -> float:
        return tol * self.chi2 + self.resolution


class Relaxed(NamedTuple):
    """The end of an ALS sweep."""

    parts: list[Tensor]  # not normalised
    stiffness: list[Tensor]  # the diagonal of each part's normal equations


@dataclass(frozen=True)
class Multilinear:
    """One pass over the data solves the rows and sums them out. All parts step on what is left."""

    cells: Cells
    backend: Passes
    network: Network
    rows: Constraint  # not unimodal
    constraints: Sequence[Constraint]  # of each part
    weights: Sequence[Tensor]  # of each row of each part, typical; zero if it is never observed
    n_observed: int

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.network, self.rows, self.constraints, self.weights)

    @property
    def is_bounded(self) -> bool:
        return any(constraint.nonnegative for constraint in self.constraints)

    @property
    def sweeps_after_steps(self) -> bool:
        """A second-order step may have crossed bounds, which a sweep makes up for."""
        return self.is_bounded

    @property
    def has_cheap_hessian(self) -> bool:
        """Whether a second-order step costs little more than a sweep."""
        return False

    def basis(self, parts: Parts) -> Basis:
        return Basis(self.network.vectors(parts).flatten(1).T)

    def feasible(self, parts: Parts) -> list[Tensor]:
        together = zip(self.constraints, parts, self.weights, strict=True)
        return [constraint.feasible(values, weight) for constraint, values, weight in together]

    def evaluate(self, parts: Parts, near: State | None = None) -> State:
        """At feasible `parts`, once normalised."""
        state = self.attempt(parts, near)
        state.chi2, state.resolution = read((state.chi2, state.resolution))
        return state

    def attempt(self, parts: Parts, near: State | None = None) -> State:
        """`evaluate`, with chi² and its resolution not yet read from the device."""
        parts = list(map(self.cells.team.leaders, self.scales.normalise(parts)))
        basis, given = self.basis(parts), None
        if self.rows.is_fixed:
            given = self.rows.known
        elif not self.rows.is_free:
            guess = None if near is None else near.coefficients
            given = self.rows.solve_rows(*self.backend.row_equations(self.cells, basis), guess)
        return self._state(parts, self.backend.sweep(self.cells, basis, given))

    def take_columns(self, state: State) -> Columns:
        """A state gives these up, because they can be as large as the data."""
        columns, state.columns = state.columns, None
        if columns is None:
            basis = self.basis(state.parts)
            columns = self._columns(self.backend.sweep(self.cells, basis, state.coefficients))
        return columns

    def _state(self, parts: list[Tensor], sweep: Sweep) -> State:
        chi2, resolution = chi2_and_resolution(sweep, self.n_observed)
        return State(parts, sweep.coefficients, chi2, resolution, self._columns(sweep))

    def _columns(self, sweep: Sweep) -> Columns:
        gram = sweep.gram[0]
        if sweep.gram.stride(0):
            gram = sweep.gram.permute(1, 2, 0).contiguous().unflatten(2, self.network.sizes)
        return Columns(gram, self.by_mode(sweep.descent))

    def fits_exactly(self, state: State) -> bool:
        """As far as normal equations can tell when spare components make them singular."""
        basis, sums = self.basis(state.parts), []
        for rows, w, x in self.cells.blocks():
            squares = torch.stack((basis.residual(x, state.coefficients[rows]), x)).square_()
            sums.append(torch.stack(((squares * w).sum((1, 2)), (squares * (w > 0)).sum((1, 2)))))
        misfit, size = self.cells.team.sum(torch.stack(sums).sum(0)).T  # weighted and not
        return bool((misfit <= _EXACT * torch.finfo(size.dtype).eps * size).all())

    def by_mode(self, per_column: Tensor) -> Tensor:
        """From the kernels' (n, r) to the network's (r, *sizes)."""
        return per_column.mT.contiguous().unflatten(-1, self.network.sizes)

    def relax(self, state: State) -> Relaxed:
        """Give each part in turn its weighted, constrained least-squares value."""
        network, parts, stiffness = self.network, list(state.parts), []
        gram, descent = self.take_columns(state)
        for part, values in enumerate(state.parts):
            parts[part], diagonal = self.step(parts, part, gram, network.pull(parts, part, descent))
            stiffness.append(diagonal.expand_as(values))
            if part + 1 < len(parts):
                descent = descent - self.weigh(
                    gram, network.tangent(parts, part, parts[part] - values)
                )
        return Relaxed(parts, stiffness)

    def weigh(self, gram: Tensor, change: Tensor) -> Tensor:
        return self.network.weigh(gram, change)

    def step(self, parts: Parts, part: int, gram: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The best value of one part, and the diagonal of its normal equations."""
        blocks = self.network.blocks(parts, part, gram)
        return self.improve(parts, part, gram, blocks, slope), blocks.diagonal(dim1=1, dim2=2)

    def improve(
        self, parts: Parts, part: int, gram: Tensor, blocks: Tensor, slope: Tensor
    ) -> Tensor:
        network, values, constraint = self.network, parts[part], self.constraints[part]
        if not network.is_core(part):
            return constraint.minimise(values, blocks, slope)
        if values.numel() <= LARGEST_DIRECT_CORE:
            return constraint.minimise_jointly(
                values, network.cross(parts, part, part, gram), slope
            )
        # Step as if the core's rows were independent, then go only as far as pays. That is exact
        # for orthonormal factors and equal weights.
        move = constraint.minimise(values, blocks, slope) - values
        change = network.tangent(parts, part, move)
        length = (move * slope).sum() / (change * network.weigh(gram, change)).sum()
        longest = 1.0 if constraint.nonnegative else math.inf
        return constraint.feasible(
            torch.addcmul(values, move, length.nan_to_num(0, 0, 0).clamp(0, longest))
        )
