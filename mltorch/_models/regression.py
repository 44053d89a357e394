"""Each sample's regression on a model's basis."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._models.short import fit_short_rows
from mltorch._solvers.bilinear import weighted_qr
from mltorch._solvers.constraints.active_set import face_inverse
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.correlated_rows import CorrelatedRows
from mltorch._solvers.separable import diagonal_blocks
from mltorch.noise._precision import Precision
from mltorch_kernels.cells import Cells
from mltorch_kernels.choice import choose
from mltorch_kernels.interface import Basis, Passes
from mltorch_kernels.small import PIVOT_ROUNDINGS, inverse_factor, unpack

MOST_COUPLED = 6000  # scores that are solved for together


class Solution(NamedTuple):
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
) -> Solution:
    """`counts` are the rows' observations, and `column_weight` is zero for the columns left out."""
    modes = range(cells.values.ndim)
    if precision is None:
        backend = choose(cells.values.numel(), cells.device, cells.dtype).backend
        return _solve_apart(cells, backend, basis, constraint, column_weight, counts)
    whole, apart = CorrelatedRows(cells, precision, modes), precision.by_sample()
    if apart is precision:
        return _solve_apart(cells, whole, basis, constraint, column_weight, counts)
    if apart is not None and constraint.is_free:
        solution = _solve_freely(
            cells, CorrelatedRows(cells, apart, modes), basis, column_weight, counts
        )
    else:
        solution = _solve_together(constraint, whole, basis)
    residual = basis.residual(whole.x, solution.coefficients)
    return solution._replace(chi2=(whole.apply(residual) * residual).sum(1))


def _solve_apart(
    cells: Cells,
    backend: Passes,
    basis: Basis,
    constraint: Constraint,
    column_weight: Tensor,
    counts: Tensor,
) -> Solution:
    if constraint.is_free:
        return _solve_freely(cells, backend, basis, column_weight, counts)
    return _solve_within(constraint, cells, backend, basis)


def _solve_freely(
    cells: Cells, backend: Passes, given: Basis, column_weight: Tensor, counts: Tensor
) -> Solution:
    """In a basis that is orthonormal under the weights, where the equations are well posed."""
    q = given.vectors.shape[1]
    vectors, triangle = given.vectors, torch.eye(q, dtype=cells.dtype, device=cells.device)
    if column_weight.count_nonzero() >= q:
        orthonormal, upper = weighted_qr(vectors, column_weight)
        floor = PIVOT_ROUNDINGS * torch.finfo(cells.dtype).eps * upper.norm(dim=0)
        if (upper.diagonal().abs() > floor).all():  # which fails if a component is idle
            vectors, triangle = orthonormal, upper
    basis = given._replace(vectors=vectors)
    sweep = backend.sweep(cells, basis)
    whitening = inverse_factor(unpack(backend.row_equations(cells, basis)[0]))
    back = torch.linalg.inv_ex(triangle).inverse.T
    coefficients, chi2 = sweep.coefficients @ back, sweep.row_chi2
    short = (counts < q).nonzero()[:, 0]
    coefficients[short], chi2[short] = fit_short_rows(cells, short, given, column_weight > 0)
    is_singular = (whitening.diagonal(dim1=1, dim2=2) == 0).any(1)
    return Solution(coefficients, chi2, whitening, vectors, back, is_singular)


def _solve_within(constraint: Constraint, cells: Cells, backend: Passes, basis: Basis) -> Solution:
    packed, rhs = backend.row_equations(cells, basis)
    coefficients, gram = constraint.solve_rows(packed, rhs, None), unpack(packed)
    whitening = face_inverse(gram, constraint.movable(rhs), constraint.group(rhs))
    n_determined = (whitening @ gram * whitening).sum((1, 2))
    return Solution(
        coefficients,
        backend.sweep(cells, basis, coefficients).row_chi2,
        whitening,
        basis.vectors,
        torch.eye(rhs.shape[1], dtype=cells.dtype, device=cells.device),
        n_determined < rhs.shape[1] - constraint.keeps_sum - 0.5,
    )


def _solve_together(constraint: Constraint, weighted: CorrelatedRows, basis: Basis) -> Solution:
    """For samples whose errors are correlated with each other's. It leaves chi² to the caller."""
    vectors, (m, _), q = basis.vectors, weighted.x.shape, basis.vectors.shape[1]
    if m * q > MOST_COUPLED:
        raise ValueError(
            f"These errors tie {m} samples of {q} scores together, and the covariance of more than "
            f"{MOST_COUPLED} such scores is not computed. Project fewer samples at a time."
        )
    units = torch.eye(m * q, dtype=vectors.dtype, device=vectors.device).view(-1, m, q)
    probes = units.split(weighted.precision.batch_size)
    matrix = torch.cat([weighted.apply(some @ vectors.T) @ vectors for some in probes]).flatten(1)
    solved = constraint.feasible(vectors.new_zeros(m, q))
    for _ in range(2):  # the second turn refines the first
        slope = weighted.apply(basis.residual(weighted.x, solved)) @ vectors
        solved = constraint.minimise_jointly(solved, matrix, slope)
    movable = constraint.movable(solved).view(1, -1)
    inverse = face_inverse(matrix[None], movable, constraint.group(solved))[0]
    covariance = diagonal_blocks(inverse.T @ inverse, m)
    n_determined = (inverse @ matrix * inverse).sum(0).view(m, q).sum(1)
    is_singular = n_determined < q - constraint.keeps_sum - 0.5
    whitening = inverse_factor(covariance) @ covariance
    return Solution(solved, solved.new_zeros(m), whitening, vectors, units[:q, 0], is_singular)
