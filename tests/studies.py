"""Replicate studies on simulated data, shared by the tests and the benchmarks."""

import numpy as np

from mltorch import noise
from mltorch.numpy import factor_match, mlpca, parafac, scatter_sd
from tests.brute_force import angles
from tests.multiway import compose
from tests.simulated import random_errors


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


def scatter_study(dorrit, n_draws, names=None):
    """For each variant, R² of the four concentrations in each draw, and whether it converged."""
    emission, excitation = dorrit["emission_nm"], dorrit["excitation_nm"]
    rows, columns = np.isin(emission, range(246, 437, 5)), (excitation >= 245) & (excitation <= 305)
    X, amounts = dorrit["X"][5:][:, rows][:, :, columns], dorrit["conc_uM"][5:]
    emission, excitation = emission[rows], excitation[columns]
    variants = {
        "least squares": None,
        "least squares, emission below excitation missing": np.where(
            emission[:, None] < excitation, np.inf, 1
        ),
        "scatter weights": scatter_sd(emission, excitation),
        "scatter weights, with a Rayleigh ridge 25 high": scatter_sd(
            emission, excitation, rayleigh=(25 * 8 * np.sqrt(2 * np.pi), 8)
        ),
    }
    rng = np.random.default_rng(0)
    draws = [rng.choice(len(X), 10, replace=False) for _ in range(n_draws)]
    results = {}
    for name in names or variants:
        fits = [parafac(X[draw], 4, sd=variants[name]) for draw in draws]
        r2 = [
            1 - np.linalg.lstsq(fit.factors[0], amounts[draw])[1] / np.sum(amounts[draw] ** 2, 0)
            for fit, draw in zip(fits, draws, strict=True)
        ]
        results[name] = np.array(r2), [fit.converged for fit in fits]
    return results


def set_7_p_values(n_replicates, seed=0):
    """Of Andrews's set 7, with its covariance and with only the variances."""
    rng = np.random.default_rng(seed)
    simulation = random_errors(rng, 5, 10)
    rings = [sum(np.roll(np.eye(size), shift, 0) for shift in (-1, 0, 1)) / 3 for size in (5, 10)]
    smoothing = np.kron(*rings)  # a 3 x 3 moving average that wraps around
    errors = noise.propagate(simulation.sd, smoothing, (5, 10), None)
    sd = np.sqrt(smoothing**2 @ simulation.sd.ravel() ** 2).reshape(5, 10)
    p_values = []
    for _ in range(n_replicates):
        X = simulation.clean + (
            smoothing @ (simulation.sd * rng.normal(size=(5, 10))).ravel()
        ).reshape(5, 10)
        fits = mlpca(X, 2, noise=errors), mlpca(X, 2, sd=sd)
        assert fits[0].converged
        p_values.append([fit.p_value for fit in fits])
    return np.transpose(p_values)


def beamforming_snr(n_runs, seed=0):
    """Section 3.2 of Bro, Sidiropoulos and Smilde (2002): the symbols' SNR in dB, by model.

    The columns are least squares, the covariance of 30 realisations of the noise, and the true one.
    """
    rng = np.random.default_rng(seed)
    smoothing = sum(np.eye(20, 24, shift) for shift in range(5)) / 5
    true_errors, results = noise.propagate(0.1, smoothing, (2, 4, 24)), []
    for _ in range(n_runs):
        truth = [rng.normal(size=(size, 2)) for size in (2, 4, 24)]
        truth[2] = smoothing @ truth[2]
        errors = 0.1 * rng.normal(size=(31, 2, 4, 24)) @ smoothing.T
        estimate = noise.from_replicates(errors[1:], [0] * 30, "covariance", shrinkage=0).covariance
        X, snr = compose(truth) + errors[0], []
        for model in None, noise.Correlated(estimate), true_errors:
            fit = parafac(X, 2, noise=model, max_iter=200)
            found = fit.factors[1][:, factor_match(truth, fit).permutation]
            found = found * np.sum(found * truth[1], 0)  # the scale is not identifiable
            snr.append(20 * np.log10(np.linalg.norm(truth[1]) / np.linalg.norm(truth[1] - found)))
        results.append(snr)
    return np.array(results)
