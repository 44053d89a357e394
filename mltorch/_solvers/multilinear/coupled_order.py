"""A multiway problem under correlated errors, in the form that variable projection takes.

The coupling within a part does not fit into small blocks. So the blocks are the identity, and the
gauge carries each part's own preconditioner.
"""

from __future__ import annotations

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from mltorch._solvers.multilinear.coupled import Coupled, Equations
from mltorch._solvers.multilinear.network import Parts
from mltorch._solvers.multilinear.second_order import Local, SecondOrder
from mltorch._solvers.separable import LARGEST_HESSIAN, Point
from mltorch_kernels.interface import Basis, Rows


class CoupledSecondOrder(SecondOrder):
    _problem: Coupled

    def _local(self, parts: Parts, part: int, gram: Tensor, slope: Tensor) -> Local:
        equations, values = Equations(self._problem, parts, part, gram), parts[part]
        constraint, face = self._problem.constraints[part], None
        if not constraint.is_free:
            face = constraint.face(
                values, equations.minimise(slope) if constraint.nonnegative else values
            )
        root = equations.root(constraint.movable(values) if face is None else face.free)
        identity = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
        return Local(identity[None], face, root)

    def _rows(self, basis: Basis, coefficients: Tensor) -> Rows:
        return self.solved_rows(basis, coefficients)

    def even_metric(self, blocks: Tensor) -> Tensor:
        return blocks

    def hessian(self, point: Point, exact: bool) -> Tensor:
        problem, network, detail = self._problem, self._network, point.detail
        if problem.is_written_out:
            return problem.backend.hessian(detail.basis, detail.rows, exact)
        parts, strips = detail.state.parts, []
        curvature = partial(problem.backend.curvature, problem.cells, detail.basis, detail.rows)
        for part, values in enumerate(parts):
            units = torch.eye(values.numel(), dtype=values.dtype, device=values.device)
            for some in units.view(-1, *values.shape).split(problem.batch_size()):
                bent = problem.by_mode(
                    curvature(network.tangent(parts, part, some).flatten(2).mT, exact)
                )
                strips.append(
                    torch.cat(
                        [network.pull(parts, k, bent).flatten(1) for k in range(len(parts))], 1
                    )
                )
        return self._finished(torch.cat(strips), detail, exact)

    @cached_property
    def hessian_cost(self) -> float:
        size = sum(self._heights) * self._width
        if size > LARGEST_HESSIAN:
            return math.inf
        # In the time it takes to weigh one cell, with each call's fixed cost.
        cells = self._problem.cells.n_cells
        probing = size * cells / (10 if self._problem.is_written_out else 1)
        return (1e5 + probing + size**3 / 300) / (2e5 + 3 * cells)
