"""Laws that hold for any data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mltorch.numpy import mlpca
from tests.brute_force import OFFSETS, chi2_of


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, n, rank = draw(st.integers(14, 40)), draw(st.integers(14, 40)), draw(st.integers(1, 4))
    clean = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    sd = 0.01 * np.exp(draw(st.floats(0, 1.5)) * rng.normal(size=(m, n)))
    X = clean + sd * rng.normal(size=(m, n))
    X[rng.random((m, n)) < draw(st.sampled_from([0, 0.05, 0.15]))] = np.nan
    return X, clean, sd, {"rank": rank, "offset": draw(st.sampled_from(OFFSETS))}, rng


@given(problems())
def test_the_fit_beats_the_truth_and_projects_onto_itself(problem):
    X, clean, sd, options, _ = problem
    fit = mlpca(X, sd=sd, **options)
    assert fit.converged
    assert fit.chi2 < chi2_of(clean, X, sd)
    new = fit.project(X, sd=sd)
    assert_allclose(new.scores, fit.scores, atol=1e-9)
    assert new.chi2.sum() == pytest.approx(fit.chi2, rel=1e-9)


@given(problems())
def test_the_order_of_rows_and_columns_does_not_matter(problem):
    X, _, sd, options, rng = problem
    shuffle = np.ix_(*map(rng.permutation, X.shape))
    shuffled = mlpca(X[shuffle], sd=sd[shuffle], **options)
    assert_allclose(
        shuffled.reconstruct(), mlpca(X, sd=sd, **options).reconstruct()[shuffle], 0, 1e-6
    )


@given(problems())
def test_the_units_of_each_row_and_column_do_not_matter(problem):
    X, _, sd, options, rng = problem
    units = np.outer(*(10 ** rng.uniform(-5, 5, size) for size in X.shape))
    plain, scaled = (
        mlpca(X, options["rank"], sd=sd),
        mlpca(X * units, options["rank"], sd=sd * units),
    )
    assert scaled.chi2 == pytest.approx(plain.chi2, rel=1e-9)
    assert_allclose(scaled.reconstruct() / units, plain.reconstruct(), atol=1e-6)
    assert scaled.project(X * units, sd=sd * units).chi2.sum() == pytest.approx(
        plain.chi2, rel=1e-7
    )
