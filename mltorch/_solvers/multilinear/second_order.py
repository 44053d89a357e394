"""A multiway problem in the form that variable projection takes.

The parameters are the parts' rows, stacked and padded with zeros to one width. Under constraints
the curvature is that of the face which the point and its ALS step span.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._solvers.bilinear import even_blocks
from mltorch._solvers.constraints.constraint import Face
from mltorch._solvers.multilinear.network import Parts, replaced
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.separable import (
    LARGEST_HESSIAN,
    ROUNDING_SLACK,
    Bounds,
    Gauge,
    Point,
    diagonal_blocks,
)
from mltorch_kernels.interface import Basis, Rows
from mltorch_kernels.iterative import Operator
from mltorch_kernels.reference import factored_blocks


class Local(NamedTuple):
    """What the solver needs of one part at a point."""

    blocks: Tensor
    face: Face | None
    root: tuple[Operator, Operator] | None = None  # a change of coordinates, and its adjoint


class Detail(NamedTuple):
    state: State
    basis: Basis
    rows: Rows
    descent: Tensor  # `Columns.descent`
    by_part: list[Local]


class SecondOrder:
    """See `Curved`."""

    def __init__(self, problem: Multilinear) -> None:
        self._problem, self._network = problem, problem.network
        self._width = max(self._network.ranks)

    def point(self, state: State) -> Point:
        parts, (gram, descent) = state.parts, self._problem.take_columns(state)
        slopes = [self._network.pull(parts, part, descent) for part in range(len(parts))]
        by_part = [self._local(parts, part, gram, slope) for part, slope in enumerate(slopes)]
        blocks = [
            each.blocks.expand(k, -1, -1) for each, k in zip(by_part, self._heights, strict=True)
        ]
        basis = self._problem.basis(parts)
        return Point(
            self.stack(parts),
            state.coefficients,
            state.chi2,
            state.resolution,
            self.stack(slopes),
            self._stack_blocks(blocks),
            Detail(state, basis, self._rows(basis, state.coefficients), descent, by_part),
        )

    def _local(self, parts: Parts, part: int, gram: Tensor, slope: Tensor) -> Local:
        blocks, constraint = (
            self._network.blocks(parts, part, gram),
            self._problem.constraints[part],
        )
        if constraint.is_free:
            return Local(blocks, None)
        face = constraint.face(parts[part], self._problem.improve(parts, part, gram, blocks, slope))
        return Local(blocks * (face.free[:, :, None] & face.free[:, None]), face)

    def _rows(self, basis: Basis, coefficients: Tensor) -> Rows:
        """Free rows are factored again in each pass, which is quicker than reading them."""
        return (
            Rows(coefficients)
            if self._problem.rows.is_free
            else self.solved_rows(basis, coefficients)
        )

    def solved_rows(self, basis: Basis, coefficients: Tensor) -> Rows:
        problem = self._problem
        if problem.rows.is_fixed:
            return Rows(coefficients, torch.zeros_like(coefficients).diag_embed())
        packed = problem.backend.row_equations(problem.cells, basis)[0]
        return Rows(coefficients, problem.rows.row_inverses(packed, coefficients))

    def move(self, point: Point, move: Tensor) -> Point:
        problem, parts = self._problem, self._split(point.parameters + move)
        state = problem.evaluate(problem.feasible(parts), point.detail.state)
        if problem.sweeps_after_steps:
            state = problem.evaluate(problem.relax(state).parts, state)
        # The shape of a point that will be turned down is not needed.
        if not state.chi2 < point.chi2 + ROUNDING_SLACK * point.resolution:
            return point._replace(chi2=state.chi2)
        return self.point(state)

    def gauge(self, point: Point) -> Gauge:
        return Gauge(*(partial(self._restrict, point.detail, each) for each in (False, True)))

    def bounds(self, point: Point) -> Bounds | None:
        stacked = point.parameters
        places = self._split(torch.arange(stacked.numel(), device=stacked.device).view_as(stacked))
        together = zip(self._problem.constraints, point.detail.by_part, places, strict=True)
        pairs = [local.face.orderings(own) for on, local, own in together if on.nonnegative]
        if not pairs:
            return None
        raised, lowered = map(torch.cat, zip(*pairs, strict=True))
        slack = Bounds(raised, lowered, stacked.new_zeros(())).left_after(stacked)
        return Bounds(raised, lowered, slack.clamp(min=0))

    def _restrict(self, detail: Detail, adjoint: bool, stacked: Tensor) -> Tensor:
        moves = self._split(stacked)
        for part, (_, face, root) in enumerate(detail.by_part):
            maps: list[Operator] = [] if root is None else [root[adjoint]]
            maps += [] if face is None else [face.project]
            values = detail.state.parts[part]
            maps.append(partial(self._problem.scales.remove, part, values, adjoint=adjoint))
            for each in reversed(maps) if adjoint else maps:
                moves[part] = each(moves[part])
        return self.stack(moves)

    def reduced_gram(self, point: Point) -> Tensor:
        """An upper bound will do: a slice has too many cells for the rows to follow it far."""
        return point.gram

    def even_metric(self, blocks: Tensor) -> Tensor:
        by_part = zip(blocks.split(self._heights), self._problem.weights, strict=True)
        return torch.cat([even_blocks(each, weight) for each, weight in by_part]).nan_to_num_(0)

    def tangent(self, point: Point, direction: Tensor) -> Tensor:
        """The change of the basis, (n, r)."""
        parts, moves = point.detail.state.parts, self._split(direction)
        change = self._network.tangent(parts, 0, moves[0]).contiguous()
        for part in range(1, len(parts)):
            change = change + self._network.tangent(parts, part, moves[part])
        return change.flatten(1).T

    def pulls(self, point: Point, per_column: Tensor) -> list[Tensor]:
        """The adjoint of `tangent`, by part."""
        parts, slope = point.detail.state.parts, self._problem.by_mode(per_column)
        return [self._network.pull(parts, part, slope) for part in range(len(parts))]

    def curvature(self, point: Point, direction: Tensor, exact: bool) -> Tensor:
        problem, network = self._problem, self._network
        state, basis, rows, descent, _ = point.detail
        parts, moves = state.parts, self._split(direction)
        bent = problem.backend.curvature(
            problem.cells, basis, rows, self.tangent(point, direction), exact
        )
        products = self.pulls(point, bent)
        for pair in combinations(range(len(parts)), 2) if exact else ():
            for part, other in (pair, pair[::-1]):
                moved = replaced(parts, other, moves[other])
                products[part] = products[part] - network.pull(moved, part, descent)
        return self.stack(products)

    def hessian(self, point: Point, exact: bool) -> Tensor:
        problem, network = self._problem, self._network
        state, basis, rows, descent, _ = point.detail
        parts, (n, rank) = state.parts, basis.vectors.shape
        spans, size = self._spans, self._spans[-1].stop
        matrix, gram = descent.new_zeros(size, size), descent.new_zeros(rank * rank, n)
        per_cell = max(1, rank * size // n)
        for w, x, coefficients, inverse in factored_blocks(problem.cells, basis, rows, per_cell):
            gram.addmm_((coefficients[:, :, None] * coefficients[:, None]).flatten(1).T, w)
            # The Schur complement: each row takes away the square of its whitened coupling.
            pull = basis.residual(x, coefficients).mul_(w) if exact else None
            each = [network.coupling(parts, k, w, coefficients, pull) for k in range(len(parts))]
            whitened = (inverse @ torch.cat(each, 2)).flatten(0, 1)
            matrix.addmm_(whitened.T, whitened, alpha=-1)

        matrix, gram = problem.cells.team.sums(matrix, gram)
        gram = gram.view(rank, rank, *network.sizes)
        for part, span in enumerate(spans):
            if network.is_core(part):
                matrix[span, span] += network.cross(parts, part, part, gram)
            else:
                blocks = network.blocks(parts, part, gram)
                diagonal_blocks(matrix[span, span], len(parts[part])).add_(blocks)
        for first, second in combinations(range(len(parts)), 2):
            block = network.cross(parts, first, second, gram)
            matrix[spans[first], spans[second]] += block
            matrix[spans[second], spans[first]] += block.T
        return self._finished(matrix, point.detail, exact)

    @cached_property
    def _spans(self) -> list[slice]:
        ends = accumulate(map(math.prod, self._network.shapes), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    def _finished(self, matrix: Tensor, detail: Detail, exact: bool) -> Tensor:
        """With what the network's own curvature adds, and padded like the parameters."""
        parts, spans = detail.state.parts, self._spans
        for first, second in combinations(range(len(parts)), 2) if exact else ():
            block = self._network.bend(parts, first, second, detail.descent)
            matrix[spans[first], spans[second]] -= block
            matrix[spans[second], spans[first]] -= block.T
        size = sum(self._heights) * self._width
        if size == len(matrix):
            return matrix
        used = self.stack([matrix.new_ones(shape) for shape in self._network.shapes])
        places = used.flatten().nonzero()
        return matrix.new_zeros(size, size).index_put_((places, places.T), matrix)

    @cached_property
    def hessian_cost(self) -> float:
        cells, rank = self._problem.cells, self._network.ranks[0]
        m, n = cells.n_rows, cells.shape[1]
        size = sum(self._heights) * self._width
        if size > LARGEST_HESSIAN:
            return math.inf
        # In multiply-adds of a large matrix product, with each call's fixed cost.
        building = m * rank * size * (size + 200) + m * n * (300 + 20 * rank * rank)
        return (1e8 + building + size**3) / (1e8 + m * n * (100 + 4 * rank * rank))

    @cached_property
    def _heights(self) -> list[int]:
        return [height for height, _ in self._network.shapes]

    def stack(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([self._widened(each, 1) for each in parts], -2)

    def _stack_blocks(self, blocks: Sequence[Tensor]) -> Tensor:
        return torch.cat([self._widened(each, 2) for each in blocks])

    def _widened(self, tensor: Tensor, n_axes: int) -> Tensor:
        extra = self._width - tensor.shape[-1]
        return pad(tensor, (0, extra) * n_axes) if extra else tensor

    def _split(self, stacked: Tensor) -> list[Tensor]:
        pieces = zip(stacked.split(self._heights, -2), self._network.shapes, strict=True)
        return [piece[..., :rank] for piece, (_, rank) in pieces]
