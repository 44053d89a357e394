"""What the solvers need to know of a problem.

A separable problem is linear in one set of unknowns once the other, the parameters, is fixed. The
linear ones are always solved exactly, which leaves chi² a function of the parameters alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from mltorch_kernels.host import is_host
from mltorch_kernels.interface import Sweep

LARGEST_HESSIAN = 2048
ROUNDING_SLACK = 100  # the resolution of chi² is only an estimate


class Point(NamedTuple):
    """chi² and its local shape at some parameters, which come in n blocks of r."""

    parameters: Tensor  # (n, r)
    coefficients: Tensor  # the linear unknowns
    chi2: float
    resolution: float  # the rounding error of chi²
    descent: Tensor  # (n, r), minus half the gradient
    gram: Tensor  # (n, r, r), half the Hessian with the coefficients held still
    detail: Any = None  # whatever else the problem needs of it

    def negligible(self, tol: float) -> float:
        """The largest fall in chi² that is not worth having."""
        return tol * self.chi2 + self.resolution


class Gauge(NamedTuple):
    """A projection that removes the moves that change no fitted value. Maps (..., n, r)."""

    project: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]


class Bounds(NamedTuple):
    """A move must keep ``slack + move[raised] - move[lowered]`` from going negative.

    The positions are in the flattened move, and -1 stands for a zero.
    """

    raised: Tensor
    lowered: Tensor
    slack: Tensor

    def left_after(self, move: Tensor) -> Tensor:
        flat = torch.nn.functional.pad(move.flatten(), (0, 1))
        return self.slack + flat[self.raised] - flat[self.lowered]

    def gradients(self, which: Tensor, like: Tensor) -> Tensor:
        """Of some of them, (k, n, r)."""
        rows = like.new_zeros(len(which), like.numel() + 1)
        count = torch.arange(len(which), device=like.device)
        rows[count, self.raised[which]], rows[count, self.lowered[which]] = 1, -1
        return rows[:, :-1].unflatten(1, like.shape)


class Curved(Protocol):
    """A separable problem as the second-order solver sees it."""

    def move(self, point: Point, move: Tensor) -> Point:
        """Where a move of the parameters leads. If it is no better, only its chi² is valid."""

    def gauge(self, point: Point) -> Gauge: ...

    def bounds(self, point: Point) -> Bounds | None: ...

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


class Separable(Curved, Protocol):
    """One whose blocks of parameters are independent once the linear unknowns are fixed."""

    @property
    def least_curvature(self) -> float:
        """A lower bound on the Gauss-Newton matrix as a multiple of `Point.gram`, gauge aside."""

    def evaluate(self, parameters: Tensor) -> Point: ...

    def attempt(self, parameters: Tensor) -> Point:
        """`evaluate`, with chi² and its resolution not yet read from the device."""

    def normalise(self, parameters: Tensor, near: Point) -> Tensor:
        """Parameters of the same model whose equations are well conditioned."""


def chi2_and_resolution(sweep: Sweep, n_observed: int) -> tuple[Any, Any]:
    """Numbers on the host. Elsewhere they are tensors, still to be read."""
    chi2: Any = sweep.row_chi2.sum()
    energy: Any = sweep.energy
    if is_host(chi2.device):
        chi2, energy = float(chi2), float(energy)
    eps = torch.finfo(sweep.row_chi2.dtype).eps
    return chi2, resolution(chi2, energy, n_observed, eps) + sweep.rounding


def resolution(chi2: Any, energy: Any, n_observed: int, eps: float) -> Any:
    """The rounding error of chi², for numbers or tensors."""
    # Each residual is off by a few roundings of its x. They act on chi² like random errors.
    rounding = (2 * eps) ** 2 * energy
    return rounding + abs(rounding * chi2 / n_observed) ** 0.5 + 4 * eps * chi2


def diagonal_blocks(matrix: Tensor, n: int) -> Tensor:
    """A view, (..., n, r, r), of the blocks on the diagonal of (..., n r, n r)."""
    blocks = matrix.unflatten(-1, (n, -1)).unflatten(-3, (n, -1))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
