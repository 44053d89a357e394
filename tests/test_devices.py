"""What can be checked of the GPU path without a GPU: its branches, its reads, its devices."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mltorch
from mltorch import least_squares, noise
from mltorch._constraints.unimodal import has_one_peak, unimodal_regression
from mltorch._models.multiway import preparation, search
from mltorch._solvers import als, quadratic
from mltorch._solvers.linearisation import Linearisation
from mltorch._utils import devices
from mltorch._utils.settings import settings
from mltorch_kernels import cells, host
from tests.counting import counting
from tests.multiway import compose, measure, never_rises, peaks, trilinear, with_core
from tests.simulated import noisy
from tests.structures import STRUCTURES, draw


def peaked(rng):
    return measure(rng, compose([rng.dirichlet([1, 1], 9), peaks(rng, 12, 2), peaks(rng, 7, 2)]))


def gappy(rng):
    return noisy(rng, missing=0.1)


def mcr(X, sd):
    return mltorch.mcr(X, 2, sd=sd, tol=1e-8)


FITS = {
    "mlpca": (gappy, lambda X, sd: mltorch.mlpca(X, 2, sd=sd, offset="both", n_starts=3)),
    "closed form": (noisy, lambda X, sd: mltorch.mlpca(X, 2, sd=sd[0])),
    "batch": (trilinear, lambda X, sd: mltorch.mlpca(X, 2, sd=sd)[3]),
    "parafac": (trilinear, lambda X, sd: mltorch.parafac(X, 2, sd=sd, n_starts=3)),
    "unweighted": (trilinear, lambda X, sd: mltorch.parafac(X, 2)),
    "tucker": (with_core, lambda X, sd: mltorch.tucker(X, (3, 2, 2), sd=sd, n_starts=3)),
    "mcr": (gappy, mcr),
    "constraints": (
        peaked,
        lambda X, sd: mltorch.parafac(X, 2, sd=sd, constraints={0: "closure", 1: "unimodal"}),
    ),
    "miles": (gappy, lambda X, sd: mltorch.miles(X, least_squares.pca(2), sd=sd.clamp(0.01, 0.02))),
}


def on_both(fit, monkeypatch):
    """chi² by the host's branches and by a GPU's, where any tensor without a device would fail."""
    monkeypatch.setattr(host, "HOSTS", ("cpu",))
    expected = fit()
    monkeypatch.setattr(host, "HOSTS", ())
    with torch.device("meta"):
        found = fit()
    assert found.converged and expected.converged
    assert float(found.chi2) == pytest.approx(float(expected.chi2), rel=1e-7)
    return found


@pytest.mark.parametrize("name", FITS)
def test_a_gpu_gets_the_same_fit_and_nothing_on_the_default_device(rng, name, monkeypatch, device):
    make, fit = FITS[name]
    X, sd = (torch.as_tensor(each, device=device) for each in make(rng)[:2])
    found = on_both(lambda: fit(X, sd), monkeypatch)
    with torch.device("meta"):
        assert found.reconstruct().device == X.device
        if name not in ("miles", "batch"):
            assert found.project(X, sd=sd).reconstruction_sd().device == X.device


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_same_for_each_error_structure(rng, name, monkeypatch, device):
    errors, dense = STRUCTURES[name](rng, (6, 5))
    X = torch.as_tensor(
        draw(rng, np.outer(rng.normal(9, 3, 6), rng.normal(9, 3, 5)), dense, 0.1), device=device
    )
    found = on_both(lambda: mltorch.mlpca(X, 1, noise=errors), monkeypatch)
    with torch.device("meta"):
        assert found.project(X, noise=errors).chi2.sum().item() == pytest.approx(found.chi2.item())


def test_a_sparse_matrix_that_defeats_iteration_goes_to_the_host(rng, monkeypatch, tune):
    tune(most_sparse_steps=2)
    errors = noise.Full(sparse.diags([0.4, 1, 0.4], [-1, 0, 1], (30, 30)))
    X = torch.as_tensor(rng.normal(9, 1, (6, 5)))
    with pytest.warns(UserWarning, match="through the CPU"):
        on_both(lambda: mltorch.mlpca(X, 1, noise=errors), monkeypatch)


@given(st.integers(0, 10**6), st.integers(1, 14), st.sampled_from([0, 0.3]))
def test_unimodal_regression_in_parallel_equals_pooling(seed, size, share_known):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        weight = torch.tensor(rng.lognormal(0, 3, size) * (rng.random(size) > 0.2))
        values = torch.tensor(rng.normal(1, 1, size))
        known = torch.tensor(np.exp(-((np.arange(size) - size * rng.random()) ** 2) / 9))
        known[rng.random(size) >= share_known] = math.nan
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(host, "HOSTS", ("cpu",))
            expected = unimodal_regression(weight, weight * values, known)
            patch.setattr(host, "HOSTS", ())
            found = unimodal_regression(weight, weight * values, known)
        assert has_one_peak(found) and (found == known)[~known.isnan()].all()
        costs = [float(weight @ (each - values) ** 2) for each in (found, expected)]
        assert costs[0] == pytest.approx(costs[1], rel=1e-9, abs=1e-9)


class Enough(Exception):
    pass


def cost_of_a_sweep(fit, monkeypatch):
    """Over six ALS iterations of a fit, well past its start."""
    step, found = als._Running.step, {}

    def steps(self, most):
        for _ in range(2):
            step(self, 3)
        with counting() as counts:
            for _ in range(2):
                step(self, 3)
        found.update({name: count / 6 for name, count in counts.items()})
        raise Enough

    with monkeypatch.context() as patch, pytest.raises(Enough):
        patch.setattr(als._Running, "step", steps)
        fit()
    return found


def matrix_fit(rng, size):
    sd = rng.uniform(0.5, 2, (5 * size, size))
    return lambda: mltorch.mlpca(sd * rng.normal(size=sd.shape), 3, sd=sd)


def tensor_fit(model, errors, **settings):
    def make(rng, size):
        X = rng.normal(size=(size + 1, size, size))
        return lambda: model(X, 3, **errors(rng, X.shape), **settings)

    return make


def each_cell(rng, shape):
    return {"sd": rng.uniform(0.5, 2, shape)}


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(matrix_fit, id="mlpca"),
        pytest.param(tensor_fit(mltorch.parafac, each_cell), id="parafac"),
        pytest.param(tensor_fit(mltorch.parafac, lambda *_: {}), id="even"),
        pytest.param(tensor_fit(mltorch.tucker, each_cell), id="tucker"),
        pytest.param(
            tensor_fit(mltorch.parafac, each_cell, constraints={2: "unimodal"}),
            id="unimodal",
        ),
    ],
)
def test_a_sweep_reads_back_seldom_and_does_no_more_for_more_data(
    rng, make, monkeypatch, as_if_on_a_gpu
):
    monkeypatch.setenv("MLTORCH_KERNELS", "torch")
    monkeypatch.setattr(cells, "_CPU_BLOCK", cells._GPU_BLOCK)
    monkeypatch.setattr(preparation, "_roughly_fitted", lambda problem, start: start)
    small, large = (cost_of_a_sweep(make(rng, size), monkeypatch) for size in (12, 48))
    assert 0 < small["reads"] < 1 and 0 < large["reads"] < 1
    assert large["operations"] < 1.5 * small["operations"]  # a leap that fails costs a few sweeps
    assert large["batched factorisations"] == 0


def test_conjugate_gradients_read_back_seldom(rng, monkeypatch, tune, as_if_on_a_gpu):
    monkeypatch.setenv("MLTORCH_KERNELS", "torch")
    tune(largest_hessian=0, complete_patience=settings().matrix_patience)
    solve, product = quadratic.conjugate_gradients, Linearisation.hessian_product
    reads, products = [], []

    def counted(*arguments):
        with counting() as counts:
            found = solve(*arguments)
        reads.append(counts["reads"])
        return found

    monkeypatch.setattr(quadratic, "conjugate_gradients", counted)
    monkeypatch.setattr(
        Linearisation, "hessian_product", lambda *a: products.append(1) or product(*a)
    )
    assert matrix_fit(rng, 10)().converged
    assert 0 < sum(reads) < 0.8 * len(products)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, **more: mltorch.parafac(X, 2, **more),
        lambda X, **more: mltorch.parafac(X, 2, constraints="nonnegative", **more),
        lambda X, **more: mltorch.parafac(X, 2, constraints={0: "closure"}, **more),
        lambda X, **more: mltorch.tucker(X, 2, **more),
    ],
)
def test_the_starts_of_a_multiway_fit_run_together(rng, fit, tune):
    X, sd = peaked(rng)
    routes = tune()
    found = fit(X, sd=sd, n_starts=6)
    assert "5 starts together" in routes and found.converged and found.n_agreed >= 4
    assert found.chi2 <= fit(X, sd=sd).chi2 and never_rises(found.history.numpy())


def test_a_ruined_start_does_not_spoil_the_others(rng, monkeypatch):
    X, sd, _ = trilinear(rng)
    draw = search.random_starts

    def ruined(*arguments):
        return draw(*arguments).index_fill(0, torch.tensor(0), math.nan)

    monkeypatch.setattr(search, "random_starts", ruined)
    fit = mltorch.parafac(X, 2, sd=sd, n_starts=5)
    assert fit.converged and fit.n_agreed >= 4


@pytest.mark.parametrize(
    ("n_cells", "has_cuda", "chosen"),
    [(10**6, True, "cuda"), (999_999, True, "cpu"), (10**9, False, "cpu")],
)
def test_the_automatic_device(monkeypatch, n_cells, has_cuda, chosen):
    monkeypatch.undo()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_cuda)
    monkeypatch.setattr(torch, "empty", lambda size, device: type("Made", (), {"device": device}))
    assert devices.resolve_device("auto", n_cells) == chosen


def test_cuda_where_there_is_none(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match=r"device='cuda' cannot be used.*CUDA"):
        mltorch.numpy.mlpca(np.eye(3), 1, device="cuda")
