"""PARAFAC and Tucker3 without constraints."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
import tensorly as tl
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tensorly import decomposition

import mltorch
from mltorch import ConvergenceWarning, DegeneracyWarning
from mltorch.numpy import factor_match, from_tensorly, parafac, tucker
from tests.brute_force import chi2_of
from tests.multiway import compose, measure, never_rises, optimise, peaks, trilinear, with_core


@pytest.fixture(params=["dense", "matrix-free"])
def route(request, tune):
    is_dense = request.param == "dense"
    routes = tune() if is_dense else tune(largest_hessian=0, largest_direct_core=0)
    yield
    assert is_dense or "Cholesky" not in routes


@pytest.mark.parametrize("shape", [(9, 8, 7), (4, 11, 5), (3, 4, 6, 5)])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.grid
def test_parafac_equals_brute_force(rng, kernels, route, shape, missing):
    X, sd, truth = trilinear(rng, shape, missing=missing)
    fit, (chi2, dof) = parafac(X, 2, sd=sd), optimise(X, sd, truth)
    assert fit.converged and fit.dof == dof and never_rises(fit.history)
    assert fit.chi2 == pytest.approx(chi2, rel=1e-9)
    assert fit.chi2 == pytest.approx(chi2_of(tl.cp_to_tensor((fit.weights, fit.factors)), X, sd))
    assert fit.chi2 == pytest.approx(chi2_of(fit.reconstruct(), X, sd), rel=1e-10)


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((9, 8, 7), (3, 2, 2)), ((4, 6, 9), (4, 3, 2)), ((4, 6, 3, 5), (2, 1, 2, 3))],
)
@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.grid
def test_tucker_equals_brute_force(rng, kernels, route, shape, ranks, missing):
    X, sd, *truth = with_core(rng, shape, ranks, level=0.003, missing=missing)
    fit, (chi2, dof) = tucker(X, ranks, sd=sd), optimise(X, sd, *truth)
    assert fit.converged and fit.dof == dof and never_rises(fit.history)
    assert fit.chi2 == pytest.approx(chi2, rel=1e-9)
    assert fit.chi2 == pytest.approx(chi2_of(compose(fit.factors, fit.core), X, sd), rel=1e-10)
    assert fit.chi2 == pytest.approx(chi2_of(fit.reconstruct(), X, sd), rel=1e-10)


def test_unweighted_fits_agree_with_tensorly(rng):
    X = trilinear(rng, (12, 10, 11), 3, spread=0)[0]
    theirs = decomposition.parafac(X, 3, tol=1e-14, n_iter_max=3000)
    ours = parafac(X, 3)
    assert ours.chi2 == pytest.approx(chi2_of(tl.cp_to_tensor(theirs), X), rel=1e-8)
    assert factor_match(ours, theirs).score > 1 - 1e-8
    theirs = decomposition.tucker(X, (3, 2, 3), tol=1e-14)
    np.testing.assert_allclose(
        tucker(X, (3, 2, 3)).reconstruct(), tl.tucker_to_tensor(theirs), atol=1e-6
    )


@pytest.mark.parametrize("fit", [parafac, tucker])
@pytest.mark.parametrize("missing", [0, 0.004])
@pytest.mark.parametrize("level", [0.1, 1e-4, 1e-7])
@pytest.mark.grid
def test_the_route_for_equal_weights_changes_nothing(rng, route, tune, fit, missing, level):
    X = trilinear(rng, (40, 38, 36), 3, level=level, spread=0, missing=missing)[0]
    routes = tune(least_homoscedastic=0)
    quick = fit(X, 3, sd=0.3)
    assert "homoscedastic" in routes and quick.converged
    routes = tune(least_homoscedastic=math.inf)
    assert quick.chi2 == pytest.approx(fit(X, 3, sd=0.3).chi2, rel=1e-8)
    assert "homoscedastic" not in routes
    assert quick.chi2 == pytest.approx(chi2_of(quick.reconstruct(), X, 0.3), rel=1e-8)


@pytest.mark.parametrize("fit", [parafac, tucker])
@pytest.mark.parametrize("shape", [(8, 7), (9, 1, 1), (9, 1, 7), (7,), ()])
def test_sd_broadcasts(rng, kernels, fit, shape):
    X, sd = trilinear(rng)[0], rng.uniform(0.5, 2, shape)
    expanded = np.broadcast_to(sd, X.shape).copy()
    fit = partial(fit, n_starts=1)
    assert fit(X, 2, sd=sd).chi2 == pytest.approx(fit(X, 2, sd=expanded).chi2, rel=1e-9)


@given(st.permutations(range(3)), st.integers(0, 100), st.sampled_from([parafac, tucker]))
def test_order_of_modes_and_units_of_slices_change_nothing(order, seed, fit):
    rng = np.random.default_rng(seed)
    X, sd, _ = trilinear(rng, (6, 7, 8), missing=0.05)
    units = compose([10 ** rng.uniform(-4, 4, (size, 1)) for size in X.shape])
    other = fit((X * units).transpose(order), 2, sd=(sd * units).transpose(order))
    assert other.converged
    assert other.chi2 == pytest.approx(fit(X, 2, sd=sd).chi2, rel=1e-8)


@pytest.mark.parametrize("fit", [parafac, tucker])
@pytest.mark.thorough
def test_chi2_follows_its_law(rng, fit):
    clean = compose([rng.normal(size=(size, 2)) for size in (7, 6, 5)])
    p_values = []
    for _ in range(60):
        X, sd = measure(rng, clean, missing=0.1)
        p_values.append(fit(X, 2, sd=sd).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_parafac_has_one_form_from_every_start(rng):
    X, sd = measure(rng, compose([rng.normal(size=(size, 3)) for size in (9, 8, 7)]))
    first, *others = (parafac(X, 3, sd=sd, init=init) for init in ("svd", "dtld", "random"))
    assert (np.diff(first.weights) < 0).all() and first.weights.min() > 0
    for mode, factor in enumerate(first.factors):
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
        assert mode == 0 or (factor.max(0) == np.abs(factor).max(0)).all()
        for other in others:
            np.testing.assert_allclose(other.factors[mode], factor, atol=1e-6)


def test_tucker_has_one_form_from_every_start(rng):
    X, sd, *_ = with_core(rng)
    first, other = (tucker(X, (3, 2, 2), sd=sd, init=init) for init in ("svd", "random"))
    np.testing.assert_allclose(other.core, first.core, atol=1e-5)
    for mode, factor in enumerate(first.factors):
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12)
        np.testing.assert_allclose(other.factors[mode], factor, atol=1e-4)
        slices = tl.unfold(first.core, mode)
        sizes = np.sort(np.sum(slices**2, 1))[::-1]
        np.testing.assert_allclose(slices @ slices.T, np.diag(sizes), atol=1e-10)


@pytest.mark.parametrize("shape", [(9, 8, 7), (2, 9, 8), (9, 2, 3, 8)])
def test_the_direct_trilinear_start_is_exact_for_exact_data(rng, shape):
    X = compose([rng.normal(size=(size, 4)) for size in shape])
    assert parafac(X, 4, init="dtld").history[0] < 1e-18 * np.sum(X**2)


def test_a_swamp_is_crossed(rng):
    mixing = np.linalg.cholesky(0.95 + 0.05 * np.eye(3)).T
    truth = [np.linalg.qr(rng.normal(size=(size, 3)))[0] @ mixing for size in (12, 11, 10)]
    X = measure(rng, compose(truth), 0.002, 0)[0]
    fit, best = parafac(X, 3, init="svd"), optimise(X, 1.0, truth)[0]
    assert fit.converged and fit.n_iter < 150 and fit.chi2 == pytest.approx(best, rel=1e-9)
    plain = decomposition.parafac(X, 3, tol=0, n_iter_max=300)
    assert chi2_of(tl.cp_to_tensor(plain), X) > 1.01 * best


def test_starts_are_counted(rng):
    X = compose([np.eye(4)[:, :2] * [1.0, 1.02]] * 3) + 1e-3 * rng.normal(size=(4, 4, 4))
    fit = parafac(X, 1, init="random", n_starts=12)  # either component is a minimum
    assert fit.start_chi2.shape == (12,) and fit.chi2 == pytest.approx(fit.start_chi2.min())
    assert 0 < fit.n_agreed == np.sum(fit.start_chi2 < 1.01 * fit.chi2) < 12
    np.testing.assert_array_equal(parafac(X, 1, init="random", n_starts=12).history, fit.history)


def test_degenerate_components_are_named(rng, recwarn):
    """This tensor of rank 3 is a limit of tensors of rank 2, so there is no best one."""
    (a, b), (c, d), (e, f) = (rng.normal(size=(2, 6, 1)) for _ in range(3))
    parafac(compose([a, c, f]) + compose([a, d, e]) + compose([b, c, e]), 2, max_iter=60)
    (message,) = (str(each.message) for each in recwarn if each.category is DegeneracyWarning)
    assert "Components 0 and 1" in message


@pytest.mark.parametrize("fit", [parafac, tucker])
def test_a_fit_that_is_cut_short_says_so_and_can_go_on(rng, fit):
    X, sd, _ = trilinear(rng)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        short = fit(X, 2, sd=sd, max_iter=2)
    assert not short.converged and short.chi2 == pytest.approx(chi2_of(short.reconstruct(), X, sd))
    finished = fit(X, 2, sd=sd, init=pickle.loads(pickle.dumps(short)))
    assert finished.history[0] == pytest.approx(short.chi2)
    assert finished.chi2 == pytest.approx(fit(X, 2, sd=sd).chi2, rel=1e-9)


@pytest.mark.parametrize("fit", [parafac, tucker])
@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
def test_results_go_to_tensorly_and_back(rng, fit, backend):
    X, sd, _ = trilinear(rng, missing=0.1)
    ours = fit(X, 2, sd=sd)
    with tl.backend_context(backend):
        theirs = ours.to_tensorly()
        np.testing.assert_allclose(theirs.to_tensor(), ours.reconstruct(), atol=1e-12)
    back = from_tensorly(theirs, X, sd=sd)
    assert back.chi2 == pytest.approx(ours.chi2) and not back.converged
    np.testing.assert_allclose(back.project(X, sd=sd).scores, ours.scores, atol=1e-6)
    assert np.isnan(from_tensorly(tuple(theirs)).chi2)
    assert fit(X, 2, sd=sd, init=theirs).history[0] == pytest.approx(ours.chi2)


@pytest.mark.parametrize("fit", [parafac, tucker])
def test_projection_is_a_weighted_regression(rng, kernels, fit):
    X, sd, _ = trilinear(rng, (14, 8, 7), missing=0.2)
    model = fit(X[:10], 2, sd=sd[:10])
    new = model.project(X[10:], sd=sd[10:])
    basis = np.linalg.lstsq(model.scores, model.reconstruct().reshape(10, -1))[0].T
    for k, (x, errors) in enumerate(
        zip(X[10:].reshape(4, -1), sd[10:].reshape(4, -1), strict=True)
    ):
        design, target = (basis / errors[:, None])[x == x], (x / errors)[x == x]
        scores, (chi2,) = np.linalg.lstsq(design, target)[:2]
        covariance = np.linalg.inv(design.T @ design)
        np.testing.assert_allclose(new.scores[k], scores)
        np.testing.assert_allclose(new.covariance[k], covariance)
        np.testing.assert_allclose(new.reconstruct()[k], (basis @ scores).reshape(8, 7))
        variance = np.sum(basis @ covariance * basis, 1).reshape(8, 7)
        np.testing.assert_allclose(new.reconstruction_sd()[k], np.sqrt(variance))
        assert new.chi2[k] == pytest.approx(chi2) and new.dof[k] == len(target) - 2
    with pytest.raises(ValueError, match=r"X\[None\]"):
        model.project(X[10])


@pytest.mark.parametrize("fit", [mltorch.parafac, mltorch.tucker])
@pytest.mark.parametrize("constraints", [None, "unimodal", {0: "closure"}])
def test_no_tensor_is_made_on_the_default_device(rng, fit, constraints):
    clean = compose([peaks(rng, size, 2) for size in (7, 6, 5)])
    X, sd = map(torch.from_numpy, measure(rng, clean, missing=0.1))
    with torch.device("meta"):
        result = fit(X, 2, sd=sd, constraints=constraints, n_starts=2, tol=1e-3)
        assert result.project(X, sd=sd).scores.device == result.reconstruct().device == X.device
