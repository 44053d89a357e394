import numpy as np
import pytest
from numpy.testing import assert_allclose

from mltorch import UnderdeterminedWarning
from mltorch.numpy import mlpca
from tests.brute_force import OFFSETS
from tests.simulated import noisy


@pytest.mark.parametrize("offset", OFFSETS)
def test_matches_least_squares_row_by_row(rng, kernels, offset):
    X, sd = noisy(rng, 40, 15, rank=3, missing=0.15)
    fit = mlpca(X[:30], 3, sd=sd[:30], offset=offset)
    new = fit.project(X[30:], sd=sd[30:])
    design = fit.loadings if fit.row_offset is None else np.c_[fit.loadings, np.ones(15)]
    shift = 0 if fit.column_offset is None else fit.column_offset
    low, high = new.interval(0.9)
    for i, (x, s) in enumerate(zip(X[30:] - shift, sd[30:], strict=True)):
        seen = ~np.isnan(x)
        weighted = design[seen] / s[seen, None]
        solved, (chi2,), *_ = np.linalg.lstsq(weighted, (x / s)[seen], rcond=None)
        covariance = np.linalg.inv(weighted.T @ weighted)
        spread = np.sqrt(np.diag(design @ covariance @ design.T))
        assert_allclose(new.scores[i], solved[:3], atol=1e-10)
        assert_allclose(new.covariance[i], covariance[:3, :3], rtol=1e-8)
        assert (new.chi2[i], new.dof[i]) == (pytest.approx(chi2), seen.sum() - len(solved))
        assert_allclose(new.reconstruct()[i], design @ solved + shift, atol=1e-10)
        assert_allclose(new.reconstruction_sd()[i], spread, rtol=1e-8)
        assert_allclose(high[i] - low[i], 2 * 1.644854 * spread, rtol=1e-6)


def test_without_sd_the_error_level_comes_from_residuals(rng):
    X, sd = noisy(rng, missing=0.1)
    unweighted = mlpca(X, 2)
    level = np.sqrt(unweighted.chi2 / unweighted.dof)
    assert_allclose(
        unweighted.project(X[:1]).covariance, unweighted.project(X[:1], sd=level).covariance
    )
    weighted = mlpca(X, 2, sd=sd)
    new = weighted.project(X[:5])
    level = np.sqrt(new.chi2.sum() / new.dof.sum())
    assert_allclose(new.covariance, weighted.project(X[:5], sd=level).covariance, atol=1e-15)


def test_with_nothing_to_estimate_it_from_the_error_level_is_infinite(rng):
    X = rng.random((5, 2))
    assert np.isinf(mlpca(X, 2).project(X).covariance).all()


def test_short_and_empty_samples(rng, kernels):
    X, sd = noisy(rng, rank=3)
    fit = mlpca(X, 3, sd=sd)
    X[0, 2:] = X[1] = np.nan
    with pytest.warns(UnderdeterminedWarning) as caught:
        new = fit.project(X, sd=sd)
    assert ["row 1" in str(caught[0].message), "row 0" in str(caught[1].message)] == [True, True]
    assert_allclose(new.scores[0], np.linalg.lstsq(fit.loadings[:2], X[0, :2], rcond=None)[0])
    assert np.isnan(new.scores[1]).all()
    assert np.isinf(new.covariance[:2]).all()
    assert_allclose(new.scores[2:], fit.scores[2:], atol=1e-10)


def test_a_lone_empty_sample(rng, kernels):
    with pytest.warns(UnderdeterminedWarning, match="No observation"):
        new = mlpca(noisy(rng)[0], 2, offset="both").project(np.full((1, 12), np.nan))
    assert np.isnan(new.reconstruct()).all()
    assert np.isinf(new.reconstruction_sd()).all()


def test_a_sample_seen_only_where_a_component_is_absent_is_undetermined(rng):
    X = np.kron(np.eye(2), np.ones((4, 3))) * rng.uniform(1, 2, (8, 1))
    with pytest.warns(UnderdeterminedWarning, match="row 0"):
        new = mlpca(X, 2).project([[1, 1, 1, np.nan, np.nan, np.nan]], sd=0.1)
    assert np.isinf(new.covariance).all()


def test_wrong_arguments(rng):
    X = noisy(rng)[0]
    fit = mlpca(X, 2)
    with pytest.raises(ValueError, match="11 columns, but the model was fitted to 12"):
        fit.project(X[:, 1:])
    with pytest.raises(ValueError, match=r"X\[None\]"):
        fit.project(X[0])
    with pytest.raises(ValueError, match="level"):
        fit.project(X).interval(95)
