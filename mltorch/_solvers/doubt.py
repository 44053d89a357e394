"""Whether a lower minimum than the first start's is worth looking for."""

from __future__ import annotations

import math

import numpy as np
import torch

from mltorch._solvers.filled import is_sparse
from mltorch._solvers.multistart import chi2_unit
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._utils.settings import settings
from mltorch_kernels.host import Array, read
from mltorch_kernels.reweighting import standardised

_LOOKED_AT = 2**16  # cells, which tell a chi² that is 3 % too high


def may_be_local(first: Solution, options: Options) -> Array:
    """For each set of data, judged by its chi²."""
    limits, problem, point = settings().search, first.problem, first.point
    is_doubtful = np.isfinite(point.chi2) & (point.chi2 > limits.roundings * point.resolution)
    if options.max_iter < limits.brief:  # the caller wants a brief run
        is_doubtful &= ~first.has(Status.OUT_OF_STEPS)
    least_cells = limits.least_robust_cells if problem.objective.cells.has_robust_loss else 0
    if options.dof is not None and problem.n_observed >= least_cells:
        is_doubtful &= ~(first.has(Status.CONVERGED) & _is_at_noise_level(first, options.dof))
    # The rounding error of chi² shows the size of the data, so that most fits are spared this pass.
    eps = np.finfo(np.float64).eps
    is_close = point.chi2 * eps <= limits.exact**0.5 * problem.n_observed**0.5 * point.resolution
    if (is_doubtful & is_close).any():
        basis = problem.model.basis(point.parameters)
        misfit = read([problem.objective.relative_misfit(basis, point.coefficients)])[0]
        is_doubtful &= misfit > limits.exact
    return is_doubtful


def _is_at_noise_level(first: Solution, dof: Array) -> Array:
    """Whether chi² is what the stated errors would give. Far below that, they say nothing."""
    model, point = first.problem.model, first.point
    chi2, most = point.chi2 * chi2_unit(first.problem), dof
    if model.rows.nonnegative:  # an entry at its bound takes no degree of freedom
        most = (
            most + read([first.problem.objective.total((point.coefficients == 0).sum((1, 2)))])[0]
        )
    for factor, on in zip(model.split(point.parameters), model.constraints, strict=True):
        most = most + (read([(factor == 0).sum((1, 2))])[0] if on.nonnegative else 0)
    if first.problem.has_loss:
        chi2, expected, share = _under_loss(first)
        dof, most = (expected - share * (first.problem.n_observed - each) for each in (dof, most))
    below, above = settings().search.noise_level
    return (_normal_score(chi2, dof) > -below) & (_normal_score(chi2, most) < above)


def _under_loss(first: Solution) -> list[Array]:
    """A chi² of some rows, its mean if nothing were fitted, and their share of the cells."""
    problem, point, cells = first.problem, first.point, first.problem.objective.cells
    rows = slice(
        None, None, max(1, cells.n_cells // min(_LOOKED_AT, cells.rows_at_once * cells.shape[1]))
    )
    assert cells.loss is not None
    block = cells.block(rows)
    fitted = problem.model.basis(point.parameters).fitted(point.coefficients[:, rows])
    residual, variance = standardised(cells.loss, block, fitted)
    terms = residual.square_(), variance, (block.w > 0).to(variance).expand_as(variance)
    chi2, expected, count = read([problem.objective.total(each.sum((1, 2))) for each in terms])
    return [chi2, expected, count / problem.n_observed]


def _normal_score(chi2: Array, dof: Array) -> Array:
    """By the approximation of Wilson and Hilferty (1931)."""
    variance = 2 / (9 * dof)
    score: Array = (np.cbrt(chi2 / dof) - 1 + variance) / np.sqrt(variance)
    return score


def leaves_only_noise(first: Solution) -> Array:
    """For each set of data, whether the weighted residuals hold no further component.

    This needs no stated errors. The largest singular value of white noise is at the edge of the
    Marchenko-Pastur law, give or take the Tracy-Widom scale (Johnstone 2001).
    """
    problem, point, limits = first.problem, first.point, settings().search
    cells, model = problem.objective.cells, problem.model
    m, n = (math.sqrt(max(1, size - model.width * model.is_matrix)) for size in cells.shape)
    scale = (1 / m + 1 / n) ** (1 / 3) / (m + n)
    share = (1 / m + 1 / n) ** 2 * (1 + limits.edge_margin * scale)
    is_unfit = is_sparse(problem) or problem.objective.correlation is not None
    if is_unfit or share > limits.largest_noise_share:
        return np.zeros(len(first), bool)
    basis, (w, x) = model.basis(point.parameters), cells.load(slice(None))
    if cells.loss:
        block, fitted = cells.block(slice(None)), basis.fitted(point.coefficients)
        residual, variance = standardised(cells.loss, block, fitted)
        residual.mul_(variance.mean(1, keepdim=True).rsqrt_()).nan_to_num_(0, 0, 0)
    else:
        residual = basis.residual(x, point.coefficients).mul_(w.sqrt())
    gram = residual.mT @ residual if m > n else residual @ residual.mT
    diagonal = gram.neg_().diagonal(0, -2, -1)
    diagonal -= share * diagonal.sum(1, keepdim=True)
    is_white: Array = read([torch.linalg.cholesky_ex(gram).info])[0] == 0
    return is_white & first.has(Status.CONVERGED)
