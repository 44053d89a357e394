"""Missing cells, and rows or columns with too few observations."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from mltorch import UnderdeterminedWarning
from mltorch.numpy import mlpca
from tests.brute_force import OFFSETS, chi2_of
from tests.simulated import noisy


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_every_way_to_mark_a_gap_is_the_same_whatever_lies_in_it(rng, kernels):
    X, sd = noisy(rng, missing=0.15)
    gaps, expected = np.isnan(X), mlpca(X, 2, sd=sd)
    junk = rng.choice([0, -1, 1e300, np.inf, -np.inf, np.nan], X.shape)
    junk_X, junk_sd = np.where(gaps, junk, X), np.where(gaps, junk, sd)
    for values, errors in (
        (X, junk_sd),
        (junk_X, np.where(gaps, np.inf, sd)),
        (np.ma.array(junk_X, mask=gaps), junk_sd),
        (junk_X, np.ma.array(junk_sd, mask=gaps)),
        (torch.masked.masked_tensor(torch.tensor(junk_X), torch.tensor(~gaps)), junk_sd),
    ):
        fit = mlpca(values, 2, sd=errors)
        assert (fit.chi2, fit.dof) == (expected.chi2, expected.dof)
        assert_array_equal(fit.reconstruct(), expected.reconstruct())


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("shape", [(30, 14), (14, 30)])
def test_short_rows_and_columns_do_not_spoil_the_rest(rng, kernels, shape, offset):
    X, sd = noisy(rng, *shape, rank=3)
    X[0] = X[:, 0] = np.nan
    X[1, 2:] = X[4:, 1] = X[2, 1] = np.nan  # each is left with a cell or two, one of them shared
    with pytest.warns(UnderdeterminedWarning) as caught:
        fit = mlpca(X, 3, sd=sd, offset=offset)
    openings = [str(each.message).partition(" (")[0] for each in caught]
    assert openings == [
        "No observation in row 0",
        "Too few observations for rank 3 in row 1",
        "No observation in column 0",
        "Too few observations for rank 3 in column 1",
    ]
    clean, fitted = mlpca(X[2:, 2:], 3, sd=sd[2:, 2:], offset=offset), fit.reconstruct()
    assert (fit.converged, fit.dof) == (True, clean.dof)
    assert fit.chi2 == pytest.approx(clean.chi2, rel=1e-9)
    assert fit.chi2 == pytest.approx(chi2_of(fitted, X, sd), rel=1e-9)
    assert_allclose(fitted[2:, 2:], clean.reconstruct(), atol=1e-6)
    assert np.isnan([*fit.scores[0], *fit.loadings[0], *fitted[0], *fitted[:, 0]]).all()
    assert np.isfinite(fitted[1:, 1:]).all()

    with pytest.warns(UnderdeterminedWarning, match="rows 0, 1"):
        spread = fit.project(X, sd=sd).reconstruction_sd()
    assert np.isinf(spread[:2]).all()
    assert np.isinf(spread[:, :2]).all()
    assert_allclose(
        spread[2:, 2:], clean.project(X[2:, 2:], sd=sd[2:, 2:]).reconstruction_sd(), 1e-4
    )


def test_a_wild_short_row_does_not_turn_the_axes(rng):
    X, sd = noisy(rng)
    X[0] = np.nan
    X[0, 3] = 1e9
    with pytest.warns(UnderdeterminedWarning, match="row 0"):
        fit = mlpca(X, 2, sd=sd, offset="columns")
    assert_allclose(fit.loadings, mlpca(X[1:], 2, sd=sd[1:], offset="columns").loadings, atol=1e-7)


def test_a_column_that_leans_on_a_short_row_is_short_too(rng):
    X, sd = noisy(rng)
    X[0, 1:] = X[2:, 0] = np.nan
    with pytest.warns(UnderdeterminedWarning) as caught:
        fit = mlpca(X, 2, sd=sd)
    assert "column 0" in str(caught[1].message)
    assert chi2_of(fit.reconstruct(), X, sd) == pytest.approx(
        mlpca(X[1:, 1:], 2, sd=sd[1:, 1:]).chi2
    )


def test_blocks_that_share_nothing_are_pointed_out(rng):
    X, sd = noisy(rng, 30, 16)
    X[:15, 8:] = X[15:, :8] = np.nan
    with pytest.warns(UnderdeterminedWarning, match="blocks"):
        mlpca(X, 2, sd=sd)


def test_a_narrow_band_of_observations_is_enough(rng):
    X, sd = noisy(rng, 80, 40)
    X[abs(np.arange(80)[:, None] / 2 - np.arange(40)) > 7] = np.nan
    fit = mlpca(X, 2, sd=sd, n_starts=3)
    assert fit.converged
    assert 1e-3 < fit.p_value < 1 - 1e-3


@pytest.mark.parametrize(
    "kept", [np.zeros((6, 6)), np.eye(6), np.eye(6) + np.roll(np.eye(6), 1, 0)]
)
def test_too_few_observations_overall(kept):
    with pytest.raises(ValueError, match="too few observed cells"):
        mlpca(np.where(kept, 1.0, np.nan), 2)
