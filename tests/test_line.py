import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mltorch.numpy import fit_line, mlpca
from tests.calibration_studies import PEARSON


def test_pearsons_points_with_yorks_weights():
    line = fit_line(**PEARSON)
    assert (round(line.slope, 5), round(line.intercept, 5), line.dof) == (-0.48053, 5.47991, 8)
    fit = mlpca(
        np.c_[PEARSON["x"], PEARSON["y"]],
        1,
        sd=np.c_[PEARSON["x_sd"], PEARSON["y_sd"]],
        offset="columns",
    )
    assert line.chi2 == pytest.approx(fit.chi2) and "slope=-0.480533 ± 0.058" in repr(line)
    assert_allclose(line.reconstruct(), fit.reconstruct(), atol=1e-5)


@given(st.integers(0, 10**6), st.booleans())
def test_no_slope_is_better(seed, fit_intercept):
    rng = np.random.default_rng(seed)
    (x, y), (x_sd, y_sd) = rng.normal(size=(2, 6)), rng.lognormal(0, 1.5, (2, 6))
    slopes = np.tan(np.linspace(-1.5707, 1.5707, 20001))[:, None]
    w, rest = 1 / (y_sd**2 + slopes**2 * x_sd**2), y - slopes * x
    rest -= fit_intercept * np.sum(w * rest, 1, keepdims=True) / w.sum(1, keepdims=True)
    line = fit_line(x, y, x_sd=x_sd, y_sd=y_sd, fit_intercept=fit_intercept)
    assert line.chi2 <= np.sum(w * rest**2, 1).min() * (1 + 1e-12)
    assert line.chi2 == pytest.approx(
        np.sum((y - line.intercept - line.slope * x) ** 2 / (y_sd**2 + line.slope**2 * x_sd**2))
    )


def test_exact_x_is_weighted_least_squares_in_any_units(rng):
    x, y, sd = 1e6 + rng.random(9), 1e-12 * rng.random(9), 1e-13 * rng.uniform(1, 2, 9)
    expected, covariance = np.polyfit(x - 1e6, y, 1, w=1 / sd, cov="unscaled")
    line = fit_line(np.r_[x - 1e6, np.nan], np.r_[y, 5], y_sd=np.r_[sd, 1])
    assert_allclose((line.slope, line.intercept), expected)
    assert_allclose(line.covariance, covariance)
    assert np.isnan(line.reconstruct()[-1]).all()
    assert fit_line(x, y, y_sd=sd).slope == pytest.approx(expected[0], rel=1e-7, abs=0)
    assert fit_line(y, x, x_sd=sd).slope == pytest.approx(1 / expected[0], rel=1e-7)


def test_the_covariance_is_that_of_repeated_experiments(rng):
    x, sd = np.linspace(1, 5, 12), rng.uniform(0.02, 0.1, (2, 12))
    lines = [
        fit_line(*([x, 2 * x + 1] + sd * rng.normal(size=sd.shape)), x_sd=sd[0], y_sd=sd[1])
        for _ in range(200)
    ]
    assert_allclose(
        np.cov([[each.slope, each.intercept] for each in lines], rowvar=False),
        lines[0].covariance,
        rtol=0.25,
    )


@pytest.mark.parametrize("slope", [0, 2, -1e-3])
def test_points_on_a_line(slope):
    line = fit_line([1, 2, 4], 3 + slope * np.array([1, 2, 4]))
    assert_allclose((line.slope, line.intercept, line.chi2), (slope, 3, 0), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [1, 1, 1]}, "vertical"),
        ({"y": [1, 2]}, "shapes"),
        ({"y_sd": [1, 0, 1]}, "first point 1"),
        ({"x_sd": -1}, "negative"),
        ({"y": [1, np.nan, np.nan]}, "at least 2"),
    ],
)
def test_wrong_use(change, message):
    with pytest.raises(ValueError, match=message):
        fit_line(**{"x": [1, 2, 3], "y": [1, 3, 4]} | change)
