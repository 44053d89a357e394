"""Awkward input gives the right result or a clear error."""

from functools import partial

import numpy as np
import pytest
import torch

import mltorch
from mltorch import UnderdeterminedWarning
from mltorch.numpy import factor_match, from_tensorly, mcr, parafac, tucker
from tests.brute_force import chi2_of
from tests.multiway import compose, measure, optimise, trilinear

MODELS = {
    "parafac": parafac,
    "tucker": tucker,
    "nonnegative parafac": partial(parafac, constraints="nonnegative"),
    "nonnegative tucker": partial(tucker, constraints="nonnegative"),
    "mcr": lambda X, rank, sd=None, **more: mcr(flat(X), rank, sd=flat(sd), **more),
}
every_model = pytest.mark.parametrize("fit", MODELS.values(), ids=MODELS)


def flat(X):
    return X if X is None else X.reshape(len(X), -1)


@every_model
@pytest.mark.parametrize("value", [0.0, 3.5])
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_constant_tensor(rng, fit, value, rank, is_weighted):
    X = np.full((6, 5, 4), value)
    result = fit(X, rank, sd=rng.uniform(1, 3, X.shape) if is_weighted else None)
    assert result.converged and result.chi2 < 1e-20
    np.testing.assert_allclose(result.reconstruct(), value, atol=1e-11)


@every_model
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("missing", [0, 0.03])
@pytest.mark.thorough
def test_a_rank_above_the_true_one(rng, fit, is_weighted, missing):
    _, sd, truth = trilinear(rng)
    X = compose(truth)
    gapped = np.where(rng.random(X.shape) < missing, np.nan, X)
    result = fit(gapped, 3, sd=sd if is_weighted else None)
    assert np.count_nonzero(getattr(result, "weights", [1, 1])) == 2
    assert result.converged
    np.testing.assert_allclose(flat(result.reconstruct()), flat(X), atol=1e-9)


def test_a_rank_above_the_size_of_a_mode(rng):
    for shape in (3, 9, 8), (4, 4, 12):
        truth = [rng.normal(size=(size, 5)) for size in shape]
        X, sd = measure(rng, compose(truth), 0.002)
        fit = parafac(X, 5, sd=sd, n_starts=3)
        assert fit.converged and fit.chi2 == pytest.approx(optimise(X, sd, truth)[0], rel=1e-8)
    with pytest.raises(ValueError, match="two modes of at least 5"):
        parafac(X, 5, init="dtld")
    with pytest.raises(ValueError, match="mode 0 of X has only 4"):
        tucker(X, 5)
    with pytest.raises(ValueError, match="at most 4"):
        mcr(X[0], 5)
    with pytest.raises(ValueError, match="too few observed cells"):
        parafac(X, 30)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "mcr"])
@pytest.mark.parametrize("mode", range(3))
@pytest.mark.grid
def test_a_whole_slice_missing(rng, name, mode):
    X, sd, _ = trilinear(rng)
    without = MODELS[name](np.delete(X, 3, mode), 2, sd=np.delete(sd, 3, mode))
    X.swapaxes(0, mode)[3] = np.nan
    with pytest.warns(UnderdeterminedWarning, match=f"No observation in mode {mode}, slice 3 "):
        fit = MODELS[name](X, 2, sd=sd)
    assert fit.converged and fit.dof == without.dof
    assert fit.chi2 == pytest.approx(without.chi2, rel=1e-8)
    np.testing.assert_array_equal(np.isnan(fit.reconstruct()), np.isnan(X))
    assert fit.project(X[:2], sd=sd[:2]).scores == pytest.approx(fit.scores[:2], abs=1e-5)


def test_a_sample_of_fewer_cells_than_components(rng):
    model = from_tensorly((None, [rng.random((size, 5)) for size in (9, 2, 2)]))
    with pytest.warns(UnderdeterminedWarning, match="Too few observations"):
        new = model.project(model.reconstruct())
    assert np.isinf(new.covariance).all()
    np.testing.assert_allclose(new.reconstruct(), model.reconstruct())


def test_a_slice_with_too_few_observations_spoils_nothing(rng):
    X, sd, _ = trilinear(rng)
    without = parafac(X[:, 1:], 2, sd=sd[:, 1:])
    X[1:, 0] = X[0, 0, 1:] = np.nan
    with pytest.warns(UnderdeterminedWarning, match="Too few observations.*mode 1, slice 0 "):
        fit = parafac(X, 2, sd=sd)
    assert fit.converged and fit.dof == without.dof
    assert fit.chi2 == pytest.approx(without.chi2, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_nine_cells_in_ten_missing(seed):
    X, sd, truth = trilinear(np.random.default_rng(seed), (24, 22, 20), 3, missing=0.9)
    fit = parafac(X, 3, sd=sd)
    assert fit.converged and fit.p_value > 1e-3 and factor_match(fit, truth).score > 0.99
    assert tucker(X, 3, sd=sd).p_value > 1e-3


@every_model
def test_very_noisy_cells_are_as_good_as_missing(rng, fit):
    X, sd, _ = trilinear(rng, (14, 12, 10))
    ruined = rng.random(X.shape) < 0.1
    sd[ruined], X[ruined] = 1e6, rng.normal(0, 1e6, ruined.sum())
    without = fit(np.where(ruined, np.nan, X), 2, sd=sd)
    np.testing.assert_allclose(fit(X, 2, sd=sd).reconstruct(), without.reconstruct(), atol=1e-5)


@every_model
@pytest.mark.grid
def test_integers_and_awkward_layouts(rng, kernels, fit):
    counts = rng.poisson(500 * compose(trilinear(rng)[2]))
    expected = fit(counts.astype(float), 2, n_starts=1).chi2
    frozen = np.asfortranarray(counts, float)
    frozen.flags.writeable = False
    for X in counts, counts.astype(np.uint16), frozen, frozen[::-1, :, ::-1], np.ma.array(counts):
        result = fit(X, 2, n_starts=1)
        assert result.chi2 == pytest.approx(expected) and result.reconstruct().dtype == np.float64


@every_model
@pytest.mark.parametrize(("dtype", "size"), [("f4", 1), ("f4", 1e20), ("f4", 1e-20), ("f8", 1e200)])
@pytest.mark.grid
def test_dtypes_and_extreme_units(rng, fit, dtype, size):
    X, sd, _ = trilinear(rng, missing=0.1)
    result = fit((X * size).astype(dtype), 2, sd=(sd * size).astype(dtype))
    assert result.converged and result.reconstruct().dtype == dtype
    assert result.chi2 == pytest.approx(fit(X, 2, sd=sd).chi2, rel=1e-4)
    recomputed = chi2_of(flat(result.reconstruct()).astype(float) / size, flat(X), flat(sd))
    assert result.chi2 == pytest.approx(recomputed, rel=1e-4)


@pytest.mark.parametrize("fit", [mltorch.parafac, mltorch.tucker])
def test_inputs_are_left_alone(rng, fit):
    X = torch.from_numpy(trilinear(rng)[0])
    start, known = fit(X, 2), torch.full((8, 2), torch.nan, dtype=X.dtype)
    known[0] = 0.5
    inputs = [X, known, *start.factors]
    before = [each.clone() for each in inputs]
    fit(X, 2, init=start, constraints={0: "nonnegative", 1: known})
    torch.testing.assert_close(inputs, before, rtol=0, atol=0, equal_nan=True)


CUBE = np.arange(120.0).reshape(4, 6, 5)


def changed(value, fill=1.0):
    array = np.full(CUBE.shape, fill)
    array[2, 1, 3] = value
    return array


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: parafac(CUBE[0], 2), ValueError, "use mlpca or mcr"),
        (lambda: parafac(CUBE[:0], 2), ValueError, "empty"),
        (lambda: mcr(CUBE[0, 0], 2), ValueError, "2-D"),
        (lambda: parafac(CUBE, 0), ValueError, "at least 1"),
        (lambda: parafac(CUBE, 2.5), TypeError, "whole number"),
        (lambda: tucker(CUBE, (2, 2)), ValueError, "each of the 3 modes"),
        (lambda: tucker(CUBE, (1, 3, 2)), ValueError, "room for only 2"),
        (lambda: parafac(CUBE, 2, sd=np.ones(6)), ValueError, "does not broadcast"),
        (lambda: parafac(CUBE, 2, sd=changed(0)), ValueError, r"first at \(2, 1, 3\)"),
        (lambda: parafac(CUBE, 2, sd=changed(1e-12)), ValueError, r"too small.*\(2, 1, 3\)"),
        (lambda: tucker(changed(np.inf), 2), ValueError, r"infinite.*\(2, 1, 3\)"),
        (lambda: parafac(CUBE * np.nan, 2), ValueError, r"too few observed cells \(0 of 120\)"),
        (lambda: tucker(CUBE, 2, init="dtld"), ValueError, "init must be"),
        (lambda: parafac(CUBE, 2, init=[np.ones((4, 2))] * 3), ValueError, "this fit needs"),
        (lambda: tucker(CUBE, 1, init=parafac(CUBE, 1)), ValueError, "this fit needs"),
        (lambda: mcr(CUBE[0], 2, init=np.ones((2, 5))), ValueError, "spectra are columns"),
    ],
)
def test_clear_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
