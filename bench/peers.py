"""What mltorch is compared with. Each returns its chi²."""

from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import linalg, sparse

from bench.measure import Array


def chi2(X: Array, weights: Array, fitted: Array) -> float:
    residual = X - fitted
    return float(np.vdot(weights * residual, residual))


def _project(weights: Array, weighted_X: Array, basis: Array) -> Array:
    """Every row's weighted least-squares scores, in two matrix products and one batched solve."""
    n, rank = basis.shape
    products = (basis[:, :, None] * basis[:, None, :]).reshape(n, -1)
    gram = (weights @ products).reshape(-1, rank, rank)
    return np.linalg.solve(gram, (weighted_X @ basis)[..., None])[..., 0]


def andrews(X: Array, sd: Array, rank: int) -> float:
    """Table 4.1 of Andrews (1997), with its loops over rows vectorised and its limit of 1e-10."""
    weights = sd**-2
    weighted_X, fitted, history = weights * X, X, [np.inf]
    basis = np.linalg.svd(X, full_matrices=False)[2][:rank].T
    while len(history) < 3 or len(history) % 2 == 0 or history[-2] / history[-1] - 1 > 1e-10:
        if len(history) > 1:
            # LAPACK is quicker on a tall matrix, so it gets that, whichever side is wanted.
            is_tall = len(fitted) >= len(fitted.T)
            left, _, right = np.linalg.svd(fitted if is_tall else fitted.T, full_matrices=False)
            basis = left[:, :rank] if is_tall else right[:rank].T
            X, weights, weighted_X = X.T, weights.T, weighted_X.T
        fitted = _project(weights, weighted_X, basis) @ basis.T
        history.append(chi2(X, weights, fitted))
    return history[-1]


def plain_sweeps(X: Array, sd: Array, rank: int, count: int) -> float:
    """Alternating least squares from the SVD, with no SVD or chi² in the loop."""
    weights = sd**-2
    weighted_X = weights * X
    loadings = np.linalg.svd(X, full_matrices=False)[2][:rank].T
    for _ in range(count):
        scores = _project(weights, weighted_X, loadings)
        loadings = _project(weights.T, weighted_X.T, scores)
    return chi2(X, weights, scores @ loadings.T)


def empca(X: Array, sd: Array, rank: int) -> float:
    """The wpca package. It always removes column means, so it has n more parameters."""
    import wpca
    from sklearn.utils import check_array

    def renamed(array: Array, force_all_finite: bool = True, **options: Any) -> Array:
        return np.asarray(check_array(array, ensure_all_finite=force_all_finite, **options))

    with patch("wpca.utils.check_array", renamed):
        fitted = wpca.EMPCA(rank, random_state=0).fit_reconstruct(X, weights=1 / sd)
    return chi2(X, sd**-2, fitted)


def andrews_correlated(X: Array, covariance: Array, rank: int) -> float:
    """Table 4.2 of Andrews (1997), for a covariance over X's cells row by row.

    It is inverted once and commuted once, by indexing. Given one block a row, all is kept sparse.
    """
    (m, n), is_sparse = X.shape, covariance.ndim == 3
    if is_sparse:
        precision = sparse.block_diag(np.linalg.inv(covariance), "csr")
    else:
        precision = linalg.inv(covariance, assume_a="pos")
    commuted = np.arange(m * n).reshape(m, n).T.ravel()
    precisions = [precision, precision[commuted][:, commuted]]
    fitted, history = X, [np.inf]
    while len(history) < 3 or len(history) % 2 == 0 or history[-2] / history[-1] - 1 > 1e-10:
        basis = np.linalg.svd(fitted, full_matrices=False)[2][:rank].T
        design = sparse.kron(sparse.identity(len(X)), basis, "csr")
        design = design if is_sparse else design.toarray()
        weighted = precisions[0] @ design
        gram = design.T @ weighted
        scores = linalg.solve(
            gram.toarray() if is_sparse else gram, weighted.T @ X.ravel(), assume_a="pos"
        )
        fitted = (design @ scores).reshape(X.shape)
        residual = (X - fitted).ravel()
        history.append(float(residual @ (precisions[0] @ residual)))
        X, fitted, precisions = X.T, fitted.T, precisions[::-1]
    return history[-1]
