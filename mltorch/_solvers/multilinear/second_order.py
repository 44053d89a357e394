"""A multiway problem in the form that variable projection takes.

The parameters are the parts' rows, stacked and padded with zeros to one width. Under constraints
the curvature is that of the face which the point and its ALS step span.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate, combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mltorch._solvers.bilinear import even_blocks
from mltorch._solvers.constraints.constraint import Face
from mltorch._solvers.multilinear.network import replaced
from mltorch._solvers.multilinear.problem import Multilinear, State
from mltorch._solvers.separable import LARGEST_HESSIAN, Bounds, Gauge, Point, diagonal_blocks
from mltorch_kernels.interface import Basis, Rows
from mltorch_kernels.reference import factored_blocks


class Detail(NamedTuple):
    state: State
    basis: Basis
    rows: Rows
    descent: Tensor  # `Columns.descent`
    faces: list[Face | None]


class SecondOrder:
    """See `Curved`."""

    def __init__(self, problem: Multilinear) -> None:
        self._problem, self._network = problem, problem.network
        self._width = max(self._network.ranks)

    def point(self, state: State) -> Point:
        problem, network, parts = self._problem, self._network, state.parts
        columns = problem.take_columns(state)
        grams, slopes, faces = [], [], list[Face | None]()
        for part, (values, constraint) in enumerate(zip(parts, problem.constraints, strict=True)):
            blocks = network.blocks(parts, part, columns.gram)
            slope, face = network.pull(parts, part, columns.descent), None
            if not constraint.is_free:
                stepped = problem.improve(parts, part, columns.gram, blocks, slope)
                face = constraint.face(values, stepped)
                blocks = blocks * (face.free[:, :, None] & face.free[:, None])
            grams.append(blocks.expand(len(values), -1, -1))
            slopes.append(slope)
            faces.append(face)
        basis, rows = problem.basis(parts), Rows(state.coefficients)
        if not problem.rows.is_free:
            packed = problem.backend.row_equations(problem.cells, basis)[0]
            rows = Rows(state.coefficients, problem.rows.row_inverses(packed, state.coefficients))
        return Point(
            self._stack(parts),
            state.coefficients,
            state.chi2,
            state.resolution,
            self._stack(slopes),
            self._stack_blocks(grams),
            Detail(state, basis, rows, columns.descent, faces),
        )

    def move(self, point: Point, move: Tensor) -> Point:
        problem, parts = self._problem, self._split(point.parameters + move)
        state = problem.evaluate(problem.feasible(parts), point.detail.state)
        if problem.is_bounded:  # the step may have crossed bounds, which a sweep makes up for
            state = problem.evaluate(problem.relax(state).parts, state)
        if not state.chi2 < point.chi2:  # it will be turned down, so its shape is not needed
            return point._replace(chi2=state.chi2)
        return self.point(state)

    def gauge(self, point: Point) -> Gauge:
        return Gauge(*(partial(self._restrict, point.detail, each) for each in (False, True)))

    def bounds(self, point: Point) -> Bounds | None:
        stacked = point.parameters
        places = self._split(torch.arange(stacked.numel(), device=stacked.device).view_as(stacked))
        together = zip(self._problem.constraints, point.detail.faces, places, strict=True)
        pairs = [face.orderings(own) for on, face, own in together if on.nonnegative]
        if not pairs:
            return None
        raised, lowered = map(torch.cat, zip(*pairs, strict=True))
        slack = Bounds(raised, lowered, stacked.new_zeros(())).left_after(stacked)
        return Bounds(raised, lowered, slack.clamp(min=0))

    def _restrict(self, detail: Detail, adjoint: bool, stacked: Tensor) -> Tensor:
        moves = self._split(stacked)
        for part, face in enumerate(detail.faces):
            move = moves[part] if adjoint or face is None else face.project(moves[part])
            move = self._problem.scales.remove(part, detail.state.parts[part], move, adjoint)
            moves[part] = face.project(move) if adjoint and face is not None else move
        return self._stack(moves)

    def reduced_gram(self, point: Point) -> Tensor:
        """An upper bound will do: a slice has too many cells for the rows to follow it far."""
        return point.gram

    def even_metric(self, blocks: Tensor) -> Tensor:
        by_part = zip(blocks.split(self._heights), self._problem.weights, strict=True)
        return torch.cat([even_blocks(each, weight) for each, weight in by_part]).nan_to_num_(0)

    def curvature(self, point: Point, direction: Tensor, exact: bool) -> Tensor:
        problem, network = self._problem, self._network
        state, basis, rows, descent, _ = point.detail
        parts, moves = state.parts, self._split(direction)
        change = network.tangent(parts, 0, moves[0]).contiguous()
        for part in range(1, len(parts)):
            change = change + network.tangent(parts, part, moves[part])
        bent = problem.backend.curvature(problem.cells, basis, rows, change.flatten(1).T, exact)
        bent = problem.by_mode(bent)
        products = [network.pull(parts, part, bent) for part in range(len(parts))]
        for pair in combinations(range(len(parts)), 2) if exact else ():
            for part, other in (pair, pair[::-1]):
                moved = replaced(parts, other, moves[other])
                products[part] = products[part] - network.pull(moved, part, descent)
        return self._stack(products)

    def hessian(self, point: Point, exact: bool) -> Tensor:
        problem, network = self._problem, self._network
        state, basis, rows, descent, _ = point.detail
        parts, (n, rank) = state.parts, basis.vectors.shape
        ends = list(accumulate((each.numel() for each in parts), initial=0))
        matrix, gram = descent.new_zeros(ends[-1], ends[-1]), descent.new_zeros(rank * rank, n)
        per_cell = max(1, rank * ends[-1] // n)
        for w, x, coefficients, inverse in factored_blocks(problem.cells, basis, rows, per_cell):
            gram.addmm_((coefficients[:, :, None] * coefficients[:, None]).flatten(1).T, w)
            # The Schur complement: each row takes away the square of its whitened coupling.
            pull = basis.residual(x, coefficients).mul_(w) if exact else None
            each = [network.coupling(parts, k, w, coefficients, pull) for k in range(len(parts))]
            whitened = (inverse @ torch.cat(each, 2)).flatten(0, 1)
            matrix.addmm_(whitened.T, whitened, alpha=-1)

        gram = gram.view(rank, rank, *network.sizes)
        spans = [slice(*ends[part : part + 2]) for part in range(len(parts))]
        for part, span in enumerate(spans):
            if network.is_core(part):
                matrix[span, span] += network.cross(parts, part, part, gram)
            else:
                blocks = network.blocks(parts, part, gram)
                diagonal_blocks(matrix[span, span], len(parts[part])).add_(blocks)
        for first, second in combinations(range(len(parts)), 2):
            block = network.cross(parts, first, second, gram)
            if exact:
                block = block - network.bend(parts, first, second, descent)
            matrix[spans[first], spans[second]] += block
            matrix[spans[second], spans[first]] += block.T
        return self._padded(matrix)

    def _padded(self, matrix: Tensor) -> Tensor:
        size = sum(self._heights) * self._width
        if size == len(matrix):
            return matrix
        used = self._stack([matrix.new_ones(shape) for shape in self._network.shapes])
        places = used.flatten().nonzero()
        return matrix.new_zeros(size, size).index_put_((places, places.T), matrix)

    @cached_property
    def hessian_cost(self) -> float:
        (m, n), rank = self._problem.cells.shape, self._network.ranks[0]
        size = sum(self._heights) * self._width
        if size > LARGEST_HESSIAN:
            return math.inf
        # In multiply-adds of a large matrix product, with each call's fixed cost.
        building = m * rank * size * (size + 200) + m * n * (300 + 20 * rank * rank)
        return (1e8 + building + size**3) / (1e8 + m * n * (100 + 4 * rank * rank))

    @cached_property
    def _heights(self) -> list[int]:
        return [height for height, _ in self._network.shapes]

    def _stack(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([self._widened(each, 1) for each in parts], -2)

    def _stack_blocks(self, blocks: Sequence[Tensor]) -> Tensor:
        return torch.cat([self._widened(each, 2) for each in blocks])

    def _widened(self, tensor: Tensor, n_axes: int) -> Tensor:
        extra = self._width - tensor.shape[-1]
        return pad(tensor, (0, extra) * n_axes) if extra else tensor

    def _split(self, stacked: Tensor) -> list[Tensor]:
        pieces = zip(stacked.split(self._heights, -2), self._network.shapes, strict=True)
        return [piece[..., :rank] for piece, (_, rank) in pieces]
