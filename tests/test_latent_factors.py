"""MLPCA under shared low-rank errors, fitted as pinned vectors, against dense covariances."""

import numpy as np
import pytest

from mltorch import noise
from mltorch.numpy import mlpca
from tests import brute_force
from tests.structures import chi2_under, draw, from_fibres, whitening


def measured(rng, shape, dim, missing=0.1, sd=None, size=1.0):
    sd = rng.uniform(0.02, 0.1, shape) if sd is None else sd
    factors = size * rng.normal(size=(shape[dim], 2))
    variances = np.broadcast_to(sd, shape).ravel() ** 2
    dense = from_fibres(factors @ factors.T, shape, dim) + np.diag(variances)
    clean = 5 * rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    return draw(rng, clean, dense, missing), noise.LowRank(sd, factors, dim), dense, clean


@pytest.mark.parametrize("offset", brute_force.OFFSETS)
@pytest.mark.parametrize(("shape", "dim"), [((14, 10), 1), ((10, 14), 1), ((14, 10), 0)])
def test_it_reaches_the_optimum_and_stays_there(rng, tune, shape, dim, offset):
    X, errors, dense, clean = measured(rng, shape, dim)
    routes, fit = tune(), mlpca(X, 2, noise=errors, offset=offset)
    assert "latent factors" in routes and fit.converged
    assert fit.chi2 == pytest.approx(chi2_under(dense, fit.reconstruct(), X), rel=1e-9)
    best, _, dof = brute_force.optimise(X, whitening(dense, X), 2, offset, start=clean)
    assert fit.chi2 <= best * (1 + 1e-8) and fit.dof == dof
    again = mlpca(X, 2, noise=errors, offset=offset, init=fit)
    assert again.chi2 == pytest.approx(fit.chi2, rel=1e-9)
    assert dim == 0 or again.history[0] == pytest.approx(fit.chi2, rel=1e-9)


@pytest.mark.parametrize("offset", brute_force.OFFSETS)
def test_one_sd_a_column_needs_no_iteration(rng, offset):
    X, errors, dense, _ = measured(rng, (9, 12), 1, 0.0, rng.uniform(0.02, 0.1, 12))
    fit = mlpca(X, 2, noise=errors, offset=offset)
    whitened = mlpca(X, 2, noise=noise.Correlated(dense[:12, :12]), offset=offset)
    assert fit.n_iter == 1
    np.testing.assert_allclose(fit.reconstruct(), whitened.reconstruct(), atol=1e-8)


def test_baselines_that_dwarf_the_noise_take_few_iterations(rng):
    X, errors, dense, _ = measured(rng, (40, 20), 1, size=100)
    fit = mlpca(X, 2, noise=errors, n_starts=1)
    assert fit.converged and fit.n_iter < 20
    assert fit.chi2 == pytest.approx(chi2_under(dense, fit.reconstruct(), X), rel=1e-6)


@pytest.mark.parametrize("offset", [None, "both"])
def test_streaming_changes_nothing(rng, tune, offset):
    sd, factors = rng.uniform(0.02, 0.1, (300, 20)), rng.normal(size=(20, 2))
    X = 5 * rng.normal(size=(300, 2)) @ rng.normal(size=(2, 20)) + sd * rng.normal(size=sd.shape)
    X += rng.normal(size=(300, 2)) @ factors.T
    X[rng.random(X.shape) < 0.1] = np.nan
    settings = {"noise": noise.LowRank(sd, factors), "offset": offset, "n_starts": 1}
    whole, routes = mlpca(X, 2, **settings), tune()
    streamed = mlpca(X, 2, memory_limit="200kB", **settings)
    assert "latent factors" in routes and streamed.chi2 == pytest.approx(whole.chi2, rel=1e-9)
    np.testing.assert_allclose(streamed.reconstruct(), whole.reconstruct(), atol=1e-4)


def test_a_sample_with_a_huge_sd_counts_for_nothing(rng):
    X, errors, _, _ = measured(rng, (12, 8), 1, 0.0)
    sd, factors = errors.sd.numpy().copy(), errors.factors
    sd[3] = 1e9
    fit = mlpca(X, 2, noise=noise.LowRank(sd, factors))
    rest = mlpca(np.delete(X, 3, 0), 2, noise=noise.LowRank(np.delete(sd, 3, 0), factors))
    assert fit.converged and fit.chi2 == pytest.approx(rest.chi2, rel=1e-8)


@pytest.mark.parametrize("offset", [None, "both"])
def test_the_search_keeps_the_factors_pinned(rng, offset):
    """A rank that is too low, so that there is a search."""
    X, errors, dense, clean = measured(rng, (14, 10), 1)
    fit = mlpca(X, 1, noise=errors, offset=offset)
    assert fit.converged and len(fit.start_chi2) > 1
    assert fit.chi2 == pytest.approx(chi2_under(dense, fit.reconstruct(), X), rel=1e-9)
    best = brute_force.optimise(X, whitening(dense, X), 1, offset, start=clean)[0]
    assert fit.chi2 <= best * (1 + 1e-8)
