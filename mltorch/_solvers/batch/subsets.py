"""A `Bilinear` optimum followed to many subsets of its rows at once.

Each subset's Hessian is near that of the whole, so L-BFGS from that one converges in a few steps.
All subsets share the weights, which makes their equations two plain matrix products.
"""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch._solvers.bilinear import Bilinear, Layout
from mltorch._solvers.quadratic import MARGIN, Quadratic
from mltorch._solvers.separable import Point
from mltorch._solvers.variable_projection import COLLAPSE
from mltorch_kernels.iterative import Operator
from mltorch_kernels.small import apply, inverse_factor, packed_products, solve, unpack

_MEMORY, _MOST_STEPS, _STEPS_PER_LOOK = 12, 150, 2


def _times(matrix: Tensor, batch: Tensor) -> Tensor:
    return torch.einsum("ij,bjp->bip", matrix, batch)


def solve_rows(w: Tensor, x: Tensor, layout: Layout, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's coefficients and chi² under each of a batch of parameters, (b, n, r)."""
    vectors, shift, _ = layout.basis(parameters)
    pull, inverse = w * x, inverse_factor(unpack(_times(w, packed_products(vectors))))
    rhs, energy = _times(pull, vectors), (pull * x).sum(1)
    if shift is not None:
        rhs = rhs - _times(w, vectors * shift[..., None])
        energy = energy + shift.square() @ w.T - 2 * shift @ pull.T
    coefficients = solve(inverse, rhs)
    return coefficients, energy - (coefficients * rhs).sum(2)


def follow(problem: Bilinear, point: Point, kept: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """The parameters for each mask in `kept`, (b, m), and which of them converged.

    The layout may have no row offset.
    """
    layout, (w, x) = problem.layout, problem.cells.load(slice(None))
    origin = torch.zeros_like(point.parameters)
    if layout.column_offset:  # taken out, so that the sums do not cancel more than they must
        origin[:, -1] = point.parameters[:, -1]
        x = x - origin[:, -1]
    rounding = 16 * torch.finfo(w.dtype).eps * (w * x * x).sum()
    precondition, is_exact = Quadratic(problem, point, 0.0, False).inverse()

    def evaluate(parameters: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        coefficients, chi2 = solve_rows(w, x, layout, parameters)
        regressors = layout.basis(parameters).regressors(coefficients) * counted[..., None]
        gram = unpack(_times(w.T, packed_products(regressors)))
        return (chi2 * counted).sum(1), _times((w * x).T, regressors) - apply(gram, parameters)

    parameters, counted = (point.parameters - origin).expand(len(kept), -1, -1), kept.to(w)
    ends, converged = parameters.clone(), torch.zeros_like(kept[:, 0])
    places, (chi2, descent) = (
        torch.arange(len(kept), device=w.device),
        evaluate(parameters, counted),
    )
    length, pairs = torch.ones_like(chi2), list[tuple[Tensor, Tensor]]()
    for step in range(_MOST_STEPS):
        move = _quasi_newton(descent, pairs, precondition)
        if step % _STEPS_PER_LOOK == 0:
            promise = torch.maximum(
                _dot(move, descent), _dot(precondition(descent), descent)
            ).flatten()
            is_done = promise <= (COLLAPSE if is_exact else MARGIN) * tol * chi2
            ends[places], converged[places] = parameters, is_done
            going = (~is_done & (length > 1e-6)).nonzero()[:, 0]
            if not len(going):
                break
            places, parameters, counted, chi2, descent, length, move = (
                each[going] for each in (places, parameters, counted, chi2, descent, length, move)
            )
            pairs = [(moved[going], change[going]) for moved, change in pairs]
        move = move * length[:, None, None]
        trial_chi2, trial_descent = evaluate(parameters + move, counted)
        is_better = (trial_chi2 <= chi2 + rounding)[:, None, None]
        change = descent - trial_descent
        curvature = _dot(move, change)
        # Pairs are scaled to unit curvature, and one that has none is zero.
        scale = curvature.rsqrt().where(is_better & (curvature > 0), 0)
        pairs = [*pairs[1 - _MEMORY :], (move * scale, change.nan_to_num(0, 0, 0) * scale)]
        parameters, descent = (
            torch.where(is_better, parameters + move, parameters),
            trial_descent.where(is_better, descent),
        )
        is_better, is_flat = is_better.flatten(), (curvature <= 0).flatten()
        longer = torch.where(is_flat, 2 * length, (4 * length).clamp(max=1))
        chi2, length = trial_chi2.where(is_better, chi2), longer.where(is_better, length / 4)
    return ends + origin, converged


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)


def _quasi_newton(
    descent: Tensor, pairs: list[tuple[Tensor, Tensor]], precondition: Operator
) -> Tensor:
    shares = []
    for moved, change in reversed(pairs):
        shares.append(_dot(moved, descent))
        descent = descent.addcmul(change, shares[-1], value=-1)
    move = precondition(descent)
    for (moved, change), share in zip(pairs, reversed(shares), strict=True):
        move = move.addcmul(moved, share - _dot(change, move))
    return move
