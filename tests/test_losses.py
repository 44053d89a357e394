"""Robust, censored and Poisson fits, against a general optimiser and the laws of their errors."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.decomposition import non_negative_factorization

import mltorch
from mltorch import UnderdeterminedWarning, losses, noise
from mltorch import numpy as ml
from mltorch_kernels import tails
from tests.likelihoods import counts, log_tail, objective, polished, spiked

HUBER, STUDENT, LOG = losses.Huber(1.5), losses.StudentT(3), losses.Poisson("log")
CAMERA = losses.Poisson(gain=2.5, read_sd=3.0)
CASES = {
    "huber": {"loss": HUBER},
    "student": {"loss": STUDENT},
    "limits": {"limits": (0.02, 0.6)},
    "huber, limits": {"loss": HUBER, "limits": (0.02, None)},
    "student, limits": {"loss": STUDENT, "limits": (0.02, 0.6)},
    "counts": {"loss": losses.Poisson()},
    "camera": {"loss": CAMERA},
}
SHAPES = {"mlpca": (13, 7), "mcr": (7, 13), "parafac": (6, 7, 5), "tucker": (6, 7, 5)}


def case(rng, model, name, batch=()):
    """The data, the arguments that describe their errors, and a function that fits."""
    errors, shape, settings = dict(CASES[name]), SHAPES[model], {"n_starts": 1}
    if isinstance(loss := errors.get("loss"), losses.Poisson):
        is_log = model in ("mlpca", "tucker")
        X = np.array([counts(rng, shape, 2, 200 if is_log else 4)[0] for _ in range(*batch or [1])])
        X = loss.gain * (X + 2 * is_log) + loss.read_sd * rng.normal(size=X.shape)
        errors["loss"] = losses.Poisson("log" if is_log else "identity", loss.gain, loss.read_sd)
        settings |= {"constraints": "nonnegative"} if model == "parafac" else {}
    else:
        share = 0.04 * ("loss" in errors)
        drawn = [spiked(rng, shape, 2, share, 8, 0.02, 2) for _ in range(*batch or [1])]
        X, _, sd, _ = map(np.array, zip(*drawn, strict=True))
        errors["sd"] = sd if batch else sd[0]
    X[rng.random(X.shape) < 0.03] = np.nan
    settings |= {"batch_dims": 1} if batch and len(shape) > 2 else {}

    def fit(X, **changes):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(Some samples|No observation)")
            return getattr(ml, model)(X, 2, **errors | settings | changes)

    return X if batch else X[0], errors, fit


def parts_of(fit):
    if hasattr(fit, "core"):
        return [*fit.factors, fit.core]
    if hasattr(fit, "factors"):
        return [each * fit.weights ** (1 / 3) for each in fit.factors]
    return (
        [fit.concentrations, fit.spectra] if hasattr(fit, "spectra") else [fit.scores, fit.loadings]
    )


@pytest.mark.grid
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("model", SHAPES)
def test_a_general_optimiser_finds_nothing_lower(rng, kernels, model, name):
    X, errors, fit_of = case(rng, model, name)
    fit = fit_of(X)
    assert fit.converged and fit.p_value is None and (np.diff(fit.history) <= 0).all()
    X[np.isnan(fit.reconstruct())] = np.nan  # the slices that were wholly censored
    assert fit.objective == pytest.approx(objective(X, fit.reconstruct(), **errors), rel=1e-8)
    parts = [np.nan_to_num(each) for each in parts_of(fit)]
    nonnegative = model == "mcr" or getattr(errors.get("loss"), "link", "") == "identity"
    assert polished(X, parts, nonnegative, **errors) > fit.objective * (1 - 1e-8)


@pytest.mark.parametrize(
    "loss", [None, HUBER, losses.Huber(0.2), STUDENT, losses.StudentT(0.7)], ids=str
)
def test_the_censored_likelihood_far_into_the_tails(loss):
    t = np.concatenate([sign * np.geomspace(1e-3, 1e9, 500) for sign in (1, -1)])
    table = tails.tail_of(*losses._resolve(loss)._for_kernels()[:2])
    value, first, second = (each.numpy() for each in tails.evaluate(table, torch.tensor(t)))
    np.testing.assert_allclose(value, -log_tail(loss, t), rtol=1e-10, atol=1e-11)
    step = 1e-5 * (1 + abs(t))
    above, below = (tails.evaluate(table, torch.tensor(t + each)) for each in (step, -step))
    for k, derivative in enumerate((first, second)):
        difference = (above[k] - below[k]).numpy() / (2 * step)
        np.testing.assert_allclose(derivative, difference, rtol=1e-4, atol=1e-5)


def error(fit, truth):
    return np.sqrt(np.mean((fit.reconstruct() - truth) ** 2))


def test_spikes_cost_students_loss_little_and_clean_data_less(rng):
    X, clean, sd, truth = spiked(rng)
    least = error(ml.mlpca(clean, 3, sd=sd), truth)
    assert error(ml.mlpca(X, 3, sd=sd, n_starts=1), truth) > 10 * least
    assert error(ml.mlpca(X, 3, sd=sd, loss="huber"), truth) < 2 * least
    assert error(fit := ml.mlpca(X, 3, sd=sd, loss="student"), truth) < 1.15 * least
    assert error(ml.mlpca(clean, 3, sd=sd, loss="student"), truth) < 1.06 * least
    assert ((fit.cell_weights(X, sd=sd) < 0.02) == (clean != X)).all()
    assert fit.chi2 == pytest.approx((((X - fit.reconstruct()) / sd) ** 2).sum())


@pytest.mark.grid
@pytest.mark.parametrize("height", [1e3, -1e9])
@pytest.mark.parametrize("model", SHAPES)
def test_starts_survive_gross_outliers_and_a_bad_sample(rng, model, height):
    shape = (40, 25) if model in ("mlpca", "mcr") else (16, 9, 8)
    X, clean, sd, truth = spiked(rng, shape, 2, 0.03, height)
    X[3] = 5 * rng.random(shape[1:])
    fit_of, good = getattr(ml, model), np.arange(len(X)) != 3
    fit, plain = fit_of(X, 2, sd=sd, loss="student", n_starts=1), fit_of(clean, 2, sd=sd)
    errors = [np.linalg.norm((each.reconstruct() - truth)[good]) for each in (fit, plain)]
    assert fit.converged and errors[0] < 1.5 * errors[1]
    by_sample = fit.cell_weights(X, sd=sd, by_sample=True)
    assert by_sample[3] < 0.2 and by_sample[good].min() > 0.6


def test_a_censored_cell_counts_only_by_its_limit(rng):
    _, X, sd, truth = spiked(rng, (120, 24), 2, level=0.1)
    limit = np.where(np.arange(24) % 3, np.nan, np.quantile(X, 0.7, axis=0))
    is_below = limit >= X
    fits = [
        ml.mlpca(np.where(is_below, code, X), 2, sd=sd, limits=(limit, None))
        for code in (limit, -999)
    ]
    assert fits[0].objective == fits[1].objective and fits[0].chi2 == fits[1].chi2
    substituted = [ml.mlpca(np.where(is_below, each, X), 2, sd=sd) for each in (limit / 2, np.nan)]
    assert error(fits[0], truth) < min(error(each, truth) for each in substituted)
    single = ml.mlpca(np.fmax(X, limit).astype(np.float32), 2, sd=sd, limits=(limit, None))
    assert single.objective == pytest.approx(fits[0].objective, rel=1e-5)


@pytest.mark.parametrize("model", ["mlpca", "mcr"])
def test_a_sample_with_every_cell_censored_is_underdetermined(rng, model):
    _, X, sd, _ = spiked(rng, (20, 8), 2)
    X, fit_of = np.maximum(X, 0.05), getattr(ml, model)
    X[4] = 0
    with pytest.warns(UnderdeterminedWarning) as caught:
        fit = fit_of(X, 2, sd=sd, limits=(0.01, None))
    assert "past their limits" in str(caught[0].message) and " 4 " in str(caught[1].message)
    assert np.isnan(fit.reconstruct()[4]).all()
    assert fit.objective == pytest.approx(
        fit_of(np.delete(X, 4, 0), 2, sd=np.delete(sd, 4, 0)).chi2
    )


@given(st.integers(0, 10**6), st.sampled_from([0.1, 1.0, 1e4]))
def test_counts_keep_their_totals_whatever_is_empty(seed, mean):
    X = counts(np.random.default_rng(seed), (30, 20), 2, mean)[0]
    X[2], X[:, 5] = 0, 0
    fit = ml.mcr(X, 2, loss="poisson", n_starts=1)
    assert fit.converged and (np.diff(fit.history) <= 0).all()
    for axis in 0, 1:
        np.testing.assert_allclose(fit.reconstruct().sum(axis), X.sum(axis), rtol=1e-4, atol=1e-4)


def test_the_deviance_is_no_higher_than_scikit_learns(rng):
    X = counts(rng, (80, 50), 4, 0.4)[0]
    settings = {"solver": "mu", "beta_loss": "kullback-leibler", "tol": 1e-6, "max_iter": 5000}
    W, H, _ = non_negative_factorization(X, n_components=4, init="nndsvda", **settings)
    with warnings.catch_warnings(action="ignore"):  # sparse counts have many minima
        fit = ml.mcr(X, 4, loss="poisson")
    assert fit.objective <= objective(X, W @ H, loss=losses.Poisson())
    mean = fit.reconstruct()
    assert fit.chi2 == pytest.approx(((X - mean)[mean > 0] ** 2 / mean[mean > 0]).sum())


def test_the_log_link_takes_empty_rows_and_columns(rng):
    X = rng.poisson(np.exp(2 + 0.5 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 20)))).astype(
        float
    )
    expected = ml.mlpca(X, 2, loss=LOG, offset="both")
    fit = ml.mlpca(np.pad(X, (0, 1)), 2, loss=LOG, offset="both")
    assert fit.converged and fit.objective == pytest.approx(expected.objective, rel=1e-6)
    np.testing.assert_allclose(
        fit.reconstruct(), np.pad(expected.reconstruct(), (0, 1)), 1e-3, 1e-3
    )


@pytest.mark.grid
@pytest.mark.parametrize("name", ["huber, limits", "camera"])
@pytest.mark.parametrize("model", SHAPES)
def test_a_batch_a_stream_and_a_saved_fit_agree(rng, tmp_path, model, name):
    X, errors, fit_of = case(rng, model, name, (3,))
    fit_of = partial(fit_of, n_starts="auto")  # a stream starts from the few rows that it may hold
    batch, own = fit_of(X), {"sd": errors["sd"][1]} if "sd" in errors else {}
    own |= {"batch_dims": 0} if len(SHAPES[model]) > 2 else {}
    mltorch.save(batch, tmp_path / "batch")
    expected = fit_of(X[1], **own)
    streamed = fit_of(X[1], **own, memory_limit=400 * X[1, 0].size)
    for fit in ml.load(tmp_path / "batch")[1], pickle.loads(pickle.dumps(streamed)):
        assert fit.objective == pytest.approx(expected.objective, rel=1e-7) and fit.p_value is None
        assert fit.chi2 == pytest.approx(expected.chi2, rel=1e-3)
        np.testing.assert_allclose(fit.reconstruct(), expected.reconstruct(), 1e-3, 1e-3)


@pytest.mark.grid
@pytest.mark.parametrize("name", ["huber", "limits", "camera"])
@pytest.mark.parametrize("model", SHAPES)
def test_projection_repeats_the_fit(rng, kernels, model, name):
    X, errors, fit_of = case(rng, model, name)
    fit, errors = fit_of(X), {key: each for key, each in errors.items() if key != "loss"}
    for placement in {}, {"memory_limit": 400 * X[0].size}:
        with warnings.catch_warnings(action="ignore", category=UnderdeterminedWarning):
            new = fit.project(X, **errors, **placement)
        np.testing.assert_allclose(new.reconstruct(), fit.reconstruct(), 1e-5, 1e-5)
        assert new.chi2.sum() == pytest.approx(fit.chi2, rel=1e-4)


def test_intervals_of_projected_counts_cover(rng):
    loadings = rng.normal(size=(60, 2)) * 0.4
    rate = np.exp(3 + rng.normal(size=(900, 2)) @ loadings.T)
    X = rng.poisson(rate).astype(float)
    lower, upper = (
        ml.mlpca(1e3 * rate[:50], 2, loss=losses.Poisson("log"), offset="both")
        .project(X)
        .interval()
    )
    assert 0.93 < np.mean((lower < rate) & (rate < upper)) < 0.97


def test_constraints_hold_under_a_loss(rng, kernels):
    amounts, spectra = rng.dirichlet([0.5] * 2, 25), rng.random((10, 2))
    X = rng.poisson(30 * amounts @ spectra.T).astype(float)
    fit = ml.mcr(X, 2, loss="poisson", constraints={0: "closure"}, n_starts=1)
    np.testing.assert_allclose(fit.concentrations.sum(1), 1)

    def deviance(flat):
        shares = np.c_[flat[:25], 1 - flat[:25]]
        return objective(X, shares @ flat[25:].reshape(10, 2).T, loss=losses.Poisson())

    start = np.r_[amounts[:, 0], 30 * spectra.ravel()]
    found = minimize(deviance, start, bounds=[(0, 1)] * 25 + [(1e-9, None)] * 20, tol=1e-13)
    assert fit.converged and found.fun * (1 - 1e-4) < fit.objective <= found.fun * (1 + 1e-9)


def test_limits_are_matched_by_label(rng):
    _, X, sd, _ = spiked(rng, (20, 6), 2)
    frame, lower = (
        pd.DataFrame(X, columns=list("abcdef")),
        pd.Series(np.quantile(X, 0.2, axis=0) * [1, 0, 1, 0, 0, 1], list("abcdef")),
    )
    fit = ml.mlpca(frame, 2, sd=sd, loss="huber", limits=(lower[::-1], None))
    assert (
        fit.objective == ml.mlpca(X, 2, sd=sd, loss="huber", limits=(lower.values, None)).objective
    )
    weights = fit.cell_weights(frame.iloc[:, ::-1], sd=1e-3)
    np.testing.assert_array_equal(weights, fit.cell_weights(X, sd=1e-3))


def test_a_checkpoint_is_of_one_loss(rng, tmp_path):
    X, _, sd, _ = spiked(rng, (30, 12), 2)
    settings = {"sd": sd, "checkpoint": tmp_path / "file", "n_starts": 1}
    with pytest.warns(mltorch.ConvergenceWarning):
        ml.mlpca(X, 2, loss="student", max_iter=3, **settings)
    with pytest.raises(ValueError, match="no checkpoint of this fit"):
        ml.mlpca(X, 2, loss="huber", **settings)
    expected = ml.mlpca(X, 2, sd=sd, loss="student", n_starts=1).objective
    assert ml.mlpca(X, 2, loss="student", **settings).objective == pytest.approx(expected)


ONES = np.ones((6, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.mlpca(ONES, 1, loss="poisson"), 'link="identity".*link="log"'),
        (lambda: ml.mcr(ONES, 1, loss=LOG), 'link="log".*identity link'),
        (lambda: ml.mcr(-ONES, 1, loss="poisson"), r"negative in 24 .*\(0, 0\).*read_sd"),
        (lambda: ml.mcr(ONES, 1, loss="poisson", sd=1), "give no sd"),
        (lambda: ml.mcr(ONES, 1, loss="poisson", limits=(None, 9)), "do not go with the Poisson"),
        (lambda: ml.mcr(ONES, 1, sd=0 * ONES), 'loss="poisson"'),
        (lambda: ml.mcr(ONES, 1, loss="tukey"), "loss must be"),
        (lambda: ml.mcr(ONES, 1, limits=0.1), r"\(lower, None\)"),
        (lambda: ml.mcr(ONES, 1, limits=(2, 1)), "not below"),
        (lambda: ml.mcr(ONES, 1, limits=(np.zeros(6), None)), "does not broadcast"),
        (lambda: ml.mlpca(ONES, 1, loss="huber", noise=noise.Correlated(np.eye(4))), "correlated"),
        (lambda: ml.mlpca(ONES, 1).project(ONES, limits=(0, None)), "Give sd"),
        (lambda: mltorch.mlpca(torch.ones(6, 4, requires_grad=True), 1, loss="huber"), "Detach"),
        (lambda: losses.Huber(0), "threshold must be"),
        (lambda: losses.Poisson("logit"), "link must be"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("rank", "most"), [(3, 89602), (4, 78572), (5, 69615), (6, 60798)])
def test_baton_rouge_in_robust_mode(real_data, rank, most):
    data = real_data("epa_baton_rouge")
    fit = ml.mcr(data["X"], rank, sd=data["uncertainty"], loss="huber")
    assert fit.converged and fit.objective <= most


def test_a_small_robust_fit_searches_although_its_first_start_passes_for_noise(rng):
    X, errors, fit_of = case(rng, "parafac", "huber, limits", (3,))
    own = {"sd": errors["sd"][1], "batch_dims": 0}
    best = fit_of(X[1], **own, n_starts=20).objective
    fit = fit_of(X[1], **own, n_starts="auto")
    assert len(fit.start_chi2) > 1 and fit.objective <= best * (1 + 1e-9)


def test_censored_cells_do_not_bend_the_start(rng):
    _, X, sd, _ = spiked(rng, (300, 60), 3)
    lower = np.where(np.arange(60) % 3, -np.inf, np.quantile(X, 0.7, axis=0))
    fit = ml.mlpca(X, 3, sd=sd, limits=(lower, None), n_starts=1)
    assert fit.converged and fit.history[0] < 2 * fit.objective


def test_an_unfinished_censored_fit_names_the_limits(rng):
    X, _, fit_of = case(rng, "mlpca", "limits")
    with pytest.warns(mltorch.ConvergenceWarning, match="further past the limits"):
        fit_of(X, max_iter=2)
