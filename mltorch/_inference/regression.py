"""Each sample's regression on a model's basis."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._constraints.constraint import Constraint
from mltorch._models.short import fit_short_rows
from mltorch._objective.base import Correlation, Objective
from mltorch._objective.choice import objective_of
from mltorch._objective.correlated import Correlated
from mltorch.noise._precision import Precision
from mltorch_kernels.bounded import face_inverse
from mltorch_kernels.cells import Cells
from mltorch_kernels.interface import Basis, Bounded
from mltorch_kernels.small import (
    PIVOT_ROUNDINGS,
    diagonal_blocks,
    inverse_factor,
    unpack,
    weighted_qr,
)

MOST_COUPLED = 6000  # scores that are solved for together


class Regression(NamedTuple):
    """The coefficients' covariance is ``(whitening @ back).mT @ (whitening @ back)``."""

    coefficients: Tensor
    chi2: Tensor
    whitening: Tensor
    vectors: Tensor  # the basis that `whitening` is in
    back: Tensor
    is_singular: Tensor


def regress(
    cells: Cells,
    precision: Precision | None,
    basis: Basis,
    constraint: Constraint,
    column_weight: Tensor,
    counts: Tensor,
) -> Regression:
    """`counts` are the rows' observations, and `column_weight` is zero for the columns left out."""
    modes = range(cells.values.ndim)
    if precision is None:
        return _solve_apart(cells, objective_of(cells), basis, constraint, column_weight, counts)
    whole, apart = Correlated(cells, Correlation(precision, modes)), precision.by_sample()
    if apart is precision:
        return _solve_apart(cells, whole, basis, constraint, column_weight, counts)
    if apart is not None and constraint.is_free:
        solution = _solve_freely(
            cells, Correlated(cells, Correlation(apart, modes)), basis, column_weight, counts
        )
    else:
        solution = _solve_together(constraint, whole, basis)
    residual = basis.residual(whole.x[0], solution.coefficients)
    return solution._replace(chi2=(whole.apply(residual) * residual).sum(1))


def _as_batch(basis: Basis) -> Basis:
    shift = None if basis.shift is None else basis.shift[None]
    return Basis(basis.vectors[None], shift, basis.n_pinned)


def _solve_apart(
    cells: Cells,
    objective: Objective,
    basis: Basis,
    constraint: Constraint,
    column_weight: Tensor,
    counts: Tensor,
) -> Regression:
    if constraint.is_free:
        return _solve_freely(cells, objective, basis, column_weight, counts)
    return _solve_within(constraint, cells, objective, basis)


def _solve_freely(
    cells: Cells, objective: Objective, given: Basis, column_weight: Tensor, counts: Tensor
) -> Regression:
    """Unconstrained regression, in a basis that is orthonormalised for good conditioning."""
    q = given.vectors.shape[1]
    vectors, triangle = given.vectors, torch.eye(q, dtype=cells.dtype, device=cells.device)
    if column_weight.count_nonzero() >= q:
        orthonormal, upper = weighted_qr(vectors, column_weight)
        floor = PIVOT_ROUNDINGS * torch.finfo(cells.dtype).eps
        if (upper.diagonal().abs() > floor * upper.norm(dim=0)).all():  # unless rank deficient
            # A score must not be determined from loadings that are only rounding errors.
            is_rounding = orthonormal.square() * column_weight[:, None] < floor**2
            vectors, triangle = orthonormal.masked_fill(is_rounding, 0), upper
    basis = _as_batch(given._replace(vectors=vectors))
    sweep = objective.sweep(basis)
    whitening = inverse_factor(unpack(objective.row_equations(basis, sweep.coefficients)[0][0]))
    back = torch.linalg.inv_ex(triangle).inverse.T
    coefficients, chi2 = sweep.coefficients[0] @ back, sweep.row_chi2[0]
    short = (counts < q).nonzero()[:, 0]
    coefficients[short], chi2[short] = fit_short_rows(cells, short, given, column_weight > 0)
    is_singular = (whitening.diagonal(dim1=1, dim2=2) == 0).any(1)
    return Regression(coefficients, chi2, whitening, vectors, back, is_singular)


def _solve_within(
    constraint: Constraint, cells: Cells, objective: Objective, basis: Basis
) -> Regression:
    near = None
    if cells.loss:
        start = constraint.feasible(Bounded.free(_as_batch(basis), cells.shape[0]).start)
        near = objective.sweep(_as_batch(basis), constraint.on_rows(start)).coefficients
    packed, rhs = (each[0] for each in objective.row_equations(_as_batch(basis), near))
    coefficients, gram = (
        constraint.solve_rows(packed, rhs) if near is None else near[0],
        unpack(packed),
    )
    whitening = face_inverse(gram, constraint.movable(rhs), constraint.group(rhs))
    n_determined = (whitening @ gram * whitening).sum((1, 2))
    return Regression(
        coefficients,
        objective.sweep(_as_batch(basis), coefficients[None]).row_chi2[0],
        whitening,
        basis.vectors,
        torch.eye(rhs.shape[1], dtype=cells.dtype, device=cells.device),
        n_determined < rhs.shape[1] - constraint.keeps_sum - 0.5,
    )


def _solve_together(constraint: Constraint, weighted: Correlated, basis: Basis) -> Regression:
    """For samples whose errors are correlated with each other's. It leaves chi² to the caller."""
    vectors, (m, _), q = basis.vectors, weighted.cells.shape, basis.vectors.shape[1]
    if m * q > MOST_COUPLED:
        raise ValueError(
            f"These errors tie {m} samples of {q} scores together, and the covariance of more than "
            f"{MOST_COUPLED} such scores is not computed. Project fewer samples at a time."
        )
    units = torch.eye(m * q, dtype=vectors.dtype, device=vectors.device).view(-1, m, q)
    probes = units.split(weighted.correlation.precision.batch_size)
    matrix = torch.cat([weighted.apply(some @ vectors.T) @ vectors for some in probes]).flatten(1)
    solved = constraint.feasible(vectors.new_zeros(m, q))
    for _ in range(2):  # one step of iterative refinement
        rhs = weighted.apply(basis.residual(weighted.x[0], solved)) @ vectors
        solved = constraint.minimise_jointly(solved, matrix, rhs)
    movable = constraint.movable(solved).view(1, -1)
    inverse = face_inverse(matrix[None], movable, constraint.group(solved))[0]
    covariance = diagonal_blocks(inverse.T @ inverse, m)
    n_determined = (inverse @ matrix * inverse).sum(0).view(m, q).sum(1)
    is_singular = n_determined < q - constraint.keeps_sum - 0.5
    whitening = inverse_factor(covariance) @ covariance
    return Regression(solved, solved.new_zeros(m), whitening, vectors, units[:q, 0], is_singular)
