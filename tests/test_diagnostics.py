import functools

import numpy as np
import pytest
from scipy.stats import norm

from mltorch.numpy import core_consistency, factor_match, parafac, scatter_sd, split_half, tucker
from tests.multiway import trilinear


@pytest.mark.parametrize("errors", [{"spread": 0}, {"missing": 0.2}])
@pytest.mark.parametrize("shape", [(9, 8, 7), (4, 6, 5, 4)])
def test_core_consistency_equals_its_definition(rng, errors, shape):
    X, sd, _ = trilinear(rng, shape, 3, level=0.1, **errors)
    fit, seen = parafac(X, 3, sd=sd), ~np.isnan(X)
    design = functools.reduce(np.kron, [each * fit.weights ** (1 / X.ndim) for each in fit.factors])
    core = np.linalg.lstsq(design[seen.ravel()] / sd[seen][:, None], (X / sd)[seen])[0]
    core = core.reshape((3,) * X.ndim)
    core[np.diag_indices(3, X.ndim)] -= 1
    assert core_consistency(fit, X, sd=sd) == pytest.approx(100 - 100 * np.sum(core**2) / 3)


@pytest.mark.filterwarnings("ignore::mltorch.DegeneracyWarning")
def test_the_diagnostics_tell_the_rank(rng):
    X, sd, _ = trilinear(rng, (20, 12, 10), 2, missing=0.05)
    assert core_consistency(parafac(X, 2, sd=sd), X, sd=sd) > 99
    assert core_consistency(parafac(X, 4, sd=sd, constraints="nonnegative"), X, sd=sd) < 80
    assert split_half(X, 2, sd=sd).score > 0.999
    assert split_half(X, 3, sd=sd, constraints="nonnegative").score < 0.97


def test_factor_match_ignores_order_sign_and_size(rng):
    factors = [rng.normal(size=(size, 4)) for size in (6, 5, 7)]
    order = [2, 0, 3, 1]
    others = [factor[:, order] * rng.normal(size=4) for factor in factors]
    others[0][2] = np.nan
    match = factor_match(factors, others)
    assert match.score == pytest.approx(1) and match.permutation.tolist() == [1, 3, 0, 2]
    others[1] = others[1] + 0.3 * rng.normal(size=(5, 4))
    a, b = factors[1], others[1][:, match.permutation]
    cosines = np.abs(np.sum(a * b, 0)) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
    np.testing.assert_allclose(factor_match(factors, others).congruence, cosines)
    assert factor_match(factors, others, modes=[0, 2]).score == pytest.approx(1)


def test_split_half_divides_the_errors_and_known_values_too(rng):
    X, sd, truth = trilinear(rng, (10, 8, 7))
    known, half = np.where([True, False], truth[0], np.nan), (np.arange(10) > 5)[::-1]
    split = split_half(X, 2, sd=sd, constraints={0: known}, in_first=half)
    alone = parafac(X[4:], 2, sd=sd[4:], constraints={0: known[4:]})
    assert split.fits[1].chi2 == pytest.approx(alone.chi2)
    np.testing.assert_array_equal(split.fits[0].scores[:, 0], truth[0][:4, 0])


def test_clear_errors(rng):
    X = trilinear(rng, (9, 8, 2), 3)[0]
    fit = parafac(X, 3, constraints="nonnegative")
    for call, error, message in (
        (lambda: core_consistency(fit, X), ValueError, "dependent columns"),
        (lambda: core_consistency(fit, X[1:]), ValueError, "X has shape"),
        (lambda: core_consistency(tucker(X, 2), X), TypeError, "not a Tucker model"),
        (lambda: factor_match(fit, parafac(X, 1)), ValueError, "Swap"),
        (lambda: factor_match(parafac(X[1:], 1), fit), ValueError, "Mode 0 has 8"),
        (lambda: split_half(X[:3], 1), ValueError, "two or more"),
        (lambda: scatter_sd([[300]], [250]), ValueError, "emission must be"),
        (lambda: scatter_sd([300], [250], raman=(1, 0)), ValueError, "raman must be"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_scatter_sd_is_the_papers_sum():
    emission, excitation = np.arange(246, 437, 5)[:, None], np.arange(245, 306, 5)
    raman = excitation * (1.1 + 0.1 * np.arange(1, 40)[:, None] / 39)
    expected = 1 + 25 * norm.pdf(emission, excitation, 8) + 0.5 * norm.pdf(emission, raman, 2)
    is_below = emission < excitation
    np.testing.assert_allclose(scatter_sd(emission[:, 0], excitation), expected + 1000 * is_below)
    reversed_axis = scatter_sd(emission[::-1, 0], excitation, below=np.inf)
    np.testing.assert_allclose(reversed_axis[::-1], np.where(is_below, np.inf, expected))
