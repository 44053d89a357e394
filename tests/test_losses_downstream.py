"""A loss and limits in what is built on the fits: calibrations, estimators and diagnostics."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_validate

import mltorch
from mltorch import losses, noise
from mltorch import numpy as ml
from mltorch import sklearn as estimators
from tests.likelihoods import counts, objective, spiked
from tests.multiway import compose

LOG, TOP = losses.Poisson("log"), 0.9
FAULTS = {
    "huber": {"loss": "huber"},
    "student": {"loss": "student"},
    "saturated": {"limits": (None, TOP)},
    "both": {"loss": "student", "limits": (None, TOP)},
}


def mixtures(rng, m, n=30, loss=None, limits=None):
    """Spectra with the faults that these arguments are for, those without, their sd, and y."""
    y, sd = rng.random((m, 2)), 0.01 * rng.uniform(0.5, 1.5, (m, n))
    X = clean = y @ rng.random((2, n)) + sd * rng.normal(size=sd.shape)
    X = X + 50 * sd * (rng.random(sd.shape) < 0.04) if loss else X
    return np.minimum(X, TOP) if limits else X, clean, sd, y


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.grid
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("method", ["mlpcr", "mllrr", "lwr"])
def test_a_calibration_is_nearly_as_good_as_one_without_the_fault(rng, method, fault):
    X, clean, sd, y = mixtures(rng, 140, **FAULTS[fault])

    def error(X, **given):
        sizes = [2] + [30] * (method == "lwr")
        model = getattr(ml, method)(X[:40], y[:40], *sizes, sd=sd[:40], n_starts=1, **given)
        return rms(model.predict(X[40:], sd=sd[40:]) - y[40:])

    found = error(X, **FAULTS[fault])
    assert found < 1.8 * error(clean) and 2.5 * found < error(X)


@pytest.mark.grid
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("method", ["mlpcr", "mllrr"])
def test_intervals_cover_and_only_an_interferent_is_flagged(rng, method, fault):
    X, _, sd, y = mixtures(rng, 660, **FAULTS[fault])
    model = getattr(ml, method)(X[:60], y[:60], 2, sd=sd[:60], n_starts=1, **FAULTS[fault])
    found = model.assess(X[60:], sd=sd[60:])
    low, high = found.interval(0.9)
    assert 0.84 < np.mean((low < y[60:]) & (y[60:] < high)) < 0.96
    assert np.mean(found.p_value < 0.01) < 0.03 and 0.4 < found.p_value.mean() < 0.65
    X[:, :12] -= 0.2
    assert np.mean(model.assess(X[60:], sd=sd[60:]).p_value < 0.01) > 0.9


def test_a_bad_sample_is_left_out_of_the_regression(rng):
    X, _, sd, y = mixtures(rng, 30, loss="student")
    expected = ml.mlpcr(X[1:], y[1:], 2, sd=sd[1:], loss="student", n_starts=1)
    X[0] = 3 * rng.random(30)
    with pytest.warns(UserWarning, match="outliers in 1 of the samples, first in row 0"):
        found = ml.cross_validate(X, y, [2], sd=sd, loss="student", folds=3, n_starts=1)
    assert_allclose(found.models[2].rmsec, expected.rmsec, rtol=0.1)
    assert rms(found.predictions[0, 1:] - y[1:]) < 2 * rms(expected.rmsec)


def test_in_mllrr_the_loss_covers_a_wrong_reference(rng):
    X, _, sd, y = mixtures(rng, 30)
    wrong = y + 2 * (np.arange(30) == 3)[:, None]
    robust, plain = (ml.mllrr(X, wrong, 2, sd=sd, y_sd=0.01, loss=a) for a in ("student", None))
    assert rms(robust.fitted - y) < 0.01 and rms(plain.fitted - y) > 0.05


@pytest.mark.grid
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("method", ["mlpcr", "mllrr"])
def test_cross_validation_is_fitting_each_fold(rng, kernels, tune, method, fault):
    X, _, sd, y = mixtures(rng, 18, 20)
    X = X + 0.3 * np.eye(18, 20) * ("loss" in FAULTS[fault])  # too few for a second minimum
    given, groups = FAULTS[fault] | {"n_starts": 1}, np.arange(18) % 3
    top = rng.uniform(0.9, 1.2, X.shape) if given.pop("limits", None) else np.full(X.shape, np.inf)
    X, given = np.minimum(X, top), given | ({"y_sd": 0.01} if method == "mllrr" else {})
    expected, routes = np.empty_like(y), tune()
    for out in groups == np.arange(3)[:, None]:
        own = {"sd": sd[~out], "limits": (None, top[~out])}
        model = getattr(ml, method)(X[~out], y[~out], 2, **own, **given)
        expected[out] = model.predict(X[out], sd=sd[out], limits=(None, top[out]))
    for n_starts in 1, 2:  # as one batch, and then one by one
        given |= {"n_starts": n_starts, "limits": (None, top)}
        found = ml.cross_validate(X, y, [2], method, sd=sd, groups=groups, **given)
        assert found.converged and "L-BFGS" in routes
        assert_allclose(found.predictions[0], expected, atol=1e-5)


def test_cross_validation_of_the_regression_alone(rng):
    X, _, sd, y = mixtures(rng, 15, **FAULTS["both"])
    given = FAULTS["both"] | {"sd": sd}
    design = np.c_[ml.mlpca(X, 2, offset="columns", **given).scores, np.ones(15)]
    expected = [
        design[k] @ np.linalg.lstsq(np.delete(design, k, 0), np.delete(y, k, 0))[0]
        for k in range(15)
    ]
    found = ml.cross_validate(X, y, [2], leave_out="scores", **given)
    assert_allclose(found.predictions[0], expected, atol=1e-5)


def test_new_samples_get_the_limits_that_all_fitted_ones_had(rng):
    X, _, sd, y = mixtures(rng, 20, limits=True)
    model, top = ml.mlpcr(X, y, 2, sd=sd, limits=(None, TOP)), np.full(X.shape, TOP)
    for same in X, X.astype(np.float32), np.where(X == TOP, 9999, X):
        assert_allclose(model.predict(same, sd=sd), model.fitted, atol=1e-5)
    assert rms(model.predict(X, sd=sd, limits=(None, None)) - y) > 3 * rms(model.fitted - y)
    model = ml.mlpcr(X, y, 2, sd=sd, limits=(None, np.where(X == TOP, top, np.inf)))
    with pytest.warns(UserWarning, match="limits that differ between samples"):
        model.predict(X, sd=sd)
    model.predict(X / 2, sd=sd)
    assert_allclose(model.rmsep(X, y, sd=sd, limits=(None, top)), model.rmsec)


@pytest.mark.parametrize("name", ["MLPCA", "MCR", "MLPCR", "MLLRR", "LWR", "DriftCorrector"])
def test_an_estimator_is_its_function(rng, tmp_path, name):
    X, _, sd, y = mixtures(rng, 20, 16, "huber", True)
    frame, top = pd.DataFrame(X).add_prefix("nm"), np.where(np.arange(16) < 3, 0.7, TOP)
    given = {"loss": losses.Huber(2), "limits": (None, pd.Series(top, frame.columns)[::-1])}
    fitted = clone(getattr(estimators, name)(**given)).fit(frame, y, sd=sd)
    mltorch.save(fitted, tmp_path / "model")
    given |= {"sd": sd, "limits": (None, top)}
    if name == "MCR":
        expected = ml.mcr(X, 2, **given).concentrations
    elif name in ("MLPCA", "DriftCorrector"):
        expected = (fit := ml.mlpca(X, 2, offset="columns", **given)).scores
        if name == "DriftCorrector":
            expected = ml.correct_drift(fit, X, sd=sd, limits=(None, top)).corrected
    else:
        model = getattr(ml, name.lower())(X, y, 2, *[10] * (name == "LWR"), **given)
        expected = model.predict(X, sd=sd, limits=(None, top))
    for model in mltorch.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted)):
        for each in model, clone(model).fit(frame, y, sd=sd):
            method = each.predict if hasattr(each, "predict") else each.transform
            assert_allclose(method(frame, sd=sd), expected, atol=1e-5)


def test_scikit_learn_cuts_stacked_limits(rng):
    _, X, sd, y = mixtures(rng, 18, 12)
    X = np.minimum(X, top := rng.uniform(0.8, 1.2, X.shape))
    params = {"sd": sd, "limits": np.stack((np.full_like(top, np.nan), top), -1)}
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(estimators.MLPCR(), X, y, cv=KFold(3), params=params)
    model = ml.mlpcr(X[6:], y[6:], 2, sd=sd[6:], limits=(None, top[6:]))
    errors = model.rmsep(X[:6], y[:6], sd=sd[:6], limits=(None, top[:6]))
    assert found["test_score"][0] == pytest.approx(1 - np.mean(errors**2 / y[:6].var(0)), abs=1e-9)


def test_the_imputer_fills_censored_cells(rng):
    X, clean, sd, _ = mixtures(rng, 40, limits=True)
    is_censored, X[0, 0] = X == TOP, np.nan
    filled = estimators.MLPCAImputer().fit_transform(X, sd=sd, limits=(None, TOP))
    assert (filled[X < TOP] == X[X < TOP]).all() and filled[is_censored].min() >= TOP
    assert abs(filled - clean).max() < 0.1 < np.nanmax(abs(X - clean))


def test_estimators_of_counts_give_back_expected_counts(rng):
    X = counts(rng, (12, 6, 5), 2, 100)[0] + 5
    for model, values in (
        (estimators.MLPCA(loss=LOG), X[..., 0]),
        (estimators.MCR(loss="poisson"), X[..., 0]),
        (estimators.PARAFAC(loss="poisson", constraints="nonnegative"), X),
    ):
        back = model.inverse_transform(model.set_params(n_starts=1).fit_transform(values))
        assert_allclose(back, model.model_.reconstruct(), rtol=1e-4)
        assert back.sum() == pytest.approx(values.sum(), rel=1e-4)


def test_a_transfer_and_a_drift_correction_resist_spikes(rng):
    X, clean, _, _ = mixtures(rng, 40, 60, "student")
    first, second = X[:, :30], X[:, 30:]
    model = estimators.MLTransfer(loss="student").fit(second[:20], first[:20], 0.01, 0.01)
    assert rms(model.transform(second[20:]) - clean[20:, :30]) < 0.015
    fit, ramp = ml.mlpca(X[:20], 2, sd=0.01, loss="student"), np.linspace(0, 1, 60)
    found = ml.correct_drift(fit, X[20:] + ramp, 1, sd=0.01)
    assert rms(found.drift - ramp) < 0.01 and found.p_value is None


def test_split_half_cuts_the_limits(rng):
    X, _, sd, _ = spiked(rng, (12, 7, 6), 2, level=0.005)
    lower, given = rng.uniform(0, 0.1, X.shape), {"loss": "student", "n_starts": 1}
    found = ml.split_half(X, 2, sd=sd, limits=(lower, None), **given)
    half = ~found.in_first
    expected = ml.parafac(X[half], 2, sd=sd[half], limits=(lower[half], None), **given)
    assert found.score > 0.999 and found.fits[1].objective == pytest.approx(expected.objective)


@pytest.mark.parametrize("given", [{"loss": losses.StudentT()}, {"limits": (0.02, None)}], ids=str)
def test_core_consistency_takes_the_best_core_under_the_loss(rng, given):
    X, clean, sd, _ = spiked(rng, (8, 7, 6), 2, level=0.01)
    X = X if "loss" in given else np.maximum(clean, 0.02)
    fit = ml.parafac(X, 2, sd=sd, n_starts=1, **given)
    factors, ideal = [each * fit.weights ** (1 / 3) for each in fit.factors], np.zeros((2, 2, 2))
    ideal[0, 0, 0] = ideal[1, 1, 1] = 1
    core = minimize(
        lambda flat: objective(X, compose(factors, flat.reshape(2, 2, 2)), sd, **given),
        ideal.ravel(),
    ).x
    found = ml.core_consistency(fit, X, sd=sd, limits=given.get("limits"))
    assert 100 - found == pytest.approx(50 * np.sum((core - ideal.ravel()) ** 2), rel=0.02)
    with pytest.raises(ValueError, match="Pass the X, sd and limits that were fitted"):
        ml.core_consistency(fit, X, sd=None if "loss" in given else sd)


def test_the_residual_map_of_counts_and_of_censored_cells(rng):
    def shown(*args, **given):
        ax = mltorch.plot.residuals(*args, **given)
        plt.close(ax.figure)
        return ax.collections[0].get_array().filled(np.nan)

    plt.switch_backend("agg")
    fit = ml.mcr(X := counts(rng, (20, 9), 2, 30)[0], 2, loss="poisson", n_starts=1)
    assert np.sum(shown(fit, X) ** 2) == pytest.approx(fit.chi2)
    X, _, sd, _ = mixtures(rng, 20, limits=True)
    fit = ml.mlpca(X, 2, sd=sd, limits=(None, TOP))
    is_obeyed = (X == TOP) & (fit.reconstruct() >= TOP)
    assert ((shown(fit, X, sd=sd, limits=(None, TOP)) == 0) == is_obeyed).all()


X1 = np.arange(1.0, 25).reshape(6, 4) ** 0.5
CUBE, Y1 = np.multiply.outer(X1, [1.0, 2, 3]), X1[:, 0]


def test_tensorly_has_no_link():
    with pytest.warns(UserWarning, match="logarithm"):
        ml.parafac(5 * CUBE, 1, loss=LOG, n_starts=1).to_tensorly()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.mlpcr(X1, Y1, 1, loss=LOG), "does not go with the Poisson.*mcr"),
        (lambda: ml.mllrr(X1, Y1, 1, loss="poisson"), "does not go with the Poisson"),
        (lambda: ml.transfer(X1, X1, 1, loss=LOG), "does not go with the Poisson"),
        (lambda: ml.correct_drift(ml.mlpca(X1, 1, loss=LOG), X1, 0), "not go with the Poisson"),
        (lambda: ml.core_consistency(ml.parafac(5 * CUBE, 1, loss=LOG), CUBE), "split_half"),
        (lambda: ml.mlpcr(X1, Y1, 1, loss="huber"), "Give sd"),
        (lambda: ml.mlpcr(X1, Y1, 1).predict(X1, limits=(2, None)), "Give sd"),
        (lambda: ml.pls(X1, Y1, 1).predict(X1, limits=(2, None)), "pls takes no limits"),
        (lambda: ml.cross_validate(X1, Y1, [1], "pcr", loss="huber"), "pcr takes no loss"),
        (
            lambda: ml.mllrr(X1, Y1, 1, loss="huber", noise=noise.Correlated(np.eye(4) + 1)),
            "correlated",
        ),
        (lambda: ml.target_test(X1, X1[0], 1, sd=1, loss="huber"), "takes no loss"),
        (lambda: ml.transfer(X1, X1, 1, limits=(0, None)), "takes no limits"),
        (lambda: mltorch.nn.MLProjection.from_fit(ml.mlpca(X1, 1, loss="huber")), "fit.project"),
        (lambda: mltorch.nn.LowRankLoss(1, loss="huber")(torch.ones(3, 3)), "takes no loss"),
        (lambda: estimators.MLPCA().fit(X1, limits=X1), "np.stack"),
        (
            lambda: estimators.WithPretreatment(
                estimators.Baseline(0), estimators.MLPCA(limits=(0, None))
            ).fit(X1),
            "mixes the cells",
        ),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
