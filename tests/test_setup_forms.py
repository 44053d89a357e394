"""The compiled kernels that come before and after the solver, against their PyTorch forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from mltorch._models.coverage import most_in_gaps
from mltorch._models.factorisation import lengths
from mltorch._models.multiway.starts import _leading
from mltorch._models.signs import peak_signs
from mltorch_kernels import cells, spectral, survey
from mltorch_kernels.cpu import setup_forms
from mltorch_kernels.dispatch import using

SEEDS = st.integers(0, 10**6)
ERRORS = st.sampled_from(["equal", "by column", "mild", "wild", "padded"])


def both(kernel, *arguments):
    found = getattr(setup_forms, kernel.__name__)(*arguments)
    assert found is not NotImplemented
    return found, kernel.__wrapped__(*arguments)


def table(seed, errors, has_gaps):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(8, 40, 2)
    spread = {"equal": 0, "by column": 1, "mild": 0.2, "wild": 3, "padded": 1}[errors]
    sd = torch.tensor(np.exp(spread * rng.normal(size=(1 if errors == "by column" else m, n))))
    values = torch.tensor(30 * rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)))
    values += torch.tensor(rng.normal(size=(m, n)))
    if errors == "padded":
        sd[torch.tensor(rng.random((m, n)) < 0.3)] = 1e6
    if has_gaps:
        values[torch.tensor(rng.random((m, n)) < 0.1)] = math.nan
        values[1], sd[:, 2] = math.nan, math.inf
    return values, sd.expand(m, n)


@given(SEEDS, ERRORS, st.booleans(), st.sampled_from([torch.float32, torch.float64]), st.booleans())
def test_the_survey(seed, errors, has_gaps, dtype, is_turned):
    values, sd = (each.to(dtype) for each in table(seed, errors, has_gaps))
    values, sd = (values.T, sd.T) if is_turned else (values, sd)
    is_seen = ~(values.isnan() | sd.isinf())
    ends = values[is_seen].abs().max(), sd[is_seen].min(), sd[is_seen].max()
    for form in setup_forms.survey, survey.survey.__wrapped__:
        m, n = values.shape
        counts = torch.full((m,), n), torch.full((n,), m)
        assert form(values, sd, *counts) == (*map(float, ends), not has_gaps)
        assert_close(counts, (is_seen.sum(1), is_seen.sum(0)))


@given(SEEDS, ERRORS, st.booleans())
def test_weights_and_their_typical_values(seed, errors, has_gaps):
    found, (w, x) = both(cells.weigh, *table(seed, errors, has_gaps), 4.0, 0.5, not has_gaps)
    assert_close(found, (w, x))
    found, (rows, columns, is_mild) = both(survey.separable_weights, w, x, 0.125)
    assert_close(found, (rows, columns, is_mild), rtol=1e-12, atol=0)
    assert_close(*both(survey.shrunk_to_means, w[None], x[None], rows[None], columns[None]))


@given(SEEDS, ERRORS, st.booleans(), st.booleans(), st.booleans())
def test_the_refilled_svd(seed, errors, has_gaps, column_offset, row_offset):
    w, x = cells.weigh(*table(seed, errors, has_gaps), 1.0, 1.0, False)
    weighted = spectral.Weighted(*(a[None] for a in (w, x, *survey.separable_weights(w, x, 1)[:2])))
    start = torch.tensor(np.random.default_rng(seed).normal(size=(x.shape[1], 4)))
    pinned = torch.full_like(x[None, 0, :, None], x.shape[1] ** -0.5) if row_offset else None
    plan = spectral.Refills([1, 2], 5, 0.1, column_offset, pinned)
    (found, means), expected = both(spectral.refilled_svd, weighted, start, plan)
    assert_close((found[..., :2].abs(), means), (expected[0][..., :2].abs(), expected[1]))


@given(SEEDS, st.integers(1, 8), st.sampled_from([(), (3,)]))
def test_the_decompositions_of_the_canonical_form(seed, rank, batch):
    rng = np.random.default_rng(seed)
    sizes = torch.tensor(10 ** rng.uniform(-6, 6, (20, 1)))
    matrix = torch.tensor(rng.normal(size=(*batch, 20, rank)))
    for basis, triangle in both(spectral.graded_qr, matrix * sizes):
        assert_close(basis @ triangle.triu() / sizes, matrix)
        assert_close(basis.mT @ basis, torch.eye(rank).double().expand(*batch, -1, -1))
    (values, axes), expected = both(spectral.principal_axes, matrix)
    assert_close((values, axes.abs()), (expected[0], expected[1].abs()))


@given(SEEDS, st.integers(1, 6))
def test_the_kernels_on_columns(seed, rank):
    rng = np.random.default_rng(seed)
    matrix = torch.tensor(rng.normal(size=(30, rank)))
    matrix[3, 0], matrix[7, 0] = -9.0, 9.0 + 1e-12  # a tie, but for rounding
    assert_close(*both(lengths, matrix))
    assert_close(*both(peak_signs, matrix))
    assert_close(*both(spectral.purest_columns, matrix.T))
    wide, noise = (torch.tensor(rng.normal(size=shape)) for shape in ((30, 41), (rank, 30)))
    assert_close(*both(spectral.lanczos, wide, noise))


def test_dependent_vectors_are_left_to_pytorch():
    matrix = torch.ones(5, 2, dtype=torch.float64) * torch.tensor([1.0, 0.0])
    assert setup_forms.graded_qr(matrix) is setup_forms.principal_axes(matrix) is NotImplemented


@pytest.mark.parametrize("values", [[9, 5, 3, 1], [2, 2, 2], [1e-9, 1e-10], [0]], ids=str)
@pytest.mark.parametrize("forms", [None, setup_forms], ids=["torch", "numba"])
def test_the_leading_vectors_of_a_large_matrix(rng, values, forms):
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (120, 150))
    matrix = torch.tensor(left * values @ right.T)
    with using(forms):
        basis = _leading(matrix, 3)
    assert_close(basis.T @ basis, torch.eye(3).double())
    assert float((basis.T @ matrix).norm()) == pytest.approx(np.linalg.norm(values[:3]), 1e-6, 0)


@given(SEEDS, st.integers(2, 3))
def test_no_component_has_more_in_the_gaps_than_its_bound(seed, n_modes):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(3, 9, n_modes).tolist()
    factors = [torch.tensor(rng.normal(size=(size, 1))) for size in sizes]
    squares = math.prod(torch.meshgrid(*(each[:, 0] ** 2 for each in factors), indexing="ij"))
    is_seen = torch.tensor(rng.random(sizes) > 0.1)
    counts = [is_seen.movedim(mode, 0).flatten(1).sum(1) for mode in range(n_modes)]
    assert squares[~is_seen].sum() / squares.sum() <= most_in_gaps(factors, counts, sizes) + 1e-12
