"""A multiway model under correlated errors, where the rows of a factor may be tied together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mltorch._solvers.constraints.active_set import face_inverse
from mltorch._solvers.correlated_rows import CorrelatedRows, SummedCorrelatedRows, has_short_rows
from mltorch._solvers.multilinear.network import Parts
from mltorch._solvers.multilinear.problem import Columns, Multilinear
from mltorch._solvers.separable import diagonal_blocks
from mltorch.noise._precision import random_signs
from mltorch_kernels.interface import Sweep
from mltorch_kernels.iterative import Operator, conjugate_gradients

_LARGEST_DIRECT = 600
# Unknowns times cells, up to which the equations are formed: without bounds, and with.
_DIRECT_WORK, _BOUNDED_DIRECT_WORK = 200_000, 30_000_000
_FALL, _MOST_STEPS = 1e-4, 30  # of conjugate gradients; later sweeps make up the rest


@dataclass(frozen=True)
class Coupled(Multilinear):
    """`Columns.gram` holds the rows' coefficients, from which its products are made."""

    backend: CorrelatedRows | SummedCorrelatedRows

    @property
    def sweeps_after_steps(self) -> bool:
        """Where no rows are eliminated, a sweep does their job of following a bent valley."""
        return self.is_bounded or self.cells.n_rows == 1

    @property
    def is_written_out(self) -> bool:
        """Whether the one part is the basis itself, so that the back end has its matrices."""
        return len(self.constraints) == 1 and has_short_rows(self.cells)

    @property
    def has_cheap_hessian(self) -> bool:
        return self.is_written_out and math.prod(self.network.shapes[0]) <= _LARGEST_DIRECT

    def _columns(self, sweep: Sweep) -> Columns:
        return Columns(sweep.coefficients, self.by_mode(sweep.descent))

    def weigh(self, gram: Tensor, change: Tensor) -> Tensor:
        flat = change.flatten(-len(self.network.sizes))
        return self.backend.column_product(gram, flat).view(change.shape)

    def step(self, parts: Parts, part: int, gram: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        equations = Equations(self, parts, part, gram)
        return equations.minimise(slope), equations.stiffness

    def batch_size(self) -> int:
        """How many changes of the basis may be held at once."""
        m, rank = self.cells.n_rows, self.network.ranks[0]
        return max(1, self.backend.precision.batch_size * m // max(m, rank))


class Equations:
    """The normal equations of one part: block diagonal, formed in full, or only multiplied by."""

    def __init__(self, problem: Coupled, parts: Parts, part: int, coefficients: Tensor) -> None:
        self._problem, self._parts, self._part = problem, parts, part
        self._coefficients, self._values = coefficients, parts[part]
        self._constraint = problem.constraints[part]
        is_core, size = problem.network.is_core(part), self._values.numel()
        self._mode = None if is_core else problem.backend.order[part + 1]
        self._is_coupled = is_core or self._mode in problem.backend.precision.coupled
        work = _BOUNDED_DIRECT_WORK if is_core or self._constraint.nonnegative else _DIRECT_WORK
        is_cheap = size <= _LARGEST_DIRECT and size * problem.cells.n_cells <= work
        self._is_direct = self._is_coupled and (is_cheap or problem.has_cheap_hessian)

    def product(self, moves: Tensor) -> Tensor:
        """The matrix times a batch, (b, k, r)."""
        problem, network, at = self._problem, self._problem.network, (self._parts, self._part)
        changes = (network.tangent(*at, some) for some in moves.split(problem.batch_size()))
        return torch.cat(
            [network.pull(*at, problem.weigh(self._coefficients, each)) for each in changes]
        )

    def _identity(self, size: int) -> Tensor:
        return torch.eye(size, dtype=self._values.dtype, device=self._values.device)

    @cached_property
    def _matrix(self) -> Tensor:
        if self._problem.is_written_out:
            return self._problem.backend.column_matrix(self._coefficients)
        return self.product(
            self._identity(self._values.numel()).view(-1, *self._values.shape)
        ).flatten(1)

    def _probed(self, profile: Tensor) -> Tensor:
        """(k, r, r): the response of each row when each column in turn moves by `profile`."""
        units = self._identity(self._values.shape[1])[:, None]
        return self.product(units * profile[:, None]).transpose(0, 1)

    def _mean_block(self, root: Tensor) -> Tensor:
        """(r, r): the typical block, in coordinates where a column moves by `root` times."""
        signs = random_signs(root.shape[:1], root.dtype, root.device)
        profile = root * signs if root.ndim == 1 else root @ signs
        return torch.einsum("k,kab->ab", profile, self._probed(profile)) / len(root)

    @cached_property
    def _scales(self) -> Tensor:
        return self._problem.weights[self._part].rsqrt().nan_to_num(posinf=0)

    @cached_property
    def _blocks(self) -> Tensor:
        """Those on the diagonal. Unless the matrix is formed or has no others, an estimate."""
        if not self._is_coupled:
            return self._probed(torch.ones_like(self._scales))
        if self._is_direct:
            return diagonal_blocks(self._matrix, len(self._values))
        return self._problem.weights[self._part][:, None, None] * self._mean_block(self._scales)

    @cached_property
    def _typical(self) -> tuple[Tensor, Tensor]:
        """The matrix is about ``(S Sᵀ)⁻¹ ⊗ B``; this is S and B."""
        precision = self._problem.backend.precision
        root = None if self._mode is None else precision.typical_root(self._mode)
        root = self._scales if root is None else root
        return root, self._mean_block(root)

    @property
    def stiffness(self) -> Tensor:
        if self._is_direct or not self._is_coupled or self._constraint.nonnegative:
            return self._blocks.diagonal(dim1=1, dim2=2)
        root, block = self._typical
        variances = root.square() if root.ndim == 1 else root.square().sum(1)
        return (block.diagonal() / variances[:, None]).nan_to_num(0, 0, 0)

    def root(self, free: Tensor) -> tuple[Operator, Operator]:
        """``R`` and ``Rᵀ`` on (..., k, r), with ``R Rᵀ`` near the `free` entries' inverse."""
        free = free & (self._scales > 0)[:, None]
        if not self._is_coupled:
            inverse = face_inverse(self._blocks, free, 0)
            return (
                lambda y: torch.einsum("kab,...ka->...kb", inverse, y),
                lambda g: torch.einsum("kab,...kb->...ka", inverse, g),
            )
        if self._is_direct:
            whole = face_inverse(self._matrix[None], free.reshape(1, -1), 0)[0]
            return (
                lambda y: (y.flatten(-2) @ whole).view(y.shape),
                lambda g: (g.flatten(-2) @ whole.T).view(g.shape),
            )
        rows, block = self._typical
        columns = face_inverse(block[None], free.any(0, keepdim=True), 0)[0]
        if rows.ndim == 1:
            scale = rows[:, None] * free
            return (lambda y: y @ columns * scale), (lambda g: (g * scale) @ columns.T)
        return (
            lambda y: (y.mT @ rows.T).mT @ columns * free,
            lambda g: ((g * free).mT @ rows).mT @ columns.T,
        )

    def minimise(self, slope: Tensor) -> Tensor:
        """A better value of the part: the best, unless that would take too long."""
        values, constraint = self._values, self._constraint
        if not self._is_coupled:
            return constraint.minimise(values, self._blocks, slope)
        if not constraint.nonnegative:
            root, root_t = self.root(constraint.movable(values))
            if self._is_direct:
                return values + root(root_t(slope))
            solved = conjugate_gradients(
                self.product, lambda g: root(root_t(g)), slope[None], _FALL, _MOST_STEPS
            )
            return values + solved[0][0]
        if self._is_direct and not constraint.unimodal:
            return constraint.minimise_jointly(values, self._matrix, slope)
        # Step as if the rows were independent, and stiffer until that pays.
        for power in range(30):
            better = constraint.minimise(values, self._blocks * 2**power, slope)
            move = better - values
            if (move * (1.5 * slope - self.product(move[None])[0])).sum() >= 0:
                return better
        return values
