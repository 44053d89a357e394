"""`noise.Estimated`, against the sd that made the data."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import mltorch
from mltorch import ConvergenceWarning, UnderdeterminedWarning, noise, plot
from mltorch import numpy as ml
from mltorch import sklearn as estimators
from mltorch._cli import main
from mltorch.noise import Estimated
from tests.calibration_studies import metal_ions
from tests.simulated import unknown_errors

KINDS = ("columns", "rows", "both", "signal")
SHAPES = {"mlpca": (80, 40), "mcr": (80, 40), "parafac": (40, 8, 6), "tucker": (40, 8, 6)}


def log_error(found, true):
    """The root mean square of the log of their ratio."""
    return np.sqrt(np.mean(np.log(found / true) ** 2))


def same(first, second, rtol=5e-3):
    assert_allclose(np.asarray(first), np.asarray(second), rtol=rtol, atol=1e-4)


@pytest.mark.grid
@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", SHAPES)
def test_fits_as_well_as_with_the_true_sd(rng, kernels, model, kind, gaps):
    clean, sd, X = unknown_errors(rng, SHAPES[model], 2, kind, gaps)
    fit_of = getattr(ml, model)
    fit, known = fit_of(X, 2, noise=Estimated(kind)), fit_of(X, 2, sd=sd)
    assert fit.converged
    assert (fit.p_value, known.sd) == (None, None)
    assert fit.sd.shape == sd.shape
    assert log_error(fit.sd, sd) < 0.25
    errors = [np.linalg.norm(each.reconstruct() - clean) for each in (fit, known)]
    assert errors[0] < 1.1 * errors[1]
    # It is the fit under the sd that it reports.
    assert fit.chi2 == pytest.approx(np.nansum(((X - fit.reconstruct()) / fit.sd) ** 2), rel=1e-4)
    assert fit.chi2 == pytest.approx(fit_of(X, 2, sd=fit.sd).chi2, rel=1e-4)
    assert fit.dof is None or fit.chi2 == pytest.approx(fit.dof, rel=1e-3)


@pytest.mark.parametrize("offset", [None, "both"])
@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("kind", ["columns", "rows"])
def test_leverage_does_not_shrink_the_sd(rng, kind, gaps, offset):
    """The residuals of these eight columns are about a third smaller than their errors."""
    sd = np.linspace(0.02, 0.04, 8)
    X = rng.normal(size=(3000, 2)) @ rng.normal(size=(2, 8)) + rng.normal(0, sd, (3000, 8))
    X[:, 4:][rng.random((3000, 4)) < gaps] = np.nan
    fit = ml.mlpca(X if kind == "columns" else X.T, 2, noise=Estimated(kind), offset=offset)
    assert_allclose(fit.sd.ravel(), sd, rtol=0.15)
    assert abs(np.log(fit.sd.ravel() / sd).mean()) < 0.02


@pytest.mark.parametrize("model", ["parafac", "tucker"])
def test_a_tensor_meets_the_equations_of_restricted_likelihood(rng, model):
    """With leverages from the Jacobian. Precise samples settle the loadings here."""
    sd = np.array([1e-3, 2e-3, 0.01, 0.02, 0.05, 0.1])[:, None, None]
    clean = np.einsum("ia,ja,ka->ijk", *(rng.normal(size=(size, 2)) for size in (6, 12, 10)))
    X = torch.tensor(clean + sd * rng.normal(size=clean.shape))
    fit = getattr(mltorch, model)(X, 2, noise=Estimated("rows"))
    formula = "ia,ja,ka,a->ijk" if model == "parafac" else "ia,jb,kc,abc->ijk"
    parts = (*fit.factors, fit.weights if model == "parafac" else fit.core)
    blocks = torch.autograd.functional.jacobian(
        lambda *each: (torch.einsum(formula, *each) / fit.sd).flatten(), parts, vectorize=True
    )
    jacobian = torch.cat([each.flatten(1) for each in blocks], 1)
    jacobian /= jacobian.norm(dim=0)
    leverage = (jacobian @ torch.linalg.pinv(jacobian, rtol=1e-9)).diagonal().view(6, -1)
    squares = ((X - fit.reconstruct()) / fit.sd).square().sum((1, 2))
    assert leverage.mean(1).max() > 0.15
    assert_allclose(squares, (1 - leverage).sum(1), rtol=0.03)


def test_a_precise_column_does_not_collapse():
    """Its sd is far below what the others predict it to, so the likelihood often peaks at zero."""
    for rng in map(np.random.default_rng, range(10)):
        sd = np.r_[0.005, rng.uniform(0.02, 0.1, 11)]
        X = rng.random((40, 2)) @ rng.uniform(0.5, 3, (2, 12)) + rng.normal(0, sd, (40, 12))
        fit = ml.mlpca(X, 2, noise=Estimated("columns"))
        assert fit.converged
        assert (fit.sd > 0.5 * sd).all()


def test_equal_errors_are_pooled_but_an_odd_column_is_not(rng):
    sd = np.r_[0.1, np.full(199, 0.01)]
    X = rng.random((30, 2)) @ rng.random((2, 200)) + rng.normal(0, sd, (30, 200))
    assert ml.mlpca(X, 2, noise=Estimated("columns")).sd[0] == pytest.approx(0.1, rel=0.4)
    assert log_error(ml.mlpca(X[:, 1:], 2, noise=Estimated("columns")).sd, 0.01) < 0.05


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_do_not_matter(rng, kind, unit):
    X = unknown_errors(rng, (30, 12), 2, kind, 0.05)[2]
    fit, scaled = (ml.mlpca(each, 2, noise=Estimated(kind)) for each in (X, X * unit))
    assert_allclose(scaled.sd / unit, fit.sd, rtol=5e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stated_sd_is_rescaled(rng, kind):
    stated = rng.uniform(1, 10, (150, 30))
    clean, sd, _ = unknown_errors(rng, stated.shape, 2, kind)
    sd = np.hypot(0.002 * stated, 0.05 * clean) if kind == "signal" else 0.2 * sd * stated
    X, stated[3, 4] = clean + rng.normal(0, sd), np.inf
    X[3, 4] = 1000
    fit = ml.mlpca(X, 2, noise=Estimated(kind, sd=stated))
    assert fit.sd[3, 4] == np.inf
    assert log_error(fit.sd[4:], sd[4:]) < 0.2
    same(fit.project(X, noise=Estimated(kind, sd=stated)).scores, fit.scores)
    limited = fit.project(X, noise=Estimated(kind, sd=stated), memory_limit=128 * 30 * 40)
    same(limited.scores, fit.scores)
    assert np.isfinite(fit.project(X[4:]).covariance).all()
    with pytest.raises(ValueError, match=r"fitted with noise=Estimated\(.*sd="):
        fit.project(X, noise=Estimated(kind))


def test_empty_and_constant_columns_get_the_usual_sd(rng):
    _, sd, X = unknown_errors(rng, (60, 20), 2, "columns")
    X[:, 0], X[:, 1], X[5] = np.nan, 0, np.nan
    with pytest.warns(UnderdeterminedWarning, match="No observation"):
        fit = ml.mlpca(X, 2, noise=Estimated("columns"))
    assert fit.converged
    assert log_error(fit.sd[2:], sd[2:]) < 0.25
    assert_allclose(fit.sd[:2], np.exp(np.log(sd[2:]).mean()), rtol=0.3)


def test_copies_of_a_column_are_named(rng):
    sd = np.r_[0.001, np.full(5, 0.05)]
    X = rng.random((50, 2)) @ rng.random((2, 6)) + rng.normal(0, sd, (50, 6))
    with pytest.warns(UnderdeterminedWarning, match="no residuals in columns 0, 6 "):
        ml.mlpca(np.c_[X, X[:, 0]], 2, noise=Estimated("columns"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["mlpca", "parafac"])
def test_data_without_noise(rng, model, kind):
    clean = unknown_errors(rng, SHAPES[model], 2, kind)[0]
    with pytest.warns(UnderdeterminedWarning, match="no residuals in X"):
        fit = getattr(ml, model)(clean, 2, noise=Estimated(kind))
    assert_allclose(fit.reconstruct(), clean, atol=1e-10)
    assert 0 < fit.sd.min() <= fit.sd.max() < 1e-10


def test_an_sd_that_has_not_settled_is_not_converged(rng):
    X = unknown_errors(rng, (40, 20), 2, "both")[2]
    whole = ml.mlpca(X, 2, noise=Estimated("both"))
    with pytest.warns(ConvergenceWarning, match="sd has not settled"):
        cut = ml.mlpca(X, 2, noise=Estimated("both"), max_iter=1)
    assert not cut.converged
    assert ml.mlpca(X, 2, noise=Estimated("both"), max_iter=1, init=whole).converged
    resumed = ml.mlpca(X, 2, noise=Estimated("both"), init=cut)
    assert resumed.converged
    same(resumed.sd, whole.sd)


@pytest.mark.grid
@pytest.mark.parametrize("loss", ["huber", "student"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", SHAPES)
def test_spikes_do_not_inflate_the_sd_under_a_robust_loss(rng, model, kind, loss):
    clean, sd, X = unknown_errors(rng, SHAPES[model], 2, kind, 0.03)
    is_spike, fit_of = rng.random(X.shape) < 0.05, getattr(ml, model)
    X = X + 50 * sd * is_spike
    fit, known = fit_of(X, 2, noise=Estimated(kind), loss=loss), fit_of(X, 2, sd=sd, loss=loss)
    assert fit.converged
    assert abs(np.log(fit.sd / sd).mean()) < (0.05 if loss == "student" else 0.15)
    errors = [np.linalg.norm(each.reconstruct() - clean) for each in (fit, known)]
    assert errors[0] < (1.1 if loss == "student" else 1.5) * errors[1]
    assert np.nanmax(fit.cell_weights(X)[is_spike]) < 0.3
    assert fit.objective == pytest.approx(fit_of(X, 2, sd=fit.sd, loss=loss).objective, rel=1e-4)
    if kind in ("columns", "signal"):  # a new sample does not have its own factor
        same(fit.project(X).scores, fit.concentrations if model == "mcr" else fit.scores)


@pytest.mark.parametrize("kind", KINDS)
def test_gross_outliers_do_not_take_a_component(rng, kind):
    clean, sd, X = unknown_errors(rng, (80, 40), 2, kind)
    spiked = X + 1e4 * sd * (rng.random(X.shape) < 0.05)
    fits = ml.mlpca(spiked, 2, noise=Estimated(kind), loss="student"), ml.mlpca(X, 2, sd=sd)
    errors = [np.linalg.norm(each.reconstruct() - clean) for each in fits]
    assert errors[0] < 1.3 * errors[1]


@pytest.mark.parametrize("kind", ["columns", "signal"])
def test_the_robust_sd_is_consistent_in_a_batch_and_a_stream(rng, kind):
    _, sd, X = unknown_errors(rng, (200, 40), 2, kind)
    settings = {"noise": Estimated(kind), "loss": "student"}
    streamed = ml.mlpca(X, 2, **settings, memory_limit=128 * 40 * 70)
    assert abs(np.log(streamed.sd / sd).mean()) < 0.03
    same(ml.mlpca(np.stack((2 * X, X)), 2, **settings)[1].sd, streamed.sd)


@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_constraints_and_several_starts(seed):
    rng = np.random.default_rng(seed)
    clean, sd, X = unknown_errors(rng, (80, 30), 2, "columns")
    total = clean.sum(1, keepdims=True)
    X = clean / total + rng.normal(0, sd / 10, X.shape)
    fit = ml.mcr(X, 2, noise=Estimated("columns"), constraints={0: "closure"}, n_starts=3)
    assert_allclose(fit.concentrations.sum(1), 1)
    assert (len(fit.start_chi2), fit.converged) == (3, True)
    assert np.median(abs(np.log(fit.sd / sd * 10))) < 0.1


@pytest.mark.grid
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", SHAPES)
def test_a_batch_and_a_stream_agree_with_single_fits(rng, model, kind):
    X = np.stack([unknown_errors(rng, SHAPES[model], 2, kind, 0.03)[2] for _ in range(4)])
    X[3, 0] = np.nan  # so that this member goes alone
    stated = rng.uniform(1, 1.5, X.shape[-1])
    fit_of, errors = getattr(ml, model), Estimated(kind, sd=stated)
    with pytest.warns(UnderdeterminedWarning, match="member 3"):
        batch = fit_of(X, 2, noise=errors, **{"batch_dims": 1} if X.ndim > 3 else {})
    assert batch.converged.all()
    assert batch.p_value is None
    alone = fit_of(X[1], 2, noise=errors)
    streamed = fit_of(X[1], 2, noise=errors, memory_limit=128 * X[0, 0].size * 15)
    for other in batch[1], streamed:
        same(other.sd, alone.sd)
        assert_allclose(other.reconstruct(), alone.reconstruct(), atol=1e-4)
    same(np.broadcast_to(batch.sd, X.shape)[1], np.broadcast_to(alone.sd, X[1].shape))
    same(batch.project(X[:, 1:]).chi2[1], alone.project(X[1, 1:]).chi2, 0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["mlpca", "parafac"])
def test_new_samples_get_the_estimated_errors(rng, model, kind):
    _, sd, X = unknown_errors(rng, (120, *SHAPES[model][1:]), 2, kind, 0.05)
    fit = getattr(ml, model)(X[:100], 2, noise=Estimated(kind))
    same(fit.project(X[:100]).scores, fit.scores)
    found = fit.project(X[100:])
    same(fit.project(X[100:], memory_limit=128 * X[0].size * 7).scores, found.scores)
    if kind in ("columns", "signal"):
        known = fit.project(X[100:], sd=np.broadcast_to(sd, X.shape)[100:])
        assert found.chi2.sum() == pytest.approx(known.chi2.sum(), rel=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_saving_and_pickling(rng, tmp_path, kind):
    X = torch.tensor(unknown_errors(rng, (30, 12), 2, kind)[2]).float()
    errors = Estimated(kind, sd=None if kind == "rows" else torch.rand(12) + 1)
    mltorch.save(errors, tmp_path / "errors")
    fit = mltorch.mlpca(X, 2, noise=pickle.loads(pickle.dumps(mltorch.load(tmp_path / "errors"))))
    assert fit.sd.dtype == fit.scores.dtype == fit.chi2.dtype == torch.float32
    assert torch.equal(fit.sd, mltorch.mlpca(X, 2, noise=errors).sd)
    model = mltorch.mlpcr(X, fit.scores[:, 0], 2, noise=errors)
    for original, use in (fit, lambda a: a.project(X).chi2), (model, lambda a: a.predict(X)):
        mltorch.save(original, tmp_path / "model")
        for copy in mltorch.load(tmp_path / "model"), pickle.loads(pickle.dumps(original)):
            assert torch.equal(use(copy), use(original))


def test_labels(rng):
    X = pd.DataFrame(unknown_errors(rng, (30, 6), 2, "columns")[2], columns=list("abcdef"))
    stated = pd.Series(rng.uniform(1, 3, 6), X.columns)
    plain = ml.mlpca(X.to_numpy(), 2, noise=Estimated("rows", sd=stated.to_numpy()))
    same(ml.mlpca(X, 2, noise=Estimated("rows", sd=stated[::-1])).sd, plain.sd, 1e-9)
    fit = ml.mlpca(X, 2, noise=Estimated("columns"))
    same(fit.project(X.iloc[:, ::-1]).scores, fit.scores)


def test_diagnostics_use_the_estimate(rng):
    X = unknown_errors(rng, (20, 8, 6), 2, "both")[2]
    fit = mltorch.parafac(X, 2, noise=Estimated("both"))
    assert mltorch.core_consistency(fit, X) == mltorch.core_consistency(fit, X, sd=fit.sd)
    shown, given = (plot.residuals(fit, X, **each).collections[0] for each in ({}, {"sd": fit.sd}))
    assert_allclose(shown.get_array(), given.get_array())


@pytest.fixture
def standards(rng):
    """Ten of the channels are far noisier than the others."""
    y, sd = rng.random((40, 2)), np.r_[np.full(10, 1.0), np.full(20, 0.01)]
    return y @ rng.random((2, 30)) + rng.normal(0, sd, (40, 30)), y, sd


@pytest.mark.parametrize("method", ["mlpcr", "mllrr"])
def test_calibrations(standards, method):
    X, y, sd = standards
    calibrate = getattr(ml, method)
    model = calibrate(X[:30], y[:30], 2, noise=Estimated("columns"))
    known = calibrate(X[:30], y[:30], 2, sd=sd)
    assert (model.rmsep(X[30:], y[30:]) < 1.3 * known.rmsep(X[30:], y[30:])).all()
    assert_allclose(model.assess(X[30:]).sd, known.assess(X[30:]).sd, rtol=0.3)
    assert_allclose(model.predict(X), X @ model.coefficients + model.intercept, atol=1e-9)


@pytest.mark.grid
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["mlpcr", "mllrr"])
def test_each_fold_estimates_its_own_errors(rng, method, kind):
    clean, _, X = unknown_errors(rng, (40, 20), 2, kind)
    y, groups, errors = clean[:, 0], np.arange(40) % 2, Estimated(kind)
    found = ml.cross_validate(X, y, [2], method, noise=errors, groups=groups)
    model = getattr(ml, method)(X[1::2], y[1::2], 2, noise=errors)
    assert found.converged
    same(found.predictions[0, ::2], model.predict(X[::2]))


@pytest.mark.parametrize("is_stated", [False, True])
def test_estimators(rng, standards, is_stated):
    X, y, _ = standards
    errors = Estimated("columns", sd=rng.uniform(1, 1.1, X.shape) if is_stated else None)
    scores = cross_val_score(estimators.MLPCR(2), X, y, cv=2, params={"noise": errors})
    assert scores.min() > 0.99
    pca = estimators.MLPCA(2)
    same(pca.fit_transform(X, noise=errors), pca.model_.scores)
    assert_allclose(pca.transform(X), pca.model_.scores, atol=0.01)
    corrector = estimators.DriftCorrector(2, order=0).fit(X, noise=errors)
    assert_allclose(corrector.transform(X + 5), X, atol=0.05)
    gappy = X.copy()
    gappy[0, 20] = np.nan
    filled = estimators.MLPCAImputer(2).fit_transform(gappy, noise=errors)
    assert filled[0, 20] == pytest.approx(X[0, 20], abs=0.05)


def test_metal_ions_without_sd_or_replicates(real_data):
    X, _, y = metal_ions(real_data("metal_ions"))
    found = ml.cross_validate(
        X, y, [3], noise=Estimated("columns"), leave_out="scores", fit_intercept=False
    )
    assert found.converged
    assert (found.rmsecv[0] < [0.35, 0.12, 0.7]).all()


@pytest.fixture
def files(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean, _, X = unknown_errors(rng, (30, 8), 2, "both")
    cube = unknown_errors(rng, (20, 5, 4), 2, "columns")[2]
    for name, each in {"X": X, "y": clean[:, :1], "cube": cube}.items():
        np.save(name, each)
    return X, cube


def summary_of(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("kind", KINDS)
def test_the_command_writes_an_sd_that_it_reads(files, capsys, kind):
    fit = ml.mlpca(files[0], 2, noise=Estimated(kind))
    command = "mlpca", "X.npy", "--rank", "2"
    plots = "--plots" if kind == "signal" else "--no-plots"
    found = summary_of(capsys, *command, "--estimate-errors", kind, "--out", "out", plots)
    assert (found["estimated_errors"], found["p_value"]) == (kind, None)
    same(pd.read_csv("out/estimated_sd.csv", index_col=0), np.atleast_2d(fit.sd), 1e-9)
    again = summary_of(capsys, *command, "--sd", "out/estimated_sd.csv")
    assert again["chi2"] == pytest.approx(fit.chi2, rel=1e-4)
    same(summary_of(capsys, "apply", "out", "X.npy")["scores"], fit.scores)
    calibrate = "calibrate", "X.npy", "--references", "y.npy", "--rank", "2", "--no-intercept"
    summary_of(capsys, *calibrate, "--estimate-errors", kind, "--out", "model", "--no-plots")
    same(pd.read_csv("model/estimated_sd.csv", index_col=0), np.atleast_2d(fit.sd))


def test_the_command_on_a_streamed_tensor(files, capsys):
    command = "parafac", "cube.npy", "--rank", "2", "--memory-limit", "30kB", "--estimate-errors"
    summary_of(capsys, *command, "columns", "--out", "out", "--no-plots")
    same(np.load("out/estimated_sd.npy")[0], ml.parafac(files[1], 2, noise=Estimated("columns")).sd)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main([*command, "signal", "--sd", "2", "--out", "large"]) == 0
    assert "as large as the data" in capsys.readouterr().err
    calibrate = "calibrate", "X.npy", "--references", "y.npy", "--rank", "2", "--method", "pls"
    assert main([*calibrate, "--estimate-errors", "rows"]) != 0
    assert "only with mlpcr and mllrr" in capsys.readouterr().err


def test_refusals(rng, tmp_path):
    X, errors = torch.tensor(unknown_errors(rng, (12, 6), 2, "signal")[2]), Estimated("signal")
    tracked = X.clone().requires_grad_()
    for words, call in {
        "kind must be": lambda: Estimated("cells"),
        "does not broadcast": lambda: mltorch.mlpca(X, 2, noise=Estimated("rows", sd=[1, 2])),
        "sd is zero": lambda: mltorch.mlpca(X, 2, noise=Estimated("rows", sd=0)),
        "To rescale sd": lambda: mltorch.mlpca(X, 2, sd=1, noise=errors),
        "no residuals are left": lambda: mltorch.mlpca(X, 6, noise=errors),
        "no checkpoint": lambda: mltorch.mcr(X, 2, noise=errors, checkpoint=tmp_path / "progress"),
        "nothing to estimate": lambda: mltorch.mcr(X, 2, noise=errors, loss="poisson"),
        "not estimated under limits": lambda: mltorch.mcr(X, 2, noise=errors, limits=(0, None)),
        "no group": lambda: mltorch.mcr(X, 2, noise=errors, group=object()),
        "cannot choose": lambda: mltorch.select_rank(X, [1, 2], noise=errors),
        "through an estimated sd": lambda: mltorch.mlpca(tracked, 2, noise=errors),
        "follows the signal": lambda: mltorch.mlpca(X, 2, noise=errors).project(tracked),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("sd", [None, 0.1])
def test_calls_that_need_known_errors_say_so(rng, sd):
    X, errors = torch.tensor(unknown_errors(rng, (12, 8), 2, "rows")[2]), Estimated("rows", sd=sd)
    y, cube, given = X[:, 0], X.view(12, 4, 2), {"noise": errors}
    fit, steps = mltorch.mlpca(X, 2), mltorch.pretreatment.baseline(1)
    for call in (
        lambda: mltorch.lwr(X, y, 2, 8, **given),
        lambda: mltorch.lwr(X, y, 2, 8).predict(X, **given),
        lambda: mltorch.pls(X, y, 2).predict(X, **given),
        lambda: mltorch.mlpcr(X, y, 2).assess(X, **given),
        lambda: mltorch.mlpcr(X, y, 2).figures_of_merit(X, **given),
        lambda: mltorch.cross_validate(X, y, [2], "pcr", **given),
        lambda: mltorch.transfer(X, X + 1, 2).to_primary(X, **given),
        lambda: mltorch.target_test(X, X[0], 2, **given),
        lambda: mltorch.split_half(cube, 1, **given),
        lambda: mltorch.core_consistency(mltorch.parafac(cube, 1), cube, **given),
        lambda: mltorch.from_tensorly(mltorch.parafac(cube, 1).factors, cube, **given),
        lambda: mltorch.correct_drift(fit, X, 0, **given),
        lambda: mltorch.fit_pretreatment(X, steps, **given),
        lambda: mltorch.fit_pretreatment(X, steps, sd=1).reduce(X, **given),
        lambda: noise.propagate(errors, torch.eye(8), X.shape),
        lambda: noise.propagate(errors, torch.eye(96), X.shape, None),
        lambda: plot.residuals(fit, X, **given),
        lambda: mltorch.nn.MLProjection(fit.loadings)(X, **given),
        lambda: mltorch.nn.LowRankLoss(2)(X, **given),
        lambda: mltorch.nn.GaussianNLLLoss()(X, X, **given),
        lambda: estimators.TargetFactorAnalysis(2).fit(X, **given),
    ):
        with pytest.raises(ValueError, match="needs known errors"):
            call()
