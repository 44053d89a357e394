"""Answers that share no code with the library."""

import numpy as np
from scipy.optimize import least_squares

OFFSETS = [None, "columns", "rows", "both"]


def chi2_of(fitted, X, sd=1.0):
    return np.nansum(((np.asarray(X, float) - fitted) / sd) ** 2)


def whitened(residual, X, errors):
    """`errors` are the cells' sd, or else the matrix that whitens the observed ones."""
    seen = ~np.isnan(X)
    return (
        (residual / errors)[seen] if np.shape(errors) in (X.shape, ()) else errors @ residual[seen]
    )


def optimise(X, sd, rank, offset=None, start=None):
    """chi², fitted values and degrees of freedom from a general optimiser on all unknowns."""
    (m, n), seen = X.shape, ~np.isnan(X)
    has_rows, has_columns = offset in ("rows", "both"), offset in ("columns", "both")

    def model(unknowns):
        left, right, rows, columns = np.split(unknowns, np.cumsum([m * rank, n * rank, m]))
        product = left.reshape(m, rank) @ right.reshape(rank, n)
        return product + has_rows * rows[:, None] + has_columns * columns

    left, values, right = np.linalg.svd(
        np.where(seen, X, np.nanmean(X, 0)) if start is None else start
    )
    start = np.r_[(left[:, :rank] * values[:rank]).ravel(), right[:rank].ravel(), np.zeros(m + n)]
    for scale in (1.0, sd):
        best = least_squares(
            lambda unknowns, scale=scale: whitened(X - model(unknowns), X, scale),
            start,
            jac="cs",
            tr_solver="exact",
            ftol=1e-14,
            xtol=1e-14,
        )
        start = best.x
    return 2 * best.cost, model(best.x), seen.sum() - np.linalg.matrix_rank(best.jac)


def angles(vectors, span):
    """The angle in degrees between each column of `vectors` and a subspace."""
    basis = np.linalg.qr(span)[0]
    cosines = np.linalg.norm(basis.T @ vectors, axis=0) / np.linalg.norm(vectors, axis=0)
    return np.degrees(np.arccos(cosines.clip(max=1)))
