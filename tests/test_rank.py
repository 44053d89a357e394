import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import mltorch
from mltorch import noise, plot
from mltorch.numpy import mlpca, select_rank
from tests.multiway import compose
from tests.simulated import noisy, thesis_set


@pytest.mark.parametrize("number", [2, 4, 5])
def test_finds_the_true_rank(rng, number):
    simulation = thesis_set(number, rng)
    X, options = simulation.measure(rng), {"sd": simulation.sd, "offset": simulation.offset}
    selection = select_rank(X, range(1, 5), **options)
    assert (selection.rank, selection.ranks) == (simulation.rank, [1, 2, 3, 4])
    assert (np.diff(selection.chi2) < 0).all()
    extra = simulation.offset is not None
    m, n = X.shape
    assert selection.dof.tolist() == [(m - p - extra) * (n - p - extra) for p in range(1, 5)]
    assert selection.fits[2].chi2 == mlpca(X, 2, **options).chi2
    assert "selected" in repr(selection).splitlines()[simulation.rank]


def test_says_so_when_every_rank_is_rejected(rng):
    X, sd = noisy(rng, 10, 4)
    with pytest.warns(UserWarning, match="sd is too small"):
        assert select_rank(X, [2, 4], sd=sd / 10).rank is None


@pytest.mark.parametrize(
    ("ranks", "error", "message"),
    [(3, TypeError, "range"), ([], ValueError, "empty"), ([1, 99], ValueError, "too high")],
)
def test_wrong_ranks(rng, ranks, error, message):
    with pytest.raises(error, match=message):
        select_rank(noisy(rng)[0], ranks)


def mixtures(rng, shape, rank=2, sd=0.01):
    return compose([rng.random((size, rank)) ** 2 for size in shape]) + sd * rng.normal(size=shape)


@pytest.mark.parametrize(
    ("model", "shape"), [("mlpca", (24, 14)), ("mcr", (24, 14)), ("parafac", (9, 8, 7))]
)
def test_cross_validation_finds_the_true_rank_without_sd(rng, model, shape):
    n_right, quick = 0, {"n_starts": 1, "max_iter": 60}
    for rank in [1, 2, 3, 2, 3] * 2:
        X = mixtures(rng, shape, rank, sd=0.003)
        X[rng.random(shape) < 0.05] = np.nan
        ranks = range(max(1, rank - 1), rank + 2)
        with warnings.catch_warnings(action="ignore", category=mltorch.ConvergenceWarning):
            found = select_rank(X, ranks, model=model, method="cv", **quick)
        n_right += found.rank == found.elbow == rank
    assert n_right >= 9


def test_the_held_out_error_is_that_of_new_measurements(rng):
    """At the true rank it is the sd, and a little more for the error of the fit."""
    sd = 0.01 * rng.uniform(1, 3, (80, 1)) * rng.uniform(1, 3, 40)
    X = mixtures(rng, sd.shape, sd=sd) + 5 * rng.random(40)
    found = select_rank(X, [1, 2, 3], method="cv", sd=sd, offset="columns")
    assert found.rank == found.minimum == 2
    assert 1 < found.rmsecv[1] < 1.15
    assert found.fits[2].chi2 == pytest.approx(mlpca(X, 2, sd=sd, offset="columns").chi2)


def test_sd_keeps_noisy_columns_from_hiding_a_component(rng):
    sd = np.where(np.arange(20) < 3, 3, 0.003)
    X = mixtures(rng, (40, 20), sd=sd)
    assert select_rank(X, [1, 2, 3], method="cv", sd=100 * sd).rank == 2
    assert select_rank(X, [1, 2, 3], method="cv").rank != 2


def test_ranks_that_overfit_wildly_and_rows_with_few_cells(rng):
    X = mixtures(rng, (30, 8), sd=0.003)
    X[0], X[1, 1:], X[2, 2:], X[3, 3:] = np.nan, np.nan, np.nan, np.nan
    with pytest.warns(mltorch.UnderdeterminedWarning):
        found = select_rank(X, [1, 2, 3, 5, 8], method="cv", n_starts=1, max_iter=50)
    assert (found.rank, found.elbow) == (2, 2)
    assert found.rmsecv[1] < 0.01 < 0.1 < found.rmsecv[-1]


def test_one_wild_fold_does_not_decide(rng):
    X = mixtures(rng, (30, 12), sd=0.003)
    X[0, 0] += 1  # a loss of 2700 among the 50 cells of its fold
    found = select_rank(X, [1, 2], method="cv", sd=0.003, loss="huber", n_starts=1)
    assert found.rank == 2 and found.rmsecv[1] < 1.6


def test_a_few_cells_with_far_too_small_an_sd_do_not_decide(rng):
    X = mixtures(rng, (40, 20))
    sd = np.where(rng.random(X.shape) < 0.02, 1e-4, 0.01)
    found = select_rank(X, [1, 2], method="cv", sd=sd, n_starts=1)
    assert found.rank == 2 and found.rmsecv[1] < 3


def test_exact_data_have_their_own_rank(rng):
    assert select_rank(mixtures(rng, (15, 10), sd=0), [1, 2, 3], method="cv").rank == 2


def test_the_elbow_passes_over_small_real_components(rng):
    X = mixtures(rng, (60, 30), sd=0.001)
    X += 0.0007 * rng.normal(size=(60, 2)) @ rng.normal(size=(2, 30))
    found = select_rank(X, range(1, 5), method="cv")
    assert (found.elbow, found.rank, found.minimum) == (2, 4, 4)
    lines = repr(found).splitlines()
    assert "elbow" in lines[2] and "minimum" in lines[4] and "still falls" in lines[5]
    ax = plot.ranks(found, ax=Figure().add_subplot())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), found.rmsecv)
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [4, 2]


def test_labels_constraints_and_saving(rng, tmp_path):
    amounts, sd = np.r_[np.eye(2), rng.dirichlet([1, 1], 18)], rng.uniform(0.002, 0.02, 8)
    X = pd.DataFrame(
        amounts @ rng.random((2, 8)) + sd * rng.normal(size=(20, 8)), None, [*"abcdefgh"]
    )
    options = {"model": "mcr", "method": "cv", "constraints": {0: "closure"}, "n_starts": 1}
    found = mltorch.select_rank(X, [1, 2], sd=pd.Series(sd, X.columns)[::-1], **options)
    plain = mltorch.select_rank(torch.tensor(X.values), [1, 2], sd=sd, **options)
    mltorch.save(found, tmp_path / "ranks")
    loaded = mltorch.load(tmp_path / "ranks")
    torch.testing.assert_close(loaded.rmsecv, plain.rmsecv, rtol=1e-3, atol=0)
    assert (loaded.rank, loaded.elbow, loaded.dof, loaded.p_value) == (2, 2, None, None)
    np.testing.assert_allclose(loaded.fits[2].concentrations.sum(1), 1)


def test_the_chi2_test_serves_parafac(rng):
    found = select_rank(mixtures(rng, (9, 8, 7)), [1, 2], model="parafac", sd=0.01)
    assert (found.rank, found.dof.tolist(), found.rmsecv) == (2, [504 - 22, 504 - 44], None)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((9, 6), {"method": "cv", "noise": noise.Correlated(np.eye(6) + 1)}, "independent errors"),
        ((9, 6), {"method": "cv", "memory_limit": "1GB"}, "no memory_limit"),
        ((9, 6), {"method": "cv", "folds": 2}, "at least 3"),
        ((9, 6), {"model": "mcr", "sd": 0.01}, 'no test. Use method="cv"'),
        ((9, 6), {"model": "mcr", "offset": "rows"}, "Only MLPCA has offsets"),
        ((9, 6), {"constraints": "nonnegative"}, 'model="mcr"'),
        ((9, 6), {"model": "tucker"}, "model must be"),
        ((9, 6), {"method": "aic"}, "method must be"),
        ((9, 6), {"model": "parafac"}, "For a matrix"),
        ((4, 3, 3), {"method": "cv"}, 'model="parafac"'),
        ((1, 5), {"method": "cv"}, "too few"),
    ],
)
def test_what_cannot_be_done_is_refused(rng, shape, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        select_rank(mixtures(rng, shape), [1], **options)


def test_a_robust_loss_does_not_take_spikes_for_components(rng):
    X = mixtures(rng, (40, 20), rank=3, sd=0.01)
    X += 10 * (rng.random(X.shape) < 0.03)
    options = {"method": "cv", "sd": 0.01, "n_starts": 1, "max_iter": 100}
    assert select_rank(X, [2, 3, 4], loss="student", **options).rank == 3
    assert select_rank(X, [2, 3, 4], **options).rank != 3


def test_censored_cells_are_scored_by_their_likelihood(rng):
    X = mixtures(rng, (40, 20), sd=0.01)
    limit = np.where(np.arange(20) < 10, np.quantile(X, 0.5, axis=0), -np.inf)
    X = np.maximum(X, limit)
    options = {"method": "cv", "sd": 0.01, "n_starts": 1, "max_iter": 100}
    found = select_rank(X, [1, 2, 3], limits=(limit, None), **options)
    assert found.rank == 2 and 0.8 < found.rmsecv[1] < 1.2
    assert "objective" in repr(found) and found.p_value is None
    assert select_rank(X, [1, 2, 3], **options).rank == 3
    with pytest.raises(ValueError, match="no test"):
        select_rank(X, [1], sd=0.01, loss="huber")


@pytest.mark.parametrize(("model", "link"), [("mcr", "identity"), ("mlpca", "log")])
def test_counts_are_scored_by_their_deviance(rng, model, link):
    signal = mixtures(rng, (50, 30), sd=0)
    X = rng.poisson(30 * signal if link == "identity" else np.exp(3 * signal))
    options = {"model": model, "method": "cv", "n_starts": 1, "max_iter": 100}
    found = select_rank(X, [1, 2, 3], loss=mltorch.losses.Poisson(link), **options)
    assert found.rank == 2 and 0.9 < found.rmsecv[1] < 1.3  # a cell's deviance is about 1
