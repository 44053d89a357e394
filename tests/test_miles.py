import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.isotonic import IsotonicRegression

import mltorch
from mltorch import ConvergenceWarning, UnderdeterminedWarning, least_squares
from mltorch.numpy import miles, mlpca, parafac, tucker
from tests.brute_force import OFFSETS, chi2_of
from tests.multiway import compose, measure, peaks
from tests.simulated import noisy, thesis_set


def truncate(target, rank=2):
    left, values, right = np.linalg.svd(target, full_matrices=False)
    return left[:, :rank] * values[:rank] @ right[:rank]


def mild(rng, missing=0.0):
    sd = rng.uniform(0.01, 0.06, (20, 12))
    X = rng.random((20, 2)) @ rng.random((2, 12)) + sd * rng.normal(size=sd.shape)
    return np.where(rng.random(X.shape) < missing, np.nan, X), sd


def assert_agree(fit, direct, X, sd):
    assert fit.converged and fit.chi2 == pytest.approx(direct.chi2, rel=1e-9)
    assert fit.chi2 == pytest.approx(chi2_of(fit.reconstruct(), X, sd), rel=1e-10)
    assert (np.diff(fit.history) <= 0).all()


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_pca_agrees_with_mlpca(rng, offset, missing):
    X, sd = mild(rng, missing)
    fit, direct = (
        miles(X, least_squares.pca(2, offset=offset), sd=sd),
        mlpca(X, 2, sd=sd, offset=offset),
    )
    assert_agree(fit, direct, X, sd)
    assert fit.dof == direct.dof
    np.testing.assert_allclose(fit.state.loadings, direct.loadings, atol=1e-4)


@pytest.mark.parametrize("offset", [None, "both"])
def test_large_data_lose_no_accuracy_to_mixing_in_float32(rng, offset):
    sd = rng.uniform(1e-4, 4e-4, (700, 200))
    X = rng.normal(size=(700, 2)) @ rng.normal(size=(2, 200)) + rng.normal(0, sd)
    fit = miles(X, least_squares.pca(2, offset=offset), sd=sd)
    assert_agree(fit, mlpca(X, 2, sd=sd, offset=offset), X, sd)
    assert fit.n_iter < 25  # unmixed, about a hundred


@pytest.mark.parametrize("init", ["data", "random", "zeros"])
@pytest.mark.parametrize("fall", [0.01, 0.5, 0.999])
def test_pca_under_equal_weights_is_the_svd_however_narrow_the_gap(rng, init, fall):
    """The data lie in the last rows and columns, where a start of zeros does not point."""
    X = np.zeros((40, 30))
    left, right = (np.linalg.qr(rng.normal(size=(20, 20))).Q for _ in range(2))
    X[-20:, -20:] = left * fall ** np.arange(20) @ right
    fit = miles(X, least_squares.pca(2), sd=1.0, init=0 * X if init == "zeros" else init)
    assert fit.converged
    np.testing.assert_allclose(fit.reconstruct(), truncate(X), atol=1e-8)
    np.testing.assert_allclose(fit.state.reconstruct(), truncate(X), atol=1e-8)


@pytest.mark.parametrize("name", ["parafac", "tucker"])
@pytest.mark.parametrize("constraints", [None, "nonnegative", {1: "unimodal"}])
@pytest.mark.thorough
def test_multiway_fits_agree_with_the_direct_ones(rng, name, constraints):
    clean = compose([peaks(rng, size, 2) + 0.1 for size in (7, 9, 6)])
    X, sd = measure(rng, clean, spread=0.3, missing=0.03)
    direct = {"parafac": parafac, "tucker": tucker}[name](X, 2, sd=sd, constraints=constraints)
    fit = miles(X, getattr(least_squares, name)(2, constraints=constraints), sd=sd)
    assert_agree(fit, direct, X, sd)
    assert fit.dof == direct.dof
    np.testing.assert_allclose(fit.state.reconstruct(), fit.reconstruct(), atol=1e-7)


@pytest.mark.parametrize("shape", [(30,), (30, 3)])
def test_regression_is_weighted_regression(rng, shape):
    design, y, sd = rng.normal(size=(30, 4)), rng.normal(size=shape), rng.uniform(0.1, 3, shape)
    y[5] = np.nan
    fit, seen = miles(y, least_squares.regression(design), sd=sd), np.arange(30) != 5
    columns = zip(y[seen].reshape(29, -1).T, sd[seen].reshape(29, -1).T, strict=True)
    best = np.array([np.linalg.lstsq(design[seen] / s[:, None], v / s)[0] for v, s in columns]).T
    assert fit.converged and fit.dof == 25 * best.shape[1]
    np.testing.assert_allclose(fit.state.reshape(4, -1), best, atol=1e-5)
    np.testing.assert_allclose(fit.reconstruct(), design @ fit.state, atol=1e-12)


@pytest.mark.parametrize("scalable", [False, [1]])
def test_a_scikit_learn_estimator_is_left_holding_the_model(rng, scalable):
    (X, sd), pca = mild(rng, 0.05), PCA(2, copy=False)
    fit = miles(X, lambda q: pca.inverse_transform(pca.fit_transform(q)), sd=sd, scalable=scalable)
    direct = mlpca(X, 2, sd=sd, offset="columns")
    assert_agree(fit, direct, X, sd)
    assert fit.dof is fit.p_value is fit.state is None
    np.testing.assert_allclose(np.abs(pca.components_ @ direct.loadings), np.eye(2), atol=1e-4)


def test_a_model_with_corners(rng):
    place, sd = np.arange(40), rng.uniform(0.5, 3, 40)
    y = 0.2 * place + sd * rng.normal(size=40)
    fit = miles(y, lambda q: IsotonicRegression().fit_transform(place, q), sd=sd)
    best = IsotonicRegression().fit_transform(place, y, sample_weight=sd**-2)
    assert fit.converged and fit.chi2 == pytest.approx(chi2_of(best, y, sd), rel=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_torch_function_sees_tensors_like_the_data(rng, dtype):
    X, sd = mild(rng)

    def inner(target):
        assert target.dtype == dtype and target.isfinite().all()
        left, values, right = torch.linalg.svd(target, full_matrices=False)
        return left[:, :2] * values[:2] @ right[:2]

    fit = mltorch.miles(torch.tensor(X, dtype=dtype), inner, sd=sd)
    assert fit.converged and fit.reconstruct().dtype == dtype
    assert float(fit.chi2) == pytest.approx(mlpca(X, 2, sd=sd).chi2, rel=3e-5)


@pytest.mark.parametrize("is_even", [False, True])
def test_a_warm_start_may_take_one_sweep_a_call(rng, is_even):
    X, sd = mild(rng)
    sd = 0.03 if is_even else sd

    def one_sweep(target, right):
        right = rng.normal(size=(2, 12)) if right is None else right
        left = np.linalg.qr(target @ right.T)[0]
        return left @ (left.T @ target), left.T @ target

    fit = miles(X, one_sweep, sd=sd, warm_start=True)
    assert_agree(fit, mlpca(X, 2, sd=sd), X, sd)
    assert fit.state.shape == (2, 12)


def test_it_is_accelerated(rng):
    simulation = thesis_set(4, rng)
    X, w = simulation.measure(rng), simulation.sd**-2
    for scalable, saving in (False, 4), (True, 10):
        fit = miles(X, lambda q: truncate(q, 3), sd=simulation.sd, scalable=scalable)
        model = X
        for _ in range(saving * fit.n_iter):
            model = truncate(model + w / w.max() * (X - model), 3)
        assert fit.converged and fit.chi2 < chi2_of(model, X, simulation.sd)


@pytest.mark.parametrize("decades", [1, 2, 3, 5])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.thorough
def test_it_is_truthful_when_weights_are_wide(recwarn, decades, seed):
    rng = np.random.default_rng(seed)
    X, sd = mild(rng)
    sd[rng.random(X.shape) < 0.02] /= 10**decades
    fit = miles(X, truncate, sd=sd, max_iter=1500)
    excess = fit.chi2 / mlpca(X, 2, sd=sd, init=mlpca(fit.reconstruct(), 2)).chi2 - 1
    assert excess < 1e-9 if fit.converged else recwarn.pop(ConvergenceWarning)
    assert fit.converged or decades > 1


def test_rescaling_removes_any_spread_between_rows_and_columns(rng):
    X, sd = mild(rng)
    units = np.outer(10 ** rng.uniform(-3, 3, 20), 10 ** rng.uniform(-3, 3, 12))
    fit = miles(X * units, least_squares.pca(2), sd=sd * units)
    assert_agree(fit, mlpca(X, 2, sd=sd), X * units, sd * units)
    assert fit.n_iter < 60


def test_a_false_promise_of_scaling_is_caught(rng):
    X, sd = mild(rng)
    with pytest.warns(ConvergenceWarning, match="not scalable"):
        assert not miles(
            X, lambda q: least_squares.pca(1, offset="columns")(q), sd=sd, scalable=True
        ).converged


def test_a_function_that_is_not_least_squares_is_caught(rng):
    X, sd = mild(rng)
    with pytest.warns(ConvergenceWarning, match="plain sum of squares"):
        assert not miles(X, lambda q: 0.9 * truncate(q), sd=sd).converged


def test_starts_and_going_on(rng):
    X, sd = mild(rng, 0.1)
    with pytest.warns(ConvergenceWarning, match="max_iter=5"):
        short = miles(X, truncate, sd=sd, max_iter=5)
    fit = miles(X, truncate, sd=sd, init=short, n_starts=3)
    assert_agree(fit, mlpca(X, 2, sd=sd), X, sd)
    assert fit.n_agreed == 3


def test_very_noisy_cells_do_not_ruin_the_start(rng):
    X, sd = mild(rng)
    sd[[1, 7], [2, 5]], X[[1, 7], [2, 5]] = 1e3, 900
    assert miles(X, truncate, sd=sd).chi2 == pytest.approx(mlpca(X, 2, sd=sd).chi2, rel=1e-8)


@pytest.mark.parametrize("value", [0.0, 2.0])
def test_constant_data(rng, value):
    fit = miles(np.full((6, 5), value), truncate, sd=rng.uniform(1, 2, (6, 5)))
    assert fit.converged and fit.reconstruct() == pytest.approx(value)


def test_a_row_that_was_never_observed(rng):
    X, sd = mild(rng)
    X[4] = np.nan
    with pytest.warns(UnderdeterminedWarning, match="mode 0, slice 4 .*NaN"):
        fitted = miles(X, least_squares.pca(2), sd=sd).reconstruct()
    np.testing.assert_array_equal(np.isnan(fitted), np.isnan(X))


@pytest.mark.parametrize(
    ("inner", "settings", "error", "message"),
    [
        (3, {}, TypeError, "must be a function"),
        (lambda q: q.T, {}, ValueError, r"returned shape \(12, 30\)"),
        (lambda q: q * np.nan, {}, ValueError, "NaN or infinity in 360 cells on call 1"),
        (lambda q: None, {}, TypeError, "What least_squares returns"),
        (lambda q, state: q, {"warm_start": True}, TypeError, "the pair"),
        (lambda q, state: q, {"warm_start": True, "scalable": True}, ValueError, "cannot go with"),
        (truncate, {"scalable": [2]}, ValueError, "modes from 0 to 1"),
        (truncate, {"init": np.ones(3)}, ValueError, "init has shape"),
        (least_squares.pca(13), {}, ValueError, "rank=13 is too high"),
        (least_squares.regression(np.eye(5)), {}, ValueError, "design has 5 rows"),
    ],
)
def test_clear_errors(rng, inner, settings, error, message):
    with pytest.raises(error, match=message):
        miles(noisy(rng)[0], inner, **settings)
