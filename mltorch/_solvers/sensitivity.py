"""How an optimum follows its data, by the implicit function theorem.

With J the Jacobian of the fitted values and H half the Hessian of chi², the unknowns move by
``H⁻¹ Jᵀ P dX``. So a slope g in the unknowns is the slope ``P J H⁻¹ g`` in the data. The rows are
eliminated from H, as they are in the fit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.quadratic import Quadratic
from mltorch._solvers.separable import Curved, Point
from mltorch_kernels.interface import Basis
from mltorch_kernels.small import solve


class Optimum(NamedTuple):
    problem: Curved
    point: Point
    basis: Basis
    inverse: Tensor  # `Rows.inverse`
    tangent: Callable[[Tensor], Tensor]  # from a move of the parameters to one of the basis
    adjoint: Callable[[Tensor], Tensor]


def data_slope(
    optimum: Optimum,
    row_slope: Tensor,
    slope: Tensor,
    pull: Tensor,
    weigh: Callable[[Tensor], Tensor],
    fall: float,
) -> Tensor:
    """`weigh` multiplies an (m, n) matrix by P, and may overwrite it. `pull` is P residual."""
    problem, point, basis, inverse, tangent, adjoint = optimum
    vectors, pinned, regressors = (
        basis.vectors,
        basis.n_pinned,
        basis.regressors(point.coefficients),
    )
    rank = vectors.shape[1] - pinned

    rows_alone = solve(inverse, row_slope)
    coupling = weigh(rows_alone @ vectors.T).T @ regressors
    coupling[:, :rank] -= pull.T @ rows_alone[:, pinned:]
    reduced = point._replace(descent=slope - adjoint(coupling))
    move = Quadratic(problem, reduced, 0.0, False).newton_move(fall)
    if move is None:
        raise RuntimeError(
            "This gradient is not defined, because the optimum is not unique: chi² is flat in a "
            "direction that changes the loss. Lower the rank, or use only chi2."
        )
    direction = tangent(move)
    row_slope = row_slope - weigh(regressors @ direction.T) @ vectors
    row_slope[:, pinned:] += pull @ direction[:, :rank]
    left, right = (
        torch.cat((regressors, solve(inverse, row_slope)), 1),
        torch.cat((direction, vectors), 1),
    )
    return weigh(left @ right.T)
