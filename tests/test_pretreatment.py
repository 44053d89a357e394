"""Pretreatments against SciPy and plain formulas, and their errors against simulation."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy import fft, linalg, signal, stats

import mltorch
from mltorch import UnderdeterminedWarning, noise
from mltorch import numpy as ml
from mltorch.pretreatment import baseline, fourier, msc, savitzky_golay, unit_area
from tests.structures import STRUCTURES

# With the rank and offset that three species leave.
CHAINS = {
    "baseline": ([baseline(2)], 3, None),
    "smoothing": ([savitzky_golay(7)], 3, None),
    "derivative": ([savitzky_golay(7, derivative=1)], 3, None),
    "band": ([fourier(low=0.01, high=0.22)], 3, None),
    "msc": ([msc()], 2, "columns"),
    "area": ([unit_area()], 2, "columns"),
    "chain": ([unit_area(), msc(), savitzky_golay(5, derivative=2)], 2, "columns"),
}


def species(n):
    return np.exp(-(((np.linspace(0, 1, n) - np.c_[[0.25, 0.5, 0.72]]) / 0.13) ** 2))


def spectra(rng, m=8, n=24, level=0.003):
    """Error-free, and their sd."""
    return (0.3 + rng.random((m, 3))) @ species(n), level * rng.lognormal(0, 0.5, (m, n))


def treated(X, *steps):
    return ml.fit_pretreatment(X, *steps).apply(X)


def dense(errors, shape):
    """The covariance over all cells, in C order."""
    return mltorch.noise._propagate._sparse_covariance(errors, torch.Size(shape)).toarray()


@pytest.mark.parametrize(
    ("window", "order", "derivative"), [(1, 0, 0), (5, 2, 0), (7, 3, 1), (11, 4, 2), (23, 5, 4)]
)
def test_savitzky_golay_is_scipys(rng, window, order, derivative):
    X, step = (
        rng.normal(size=(4, 23)),
        savitzky_golay(window, order, derivative=derivative, spacing=-2),
    )
    expected = signal.savgol_filter(X, window, order, derivative) / (-2) ** derivative
    assert_allclose(treated(X, step), expected, atol=1e-10)


def test_the_fourier_filter_is_a_cosine_transform(rng):
    X, frequency = rng.normal(size=(4, 25)), np.arange(25) / 50
    edges = np.interp(frequency, [0.01, 0.11, 0.21, 0.31], [1, 0, 0, 1])
    for taper, gain in (0, edges == 0), (0.1, np.cos(np.pi * edges / 2) ** 2):
        found = treated(X, fourier(low=0.11, high=0.21, taper=taper))
        assert_allclose(found, fft.idct(fft.dct(X) * gain), atol=1e-12)


@pytest.mark.parametrize("channels", [None, [0, 1, 2, 5, 11, 12, 20, -2, -1]])
def test_each_spectrum_is_regressed_on_the_channels_it_has(rng, channels):
    X, place = spectra(rng)[0] + rng.normal(size=(8, 1)), np.arange(24)
    X[1, [2, 7]] = X[3, 0] = np.nan
    used = np.isin(place, place if channels is None else place[channels])
    corrected, flat = (treated(X, step(channels=channels)) for step in (msc, baseline))
    for x, scattered, level in zip(X, corrected, flat, strict=True):
        seen = used & ~np.isnan(x)
        slope, offset = np.polyfit(np.nanmean(X, 0)[seen], x[seen], 1)
        assert_allclose(scattered, (x - offset) / slope, atol=1e-10)
        assert_allclose(level, x - Polynomial.fit(place[seen], x[seen], 1)(place), atol=1e-12)


def test_new_spectra_get_the_calibrations_reference_and_channels(rng):
    X, new = spectra(rng)[0], spectra(rng)[0]
    assert_allclose(ml.fit_pretreatment(X, msc()).apply(new), treated(new, msc(X.mean(0))))
    X[:, 4] = np.nan  # a dead channel
    expected = new / np.delete(new, 4, 1).sum(1, keepdims=True)
    assert_allclose(ml.fit_pretreatment(X, unit_area()).apply(new), expected)


@settings(max_examples=10)
@given(st.integers(0, 99), st.integers(0, 4), st.floats(0.01, 100))
def test_what_a_step_removes_has_no_effect(seed, order, gain):
    rng = np.random.default_rng(seed)
    X = spectra(rng)[0]
    drift = rng.normal(size=(8, order + 1)) @ np.linspace(0, 1, 24) ** np.c_[: order + 1]
    for step, changed in (
        (baseline(order), X + drift),
        (savitzky_golay(9, 5, derivative=order + 1), X + drift),
        (msc(), gain * X + drift[:, :1]),
        (unit_area(), gain * X),
    ):
        chain = ml.fit_pretreatment(X, step, sd=1e-5)
        assert_allclose(chain.apply(changed), chain.apply(X), atol=1e-9)
        assert_allclose(chain.reduce(changed, sd=1e-5)[0], chain.reduce(X, sd=1e-5)[0], atol=1e-8)


@given(st.lists(st.sampled_from(list(CHAINS)[:5]), min_size=1, max_size=3), st.integers(20, 40))
def test_the_coordinates_hold_all_of_a_treated_spectrum(names, n):
    X, sd = spectra(np.random.default_rng(n), n=n, level=1e-6)
    chain = ml.fit_pretreatment(X, *(CHAINS[name][0][0] for name in names), sd=sd)
    assert_allclose(chain.expand(chain.reduce(X, sd=sd)[0]), chain.apply(X), atol=1e-8)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", ["baseline", "msc"])
def test_every_structure_is_carried_as_by_the_jacobian_or_refused(rng, name, structure):
    X = 1e4 * spectra(rng, 3, 9)[0]
    errors, covariance = STRUCTURES[structure](rng, X.shape)
    chain = ml.fit_pretreatment(X, *CHAINS[name][0], noise=errors)
    try:
        Z, carried = chain.reduce(X, noise=errors)
    except ValueError as error:
        ties_samples = covariance[:9, 9:].any() and name == "msc"
        assert "tie samples" in str(error) or "sparse precision" in str(error)
        assert ties_samples or isinstance(errors, noise.Full)
        return
    steps = np.eye(27).reshape(27, 3, 9)
    ahead, behind = (chain.reduce((X + h * steps).reshape(-1, 9), sd=1)[0] for h in (1, -1))
    jacobian = (ahead - behind).reshape(27, -1).T / 2
    assert_allclose(dense(carried, Z.shape), jacobian @ covariance @ jacobian.T, 1e-5, 1e-6)


@pytest.mark.parametrize("is_per_cell", [False, True])
@pytest.mark.parametrize("name", CHAINS)
def test_the_carried_covariance_is_the_empirical_one(rng, name, is_per_cell):
    X, sd = spectra(rng)
    chain = ml.fit_pretreatment(X, *CHAINS[name][0], sd=sd if is_per_cell else sd[0])
    Z, errors = chain.reduce(X[:1], sd=sd[:1])
    draws = chain.reduce(X[0] + sd[0] * rng.normal(size=(1500, 24)), sd=1e-9)[0]
    white = np.linalg.solve(np.linalg.cholesky(dense(errors, Z.shape)), (draws - Z).T)
    assert abs(white @ white.T / 1500 - np.eye(Z.shape[1])).max() < 0.15


@pytest.mark.parametrize("name", ["baseline", "smoothing", "derivative", "band"])
def test_chi2_is_that_of_the_pseudoinverse_and_dof_that_of_the_rank(rng, name):
    truth, sd = spectra(rng)
    X = truth + sd * rng.normal(size=sd.shape)
    chain = ml.fit_pretreatment(X, *CHAINS[name][0], sd=sd)
    (Z, errors), matrix = chain.reduce(X, sd=sd), chain.apply(np.eye(24)).T
    fit = ml.mlpca(Z, 3, noise=errors)
    pairs = zip(chain.apply(X) - chain.expand(fit.reconstruct()), sd, strict=True)
    chi2 = sum(np.sum((linalg.pinv(matrix * s, rtol=1e-10) @ r) ** 2) for r, s in pairs)
    assert fit.chi2 == pytest.approx(chi2, rel=1e-6)
    assert fit.dof == 5 * (np.linalg.matrix_rank(matrix, 1e-10) - 3)


def later_fits(name, n_draws, is_per_cell, missing=0.0, m=12):
    """chi², dof and p-value of MLPCA on pretreated data that had a background to remove."""
    rng = np.random.default_rng([list(CHAINS).index(name), is_per_cell, missing > 0])
    (steps, rank, offset), found = CHAINS[name], []
    for _ in range(n_draws):
        X, sd = spectra(rng, m)
        sd = sd if is_per_cell else sd[0]
        X *= rng.uniform(0.5, 2, (m, 1))
        X += rng.normal(size=(m, 1)) * (name not in ("smoothing", "area", "chain"))
        X += sd * rng.normal(size=X.shape)
        X[:, 1::3][rng.random((m, 8)) < 3 * missing] = np.nan
        if missing and offset:
            whole = np.arange(24) % 3 != 1
            steps = [(msc if name == "msc" else unit_area)(channels=whole)]
        Z, errors = ml.fit_pretreatment(X, *steps, sd=sd).reduce(X, sd=sd)
        fit = ml.mlpca(Z, rank, noise=errors, offset=offset)
        found.append((fit.chi2, fit.dof, fit.p_value))
    return np.array(found).T


def follow_their_law(chi2, dof, p_values):
    is_centred = abs(np.sum(chi2 - dof)) < 3.3 * np.sqrt(2 * dof.sum())
    return is_centred and stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", ["derivative", "msc", "area"])
def test_chi2_of_a_later_fit_follows_its_law(name):
    assert follow_their_law(*later_fits(name, 12, name == "msc", m=40))


@pytest.mark.thorough
@pytest.mark.parametrize(("is_per_cell", "missing"), [(False, 0), (True, 0), (True, 0.03)])
@pytest.mark.parametrize("name", CHAINS)
def test_chi2_of_many_later_fits_follows_its_law(name, is_per_cell, missing):
    if not (missing and name in ("band", "chain")):
        assert follow_their_law(*later_fits(name, 100, is_per_cell, missing))


def test_structure_is_kept_where_it_can_be(rng):
    X, sd = spectra(rng)
    for step, given_sd, kind, shape in (
        (baseline(1), sd[0], noise.Correlated, (22, 22)),
        (baseline(1), sd, noise.LowRank, (8, 22, 2)),
        (msc(), sd[0] * sd[:, :1] / sd.mean(), noise.LowRank, (8, 22, 3)),
        (unit_area(), 0.01, noise.LowRank, (8, 23, 2)),
        (savitzky_golay(5), sd, noise.Independent, (8, 24)),
    ):
        errors = ml.fit_pretreatment(X, step, sd=given_sd).reduce(X, sd=given_sd)[1]
        assert type(errors) is kind and errors._given[-1].shape == shape


def test_a_gap_stays_one_gap_whatever_lies_in_it(rng):
    X, sd = spectra(rng)
    X += sd * rng.normal(size=X.shape)
    X[0, 0] = X[2, 11] = X[5, -1] = np.nan
    is_gap, fits = np.isnan(X), []
    for values, spread in (
        (X, sd * ~is_gap),
        (np.nan_to_num(X, nan=9), np.where(is_gap, np.inf, sd)),
    ):
        chain = ml.fit_pretreatment(values, baseline(2), sd=spread)
        Z, errors = chain.reduce(values, sd=spread)
        fits.append(ml.mlpca(Z, 3, noise=errors))
        assert np.isnan(Z).sum() == 3
    assert_allclose(chain.expand(Z), chain.apply(X), atol=1e-12)
    # The same as a baseline of boundless size on the raw spectra.
    shapes = 1e3 * np.linspace(-1, 1, 24)[:, None] ** np.arange(3)
    expected = ml.mlpca(X, 3, noise=noise.LowRank(sd, shapes)).chi2
    assert_allclose([each.chi2 for each in fits], expected, rtol=1e-5)
    assert np.isnan(treated(X, savitzky_golay(5))).sum(1).tolist() == [3, 0, 5, 0, 0, 3, 0, 0]


def test_a_lost_sample_is_nan_and_named(rng):
    X, sd = spectra(rng)
    chain, gapped = ml.fit_pretreatment(X, baseline(1), sd=sd), X.copy()
    gapped[3, int(chain._result._chart[1][0])] = np.nan
    for attempt in (
        lambda: chain.reduce(gapped, sd=sd)[0],
        lambda: ml.fit_pretreatment(gapped, msc(), sd=sd).reduce(gapped, sd=sd)[0],
        lambda: treated(gapped, fourier(high=0.2)),
        lambda: treated(gapped, unit_area()),
    ):
        with pytest.warns(UnderdeterminedWarning, match="nothing of row 3 "):
            assert np.isnan(attempt()).mean(1).tolist() == [0, 0, 0, 1, 0, 0, 0, 0]


def test_doubtful_divisors_warn(rng):
    X, sd = spectra(rng)
    with pytest.warns(UserWarning, match="uncertain by up to"):
        ml.fit_pretreatment(X, msc(), sd=0.3).reduce(X, sd=0.3)
    with pytest.warns(UserWarning, match="zero in row 1 "):
        assert np.isnan(treated(np.vstack((X[0], np.ones(24))), msc())[1]).all()
    with pytest.warns(UserWarning, match="negative in row 0 "):
        treated(-X[:1], unit_area())
    with pytest.raises(ValueError, match="only zero to divide by"):
        ml.fit_pretreatment(X, baseline(), unit_area(), sd=sd)


def test_bad_input_is_named(rng):
    X, sd = spectra(rng)
    chain = ml.fit_pretreatment(X, baseline(), sd=sd)
    for attempt, message in (
        (lambda: savitzky_golay(4), "odd"),
        (lambda: savitzky_golay(5, 1, derivative=2), "at least derivative"),
        (lambda: savitzky_golay(spacing=0), "spacing"),
        (lambda: fourier(high=10), "cycles per channel"),
        (lambda: msc(channels=[0.5]), "mask"),
        (lambda: treated(X, savitzky_golay(25)), "wider than X"),
        (lambda: treated(X, fourier(low=0.001, high=0.002)), "Widen"),
        (lambda: treated(X, baseline(23)), "leaves nothing"),
        (lambda: treated(X, baseline(2, channels=[0, 1])), "do not determine"),
        (lambda: treated(X, baseline(channels=[0, 24])), "indices below 24"),
        (lambda: treated(X, msc(np.ones(24))), "flat"),
        (lambda: treated(X, msc(X)), "one spectrum"),
        (lambda: treated(X, [msc()]), "argument of its own"),
        (lambda: treated(X + np.inf, msc()), "infinite"),
        (lambda: chain.apply(X.T), "Samples are rows"),
        (lambda: chain.reduce(X), "needs the errors"),
        (lambda: chain.reduce(X, sd=0), "sd is zero"),
        (lambda: chain.expand(X), "use apply"),
        (lambda: ml.fit_pretreatment(X, msc()).reduce(X, sd=sd), "fit_pretreatment too"),
        (lambda: ml.fit_pretreatment(X, fourier(high=0.01), baseline(0), sd=sd), "leave nothing"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            attempt()


@pytest.mark.parametrize("name", CHAINS)
def test_results_follow_x_and_nothing_is_on_the_default_device(rng, name, device):
    X, sd = (torch.tensor(each, dtype=torch.float32, device=device) for each in spectra(rng))
    before = X.clone()
    with torch.device("meta"):
        chain = mltorch.fit_pretreatment(X, *CHAINS[name][0], sd=sd)
        Z, Y = chain.reduce(X, sd=sd)[0], chain.apply(X)
        back = chain.expand(Z)
    assert {(each.dtype, each.device) for each in (Z, Y, back)} == {(X.dtype, X.device)}
    assert torch.equal(X, before) and torch.allclose(back, Y, atol=1e-5)
