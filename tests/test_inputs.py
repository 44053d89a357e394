"""Awkward input gives the right result, and bad input a clear error."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse

import mltorch
from mltorch.numpy import mlpca
from tests.brute_force import OFFSETS
from tests.simulated import noisy


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, -np.inf])
def test_bad_sd_gives_count_position_and_remedy(rng, bad, order):
    X, sd = (np.asarray(each, order=order) for each in noisy(rng))
    sd[[4, 9, 1], [7, 2, 1]], X[1, 1] = bad, np.nan
    with pytest.raises(
        ValueError, match=r"2 observed cells, first at \(4, 7\).*positive"
    ) as caught:
        mlpca(X, 2, sd=sd)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("bad", [np.inf, -np.inf])
def test_an_infinite_value_gives_count_position_and_remedy(rng, bad):
    X, sd = noisy(rng, 5000, 40)
    X[4321, 5] = bad
    with pytest.raises(ValueError, match=r"1 observed cell, first at \(4321, 5\).*NaN"):
        mlpca(X, 2, sd=sd)


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
@pytest.mark.parametrize("tiny", [1e-12, 1e-30])
def test_an_sd_that_would_erase_its_neighbours_is_refused(rng, shape, tiny):
    X, sd = noisy(rng, *shape)
    fit = mlpca(X, 2, sd=sd)
    sd[5, 3] = tiny
    for call in (lambda: mlpca(X, 2, sd=sd), lambda: fit.project(X, sd=sd)):
        with pytest.raises(ValueError, match=r"too small beside its neighbours.*\(5, 3\)"):
            call()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"X": np.ones(5)}, ValueError, "2-D"),
        ({"X": np.ones((0, 4, 5))}, ValueError, "2-D"),
        ({"X": np.ones((0, 5))}, ValueError, "empty"),
        ({"X": np.ones((6, 4), complex)}, TypeError, "real"),
        ({"X": torch.ones(6, 4, dtype=torch.cfloat)}, TypeError, "real"),
        ({"X": sparse.coo_array((20_000, 10_000))}, ValueError, r"sparse.*1.6 GB.*toarray"),
        ({"X": torch.empty(20_000, 10_000, layout=torch.sparse_coo)}, ValueError, "to_dense"),
        ({"X": [["a", "b"], ["c", "d"]]}, TypeError, "labels"),
        ({"X": [[1, 2], [3]]}, TypeError, "rectangular"),
        ({"X": np.full((6, 4), 1e200) * np.eye(6, 4)}, ValueError, "units of X"),
        ({"sd": np.ones(6)}, ValueError, r"\(6,\).*row \(6, 1\)"),
        ({"sd": np.ones((4, 6))}, ValueError, "broadcast"),
        ({"sd": np.ones((2, 6, 4))}, ValueError, "broadcast"),
        ({"sd": 0}, ValueError, "24 observed cells"),
        ({"sd": 1, "noise": mltorch.noise.Independent(1)}, ValueError, "Pass one"),
        ({"noise": np.ones((6, 4))}, TypeError, "sd="),
        ({"rank": 0}, ValueError, "at least 1"),
        ({"rank": 1.5}, TypeError, "whole number"),
        ({"rank": True}, TypeError, "whole number"),
        ({"rank": 5}, ValueError, "at most 4"),
        ({"rank": 4, "offset": "rows"}, ValueError, "at most 3"),
        ({"offset": True}, ValueError, '"columns"'),
        ({"init": "best"}, ValueError, '"svd"'),
        ({"init": np.ones((6, 2))}, ValueError, r"needs \(4, rank\)"),
        ({"n_starts": 0}, ValueError, "n_starts"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"tol": -1}, ValueError, "tol"),
        ({"seed": "x"}, TypeError, "seed"),
        ({"device": "cuda:99"}, ValueError, '"cpu" or "auto"'),
    ],
)
def test_wrong_arguments(change, error, message):
    with pytest.raises(error, match=message):
        mlpca(**{"X": np.ones((6, 4)), "rank": 2, **change})


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def in_records(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", "f8")])
    records["value"] = array
    return records["value"]


@pytest.mark.parametrize(
    "disguise",
    [
        read_only,
        in_records,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.longdouble),
        lambda a: np.repeat(a, 2, 1)[:, ::2],
    ],
)
@pytest.mark.grid
def test_any_array_layout(rng, kernels, disguise):
    X, sd = noisy(rng, missing=0.1)
    assert_allclose(
        mlpca(disguise(X), 2, sd=disguise(sd)).scores, mlpca(X, 2, sd=sd).scores, 0, 1e-8
    )


@pytest.mark.parametrize("shape", [(), (12,), (30, 1), (1, 12)])
def test_sd_broadcasts(rng, kernels, shape):
    X, sd = noisy(rng, missing=0.1)[0], rng.uniform(0.1, 1, shape)
    fits = [mlpca(X, 2, sd=each, n_starts=1) for each in (sd, sd + np.zeros(X.shape))]
    assert fits[0].chi2 == pytest.approx(fits[1].chi2)


def test_integers_become_float64(rng):
    counts = torch.tensor(rng.poisson(20, (15, 8)))
    assert torch.equal(mltorch.mlpca(counts, 2).scores, mltorch.mlpca(counts.double(), 2).scores)


def test_arrays_carry_no_gradient_and_say_so(rng):
    with pytest.warns(UserWarning, match="No gradient"):
        mlpca(torch.tensor(noisy(rng)[0], requires_grad=True), 2)


@pytest.mark.parametrize("offset", [None, "both"])
@pytest.mark.parametrize("shape", [(30, 14), (14, 30)])
@pytest.mark.parametrize("errors", ["equal", "unequal", "gaps"])
@pytest.mark.parametrize("kind", ["zero", "constant", "rank 2"])
@pytest.mark.grid
def test_data_of_lower_rank_than_asked(rng, kernels, kind, errors, shape, offset):
    left, right = (rng.random((size, 2)) for size in shape)
    clean = {"zero": np.zeros(shape), "constant": np.full(shape, 3.0), "rank 2": left @ right.T}[
        kind
    ]
    X = np.where(rng.random(shape) < 0.1 * (errors == "gaps"), np.nan, clean)
    fit = mlpca(X, 4, sd=None if errors == "equal" else noisy(rng, *shape)[1], offset=offset)
    assert fit.converged
    assert_allclose(fit.reconstruct(), clean, atol=1e-9)
    assert_allclose(fit.loadings.T @ fit.loadings, np.eye(4), atol=1e-12)
    assert fit.singular_values[2] < 1e-9


@pytest.mark.parametrize(("shape", "rank"), [((9, 5), 5), ((5, 9), 5), ((1, 4), 1), ((4, 1), 1)])
def test_full_rank_fits_exactly(rng, kernels, shape, rank):
    X = rng.random(shape)
    fit = mlpca(X, rank, sd=rng.uniform(0.1, 1, shape))
    assert (fit.converged, fit.dof, fit.p_value) == (True, 0, 1)
    assert_allclose(fit.reconstruct(), X)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e20), ("f4", 1e-20), ("f8", 1e200), ("f8", 1e-200)]
)
def test_extreme_scales(rng, kernels, dtype, scale):
    X, sd = noisy(rng, missing=0.1)
    plain = mlpca(X, 2, sd=sd)
    fit = mlpca((X * scale).astype(dtype), 2, sd=(sd * scale).astype(dtype))
    assert fit.chi2 == pytest.approx(plain.chi2, rel=1e-5)
    assert_allclose(fit.scores.astype(float) / scale, plain.scores, atol=1e-5)


@pytest.mark.parametrize("scale", [1e22, 1e-22])
def test_squares_that_float32_cannot_hold_come_back_in_float64(rng, scale):
    X = noisy(rng)[0]
    plain, scaled = mlpca(X, 2), (X * scale).astype("f4")
    fit = mlpca(scaled, 2)
    assert fit.chi2 / scale**2 == pytest.approx(plain.chi2, rel=1e-5)
    assert_allclose(
        fit.project(scaled).covariance / scale**2, plain.project(X).covariance, 1e-4, 1e-9
    )


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
@pytest.mark.parametrize("offset", OFFSETS)
def test_a_large_common_offset(rng, kernels, shape, offset):
    X, sd = noisy(rng, *shape, missing=0.1)
    # With no offset in the model, a huge constant costs a component and acts as both offsets.
    expected = mlpca(X, 2, sd=sd, offset=offset or "both")
    fit = mlpca(X + 1e8, 2 + (offset is None), sd=sd, offset=offset)
    assert fit.converged
    assert fit.chi2 == pytest.approx(expected.chi2, rel=1e-5)
    assert_allclose(fit.reconstruct() - 1e8, expected.reconstruct(), atol=1e-3)


@pytest.mark.parametrize(
    "container",
    [
        lambda frame: frame,
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({0: "Int64", 1: float, 2: "Float32"}),
        lambda frame: frame.astype({1: pd.SparseDtype(float)}),
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_numpy().tolist(),
    ],
)
def test_pandas_missing_value_is_missing(rng, container):
    X = np.round(100 * rng.random((12, 2)) @ rng.random((2, 6)))
    X[0, 0] = X[3, 2] = np.nan
    given = container(pd.DataFrame(X).astype("Float64"))
    assert float(mltorch.mlpca(given, 2).chi2) == pytest.approx(float(mltorch.mlpca(X, 2).chi2))


def test_nullable_columns_keep_their_precision_and_a_blank_group_is_refused(rng):
    X = pd.DataFrame(rng.random((6, 3))).astype("Float32").mask(np.eye(6, 3, dtype=bool))
    assert mltorch.mlpca(X, 1).scores.dtype == torch.float32
    for dtype in "string", "Int64":
        with pytest.raises(ValueError, match="blank"):
            mltorch.noise.from_replicates(X, pd.Series([1, 1, 2, 2, 3, None], dtype=dtype))


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize(
    "stored",
    [
        sparse.csr_array,
        sparse.coo_matrix,
        lambda X: sparse.dok_array(X.astype(int)),
        lambda X: torch.tensor(X).to_sparse(),
        lambda X: torch.tensor(X).to_sparse_csr(),
    ],
)
def test_a_sparse_matrix_has_zeros_where_nothing_is_stored(rng, stored):
    X = rng.poisson(1.0, (12, 6)).astype(float)
    expected = np.sum(np.linalg.svd(X, compute_uv=False)[2:] ** 2)
    fit = mltorch.numpy.mlpca(stored(X), 2)
    assert fit.chi2 == pytest.approx(expected)
    assert fit.project(stored(X)).chi2.sum() == pytest.approx(expected)
