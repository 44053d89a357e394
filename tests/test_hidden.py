"""Components that hide in cells that were not observed."""

import re
import warnings

import numpy as np
import pytest
import tensorly as tl

from mltorch import UnderdeterminedWarning
from mltorch._models.mlpca import method as module
from mltorch.numpy import factor_match, least_squares, mcr, miles, mlpca, parafac, tucker
from mltorch_kernels.cells import Cells
from tests.multiway import bands, compose

HIDDEN = "cells that were not observed"


def fluorescence(seed, cut=15, noise=0.005):
    """At long excitation, all the first dye's emission is cut away, so nothing holds it there."""
    rng, em, ex = np.random.default_rng(seed), np.arange(280, 601, 5.0), np.arange(240, 451, 10.0)
    truth = [
        rng.lognormal(0, 0.6, (20, 3)),
        bands(em, [340, 420, 480], [22, 35, 40]),
        bands(ex, [275, 320, 370], [15, 28, 35]) + 0.6 * bands(ex, [230, 245, 260], 15),
    ]
    X = compose(truth) + noise * rng.normal(size=(20, len(em), len(ex)))
    X[:, em[:, None] < ex + cut] = np.nan
    return X, truth


def remedied(model, X, rank, message, rough=0.0, **options):
    """Doing just what the warning says."""
    noise = float(re.search(r"about (\S+), by the residuals", str(message))[1])
    sd = np.where(np.isnan(X), np.nanstd(X), noise)
    return model(np.where(np.isnan(X), rough, X), rank, sd=sd, **options)


def share_in_gaps(X, factors):
    """Of each component's sum of squares."""
    squares = [compose([each[:, [a]] ** 2 for each in factors]) for a in range(factors[0].shape[1])]
    return np.array([each[np.isnan(X)].sum() / each.sum() for each in squares])


@pytest.mark.parametrize(
    ("seed", "cut", "noise", "constraints"),
    [(0, 15, 0.005, None), (3, 15, 0.005, "nonnegative"), (10, 0, 0.005, "nonnegative")],
)
def test_parafac_names_it_and_the_remedy_works(seed, cut, noise, constraints):
    X, truth = fluorescence(seed, cut, noise)
    with pytest.warns(UnderdeterminedWarning, match=HIDDEN) as caught:
        fit = parafac(X, 3, constraints=constraints)
    shares, message = share_in_gaps(X, fit.factors), caught[0].message
    assert f"component {shares.argmax()} (" in str(message) and f"{shares.max():.0%}" in str(
        message
    )
    assert factor_match(fit, truth).score < 0.98
    fit = remedied(parafac, X, 3, message, constraints=constraints)
    assert fit.converged and factor_match(fit, truth).score > 0.999


@pytest.mark.parametrize("model", [tucker, mlpca, mcr])
def test_the_other_models_and_the_remedy(model):
    X, truth = fluorescence(0)
    X, clean = (each if model is tucker else each[0] for each in (X, compose(truth)))
    with pytest.warns(UnderdeterminedWarning, match=HIDDEN) as caught:
        fit = model(X, 3, tol=1e-7, n_starts=1)
    held = remedied(model, X, 3, caught[0].message, tol=1e-7)
    before, after = (np.abs(each.reconstruct() - clean).max() for each in (fit, held))
    assert after < 0.15 * clean.max() and before > 5 * after


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*from only one start")
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_column_means_mend_a_fit_that_ran_off_into_scattered_gaps(seed):
    rng = np.random.default_rng(seed)
    clean = rng.lognormal(size=(60, 3)) @ bands(np.arange(50) / 50, [0.3, 0.5, 0.7], 0.06).T
    X = clean + 0.01 * rng.normal(size=clean.shape)
    X[rng.random(X.shape) < 0.8] = np.nan
    with pytest.warns(UnderdeterminedWarning, match=HIDDEN):
        fit = mcr(X, 3, sd=0.01, n_starts=1)
    sd = np.where(np.isnan(X), np.nanstd(X), 0.01)
    held = mcr(np.where(np.isnan(X), np.nanmean(X, 0), X), 3, sd=sd, tol=1e-7)
    before, after = (np.std(each.reconstruct() - clean) / clean.std() for each in (fit, held))
    assert before > 1 and after < 0.4


@pytest.mark.parametrize("options", [{"memory_limit": "60kB"}, {"sd": 1e-100}], ids=str)
def test_it_is_seen_in_parts_and_in_any_units(options):
    X = fluorescence(0)[0][0] * options.get("sd", 1)
    with pytest.warns(UnderdeterminedWarning, match=f"component 1 .*{HIDDEN}: up to 72%"):
        mlpca(X, 3, **options)


def test_the_units_of_rows_and_columns_neither_cause_it_nor_cure_it(rng):
    X = fluorescence(0)[0][0]
    sd = 10 ** rng.uniform(-0.5, 0.5, (65, 1)) * 10 ** rng.uniform(-0.5, 0.5, 22)
    with pytest.warns(UnderdeterminedWarning, match=HIDDEN):
        mlpca(X * sd, 3, sd=sd)
    sd = np.outer([1e3] + [1] * 11, [1e3] + [1] * 9)
    X = sd * (np.outer(1 + rng.random(12), 1 + rng.random(10)) + 0.01 * rng.normal(size=sd.shape))
    X[0, 0] = np.nan
    fit = mlpca(X, 1, sd=sd)
    assert share_in_gaps(X, [fit.scores, fit.loadings]) > 0.99


def test_a_batch_names_the_member(rng):
    X, truth = fluorescence(0)
    sound = compose(truth)[1] + 0.005 * rng.normal(size=X[0].shape)
    sound[rng.random(sound.shape) < 0.2] = np.nan
    with pytest.warns(UnderdeterminedWarning, match=f"batch member 1 .*{HIDDEN}"):
        assert mlpca(np.stack((sound, X[0])), 3).converged.all()


def test_miles_looks_at_the_components_of_its_state():
    X = fluorescence(0)[0][0]
    with pytest.warns(UnderdeterminedWarning, match=HIDDEN):
        start = mlpca(X, 3)
    with pytest.warns(UnderdeterminedWarning, match=HIDDEN):
        miles(X, least_squares.pca(3), init=start, tol=1e-3)


def test_a_known_profile_may_lie_in_the_gaps(rng):
    spectra = bands(np.arange(40), [10, 30], 4)
    amounts = np.c_[rng.random(30), np.r_[np.full(6, 9.0), rng.random(24)]]
    X = amounts @ spectra.T + 0.001 * rng.normal(size=(30, 40))
    X[:6, 26:] = np.nan
    fit = mcr(X, 2, constraints={1: spectra})
    assert share_in_gaps(X, [fit.concentrations, spectra])[1] > 0.8


@pytest.mark.parametrize("missing", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("model", [mlpca, mcr, parafac, tucker])
@pytest.mark.grid
def test_random_gaps_raise_no_alarm(rng, model, missing):
    shape = (100, 90) if model in (mlpca, mcr) else (15, 20, 12)
    clean = compose([rng.random((size, 3)) ** 3 for size in shape])
    X = clean + 0.05 * clean.std() * rng.normal(size=shape)
    X[rng.random(shape) < missing] = np.nan
    assert np.std(model(X, 3, tol=1e-6).reconstruct() - clean) < 0.1 * clean.std()


def test_a_peak_that_is_missing_but_well_determined_raises_no_alarm(rng):
    clean = compose([np.r_[5, rng.uniform(0.5, 1, 5)][:, None] for _ in range(3)])
    X = clean + 0.01 * rng.normal(size=clean.shape)
    X[rng.random(X.shape) < 0.2] = X[0, 0, 0] = np.nan
    fit = parafac(X, 1)
    assert share_in_gaps(X, fit.factors) > 0.6
    assert np.abs(fit.reconstruct() - clean).max() < 0.01 * clean.max()


def test_a_large_fit_is_judged_from_a_sample_of_its_rows(rng, monkeypatch):
    X = rng.normal(size=(20_000, 2)) @ rng.normal(size=(2, 30)) + rng.normal(size=(20_000, 30))
    X[rng.random(X.shape) < 0.3] = np.nan
    read, load, check = [], Cells.load, module.warn_of_hidden

    def counted(*arguments):
        monkeypatch.setattr(Cells, "load", lambda *both: read.append(len(both[1])) or load(*both))
        check(*arguments)

    monkeypatch.setattr(module, "warn_of_hidden", counted)
    mlpca(X, 2, tol=1e-3)
    assert 0 < sum(read) < len(X) / 10


def test_one_sample_that_hides_a_component_is_found_among_many(rng):
    spectra = bands(np.arange(40), [10, 30], 2)
    X = rng.random((3000, 2)) @ spectra.T + 0.01 * rng.normal(size=(3000, 40))
    X[rng.random(X.shape) < 0.1] = X[1234, 20:] = np.nan
    with pytest.warns(UnderdeterminedWarning, match=HIDDEN):
        fit = mcr(np.where(np.arange(40) == 19, 0.01, X), 2, constraints={1: spectra})
    assert fit.concentrations[1234, 1] > 100


@pytest.mark.parametrize("cut", [10, 20])
def test_a_sound_fit_of_a_cut_triangle_raises_no_alarm(real_data, cut):
    data = real_data("dorrit")
    X, em, ex = (
        data["X"][5:, 46:237:5, 6:],
        data["emission_nm"][46:237:5],
        data["excitation_nm"][6:],
    )
    X[:, em[:, None] < ex + cut] = np.nan
    fit = parafac(X[:, em >= ex[0] + cut], 4, constraints="nonnegative", tol=1e-7)
    assert np.corrcoef(fit.scores.T, data["conc_uM"][5:].T)[:4, 4:].max(0).min() > 0.95


@pytest.mark.thorough
def test_measured_gaps_raise_no_alarm(real_data):
    kinetic, sdss = tl.datasets.load_kinetic(), real_data("sdss_rm017")
    X = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    with warnings.catch_warnings(record=True) as caught, np.errstate(divide="ignore"):
        warnings.simplefilter("always")
        parafac(X, 4, constraints="nonnegative", n_starts=1)
        mlpca(real_data("lrmf_dino_trimmed")["X"], 4, n_starts=1)
        for rank in 3, 8:
            mlpca(sdss["flux"], rank, sd=sdss["ivar"] ** -0.5, n_starts=1)
    assert not [each for each in caught if HIDDEN in str(each.message)]
