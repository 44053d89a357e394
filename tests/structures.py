"""An example of each error structure, with its dense covariance over the cells in C order."""

import functools

import numpy as np
import torch
from scipy import sparse

from mltorch import noise


def covariance(rng, size, *leading):
    root = rng.normal(size=(*leading, size, size + 3)) + 0.7 * rng.normal(
        size=(*leading, 1, size + 3)
    )
    root *= rng.lognormal(0, 0.4, (*leading, size, 1))
    return root @ root.swapaxes(-1, -2) / size


def from_fibres(blocks, shape, dim):
    places = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), dim, -1)
    dense = np.zeros((places.size, places.size))
    dense[places[..., None], places[..., None, :]] = blocks
    return dense


def correlated(rng, shape, dim, is_shared):
    blocks = covariance(rng, shape[dim], *(() if is_shared else np.delete(shape, dim)))
    return noise.Correlated(blocks, dim), from_fibres(blocks, shape, dim)


def kronecker(rng, shape, independent=None):
    matrices = [covariance(rng, size) for size in shape]
    given = list(matrices)
    if independent is not None:
        given[independent] = np.diag(matrices[independent])
        matrices[independent] = np.diag(given[independent])
    return noise.Kronecker(*given), functools.reduce(np.kron, matrices)


def low_rank(rng, shape, dim, is_shared):
    sd = rng.uniform(0.3, 1, shape)
    factors = rng.normal(size=(*(() if is_shared else np.delete(shape, dim)), shape[dim], 2))
    shared = from_fibres(factors @ factors.swapaxes(-1, -2), shape, dim)
    return noise.LowRank(sd, factors, dim), shared + np.diag(sd.ravel() ** 2)


def full(rng, shape, kind, order, pattern):
    size = np.prod(shape)
    if pattern == "dense":
        given = matrix = covariance(rng, size)
    elif pattern == "rows":
        given = matrix = from_fibres(covariance(rng, shape[-1], *shape[:-1]), shape, -1)
    else:
        offsets = [0, 1, 2] if pattern == "banded" else [0, 1, size // 2]
        root = sparse.diags(
            [rng.uniform(0.2, 0.4, size - k) * (1 + 3 * (k == 0)) for k in offsets], offsets
        )
        given = root @ root.T
        matrix = given.toarray()
        given = torch.from_numpy(matrix).to_sparse() if pattern == "banded" else given
    places = np.arange(size).reshape(shape, order=order).ravel()
    dense = (matrix if kind == "covariance" else np.linalg.inv(matrix))[np.ix_(places, places)]
    return noise.Full(**{kind: given}, order=order), dense


def independent(rng, shape):
    sd = rng.uniform(0.3, 2, shape)
    return noise.Independent(sd), np.diag(sd.ravel() ** 2)


def each(make, *settings):
    return lambda rng, shape: make(rng, shape, *settings)


STRUCTURES = {
    "independent": independent,
    "shared along the last": each(correlated, -1, True),
    "shared along samples": each(correlated, 0, True),
    "blocks along the last": each(correlated, -1, False),
    "blocks along samples": each(correlated, 0, False),
    "blocks along mode 1": each(correlated, 1, False),
    "kronecker": kronecker,
    "kronecker with variances": each(kronecker, 0),
    "low rank": each(low_rank, -1, True),
    "low rank of each fibre": each(low_rank, 0, False),
    "dense covariance": each(full, "covariance", "F", "dense"),
    "dense precision": each(full, "precision", "C", "dense"),
    "dense within rows": each(full, "covariance", "C", "rows"),
    "banded covariance": each(full, "covariance", "C", "banded"),
    "banded precision": each(full, "precision", "F", "banded"),
    "sparse covariance": each(full, "covariance", "F", "scattered"),
    "sparse precision": each(full, "precision", "C", "scattered"),
}


def draw(rng, clean, dense, missing=0.0):
    X = clean + (np.linalg.cholesky(dense) @ rng.normal(size=clean.size)).reshape(clean.shape)
    X[rng.random(X.shape) < missing] = np.nan
    return X


def whitening(dense, X):
    """The matrix that whitens the observed cells."""
    seen = ~np.isnan(X).ravel()
    return np.linalg.inv(np.linalg.cholesky(dense[np.ix_(seen, seen)]))


def chi2_under(dense, fitted, X):
    return np.sum((whitening(dense, X) @ (X - fitted)[~np.isnan(X)]) ** 2)
