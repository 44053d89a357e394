"""Replicate studies on simulated data, shared by the tests and the benchmarks."""

import numpy as np

from mltorch.numpy import mlpca
from tests.brute_force import angles


def replicates(simulation, rng, count):
    """Per replicate: the p-value, and mean angles to the truth as (PCA U, V, MLPCA U, V)."""
    p_values, deviations = [], []
    for _ in range(count):
        X = simulation.measure(rng)
        fit = mlpca(X, simulation.rank, sd=simulation.sd, offset=simulation.offset)
        left, _, right = np.linalg.svd(X)
        spans = left[:, : simulation.rank], right[: simulation.rank].T, fit.scores, fit.loadings
        truths = (simulation.left, simulation.right) * 2
        deviations.append([angles(*pair).mean() for pair in zip(truths, spans, strict=True)])
        p_values.append(fit.p_value)
    return np.array(p_values), np.array(deviations)


def coverage(rng, n_fitted, sd_is_known, count):
    """How often the 95 % interval of a missing cell of a new sample holds its true value."""
    hits = []
    for _ in range(count):
        clean = rng.random((n_fitted + 50, 3)) @ rng.random((3, 40))
        sd = rng.uniform(0.01, 0.05, clean.shape) if sd_is_known else np.full(clean.shape, 0.03)
        gaps = rng.random(clean.shape) < 0.1
        X = np.where(gaps, np.nan, clean + sd * rng.normal(size=clean.shape))
        fit = mlpca(X[50:], 3, sd=sd[50:] if sd_is_known else None)
        low, high = fit.project(X[:50], sd=sd[:50] if sd_is_known else None).interval()
        hits.extend(((low <= clean[:50]) & (clean[:50] <= high))[gaps[:50]])
    return np.mean(hits)
