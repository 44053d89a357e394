import numpy as np
import pytest
from sklearn.covariance import oas
from sklearn.decomposition import FactorAnalysis

from mltorch import noise
from mltorch.numpy import mlpca
from tests.structures import covariance

STRUCTURES = {
    "pooled": {},
    "cell": {},
    "proportional": {},
    "covariance": {},
    "low_rank": {"rank": 2},
}


def replicated(rng, root, n_groups=6, n_repeats=4):
    means = 10 * rng.random((n_groups, 2)) @ rng.random((2, len(root)))
    groups = rng.permutation(np.repeat(np.arange(n_groups), n_repeats))
    return means[groups] + rng.normal(size=(len(groups), root.shape[1])) @ root.T, groups


def deviations(X, groups):
    return X - np.array([X[groups == group].mean(0) for group in groups])


def test_sd_by_cell_and_pooled_with_gaps_and_text_labels(rng):
    X, groups = replicated(rng, np.eye(5))
    X[3, 1] = X[8, 4] = np.nan
    own = np.array([np.nanvar(X[groups == group], 0, ddof=1) for group in range(6)])
    dof = np.array([np.sum(~np.isnan(X[groups == group]), 0) - 1 for group in range(6)])
    pooled, labels = np.average(own, 0, dof), [f"mix {group}" for group in groups]
    np.testing.assert_allclose(noise.from_replicates(X, labels).sd ** 2, pooled)
    np.testing.assert_allclose(noise.from_replicates(X, labels, "cell").sd ** 2, own[groups])
    shrunk = noise.from_replicates(X, labels, "cell", shrinkage=0.25)
    np.testing.assert_allclose(shrunk.sd**2, 0.75 * own[groups] + 0.25 * pooled)


def test_a_covariance_without_shrinkage_is_the_pooled_one(rng):
    X, groups = replicated(rng, rng.normal(size=(5, 5)))
    residuals = deviations(X, groups)
    estimate = noise.from_replicates(X, groups, "covariance", shrinkage=0).covariance
    np.testing.assert_allclose(estimate, residuals.T @ residuals / 18)


def test_the_default_shrinkage_is_the_oracle_approximation(rng):
    X = rng.normal(size=(12, 33)) @ np.linalg.cholesky(covariance(rng, 33)).T
    contrasts = np.linalg.svd(X - X.mean(0), full_matrices=False)
    contrasts = contrasts.S[:11, None] * contrasts.Vh[:11]
    sd = X.std(0, ddof=1)
    expected = oas(contrasts / sd, assume_centered=True)[0] * np.outer(sd, sd)
    np.testing.assert_allclose(
        noise.from_replicates(X, [0] * 12, "covariance").covariance, expected
    )


def test_low_rank_is_factor_analysis(rng):
    root = np.c_[rng.normal(size=(15, 2)), np.diag(rng.uniform(0.2, 1, 15))]
    X = rng.normal(size=(2000, 17)) @ root.T
    ours, theirs = (
        noise.from_replicates(X, [0] * 2000, "low_rank", rank=2),
        FactorAnalysis(2, tol=1e-5).fit(X),
    )
    np.testing.assert_allclose(ours.sd**2, theirs.noise_variance_, rtol=0.03)
    np.testing.assert_allclose(
        ours.factors @ ours.factors.T, theirs.components_.T @ theirs.components_, atol=0.02
    )


@pytest.mark.parametrize(("constant", "proportion"), [(0.1, 0.03), (0.2, 0), (0.001, 0.05)])
def test_constant_plus_proportional_errors_are_recovered(rng, constant, proportion):
    groups = np.repeat(range(100), 3)
    clean = 20 * rng.random((100, 50))[groups] ** 2
    sd = noise.constant_plus_proportional(clean, constant, proportion).sd.numpy()
    np.testing.assert_allclose(sd**2, constant**2 + (proportion * clean) ** 2)
    estimate = noise.from_replicates(clean + sd * rng.normal(size=sd.shape), groups, "proportional")
    assert np.median(np.abs(np.log(estimate.sd.numpy() / sd))) < 0.03


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("unit", [1, 1e-100])
def test_fewer_replicates_than_channels_some_identical_and_one_alone(rng, recwarn, structure, unit):
    X, groups = replicated(rng, 0.1 * np.linalg.cholesky(covariance(rng, 40)), 5, 3)
    X[groups == 1], X[:, 7], groups[np.argmax(groups == 2)] = X[groups == 1][0], 0.1, 99
    errors = noise.from_replicates(X * unit, groups, structure, **STRUCTURES[structure])
    assert structure == "proportional" or "In 1 of 40 channels" in str(recwarn.pop().message)
    fit = mlpca(X * unit, 2, noise=errors)
    assert fit.converged and 0.05 < fit.chi2 / fit.dof < 20


@pytest.mark.parametrize("structure", ["covariance", "low_rank"])
def test_any_mode_of_a_tensor(rng, structure):
    X = rng.normal(size=(12, 6, 4))
    along_1 = noise.from_replicates(X, [0, 1, 2] * 4, structure, dim=1, **STRUCTURES[structure])
    fibres, groups = X.swapaxes(1, 2).reshape(48, 6), np.tile(range(12), 4)
    flat = noise.from_replicates(fibres, groups, structure, **STRUCTURES[structure])
    np.testing.assert_allclose(along_1._sd(X.shape).ravel(), flat._sd(fibres.shape).ravel())


ROWS = np.arange(24.0).reshape(6, 4) ** 1.5
PAIRS = [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: noise.from_replicates(ROWS[PAIRS] / 3, PAIRS), "replicates are identical"),
        (lambda: noise.from_replicates(ROWS, range(6)), "no label comes twice"),
        (lambda: noise.from_replicates(ROWS, PAIRS[1:]), "one label for each"),
        (lambda: noise.from_replicates(ROWS, [np.nan, *PAIRS[1:]]), "none blank"),
        (lambda: noise.from_replicates(ROWS + np.inf, PAIRS), r"infinite at \(0, 0\)"),
        (lambda: noise.from_replicates(ROWS, PAIRS, "full"), "structure must be"),
        (lambda: noise.from_replicates(ROWS, PAIRS, "low_rank"), "rank goes with"),
        (lambda: noise.from_replicates(ROWS, PAIRS, "low_rank", rank=3), "3 degrees of freedom"),
        (lambda: noise.from_replicates(ROWS, PAIRS, shrinkage=0.5), "shrinkage is"),
        (lambda: noise.from_replicates(ROWS, PAIRS, "covariance", shrinkage=0), "singular"),
        (lambda: noise.from_replicates(ROWS, PAIRS, "covariance", dim=0), "samples' mode"),
        (lambda: noise.constant_plus_proportional(ROWS, -1, 0), "cannot be negative"),
        (lambda: noise.constant_plus_proportional(ROWS, [1, 2], 0), "does not broadcast"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
