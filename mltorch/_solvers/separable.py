"""What the solvers need to know of a problem.

A separable problem is linear in one set of unknowns once the other, the parameters, is fixed. The
linear ones are always solved exactly, which leaves chi² a function of the parameters alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor


class Point(NamedTuple):
    """chi² and its local shape at some parameters, which come in n blocks of r."""

    parameters: Tensor  # (n, r)
    coefficients: Tensor  # the linear unknowns
    chi2: float
    resolution: float  # the rounding error of chi²
    descent: Tensor  # (n, r), minus half the gradient
    gram: Tensor  # (n, r, r), half the Hessian with the coefficients held still

    def negligible(self, tol: float) -> float:
        """The largest fall in chi² that is not worth having."""
        return tol * self.chi2 + self.resolution


class Gauge(NamedTuple):
    """A projection that removes the moves that change no fitted value. Maps (..., n, r)."""

    project: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]


class Separable(Protocol):
    @property
    def least_curvature(self) -> float:
        """A lower bound on the Gauss-Newton matrix as a multiple of `Point.gram`, gauge aside."""

    def evaluate(self, parameters: Tensor) -> Point: ...

    def normalise(self, parameters: Tensor, near: Point) -> Tensor:
        """Parameters of the same model whose equations are well conditioned."""

    def gauge(self, point: Point) -> Gauge: ...

    def reduced_gram(self, point: Point) -> Tensor:
        """The diagonal blocks of the Gauss-Newton matrix, (n, r, r)."""

    def even_metric(self, blocks: Tensor) -> Tensor:
        """What `blocks` would be if every cell had been observed with a typical error."""

    def curvature(self, point: Point, direction: Tensor, exact: bool) -> Tensor:
        """Half the Hessian, or else the Gauss-Newton matrix, times `direction`."""

    def hessian(self, point: Point, exact: bool) -> Tensor:
        """The matrix of `curvature`, (n r, n r)."""

    @property
    def hessian_cost(self) -> float:
        """How many `curvature` calls take as long as one `hessian`. Infinite if it is too big."""


def diagonal_blocks(matrix: Tensor, n: int) -> Tensor:
    """A view, (n, r, r), of the blocks on the diagonal of an (n r, n r) matrix."""
    r = len(matrix) // n
    return matrix.view(n, r, n, r).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
