"""Convergence, starts and the hard cases."""

import numpy as np
import pytest

from mltorch import ConvergenceWarning
from mltorch.numpy import mlpca
from tests.brute_force import OFFSETS, optimise
from tests.simulated import noisy, random_errors


@pytest.fixture(params=["any size", "matrix-free"])
def route(request, tune):
    """Runs a test also as if the problem were too large for its Hessian to be formed."""
    is_free = request.param == "matrix-free"
    routes = tune(largest_hessian=0) if is_free else tune()
    yield
    assert not (is_free and "Cholesky" in routes)


def gauss_newton_gain(fit, X, sd):
    """What a joint step in scores and loadings would gain, by dense least squares."""
    m, n = X.shape
    jacobian = np.hstack([np.kron(np.eye(m), fit.loadings), np.zeros((m * n, fit.loadings.size))])
    jacobian[:, fit.scores.size :] = np.kron(fit.scores, np.eye(n))
    jacobian /= sd.reshape(-1, 1)
    step = np.linalg.lstsq(jacobian, ((X - fit.reconstruct()) / sd).ravel(), rcond=1e-13)[0]
    return np.sum((jacobian @ step) ** 2)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_widely_spread_weights_end_at_a_stationary_point(rng, route, kernels, rank):
    simulation = random_errors(rng, 20, 100)
    X = simulation.measure(rng)
    fit = mlpca(X, rank, sd=simulation.sd, n_starts=1)
    assert fit.converged
    assert fit.n_iter < 100
    assert gauss_newton_gain(fit, X, simulation.sd) < 1e-9 * fit.chi2


def test_the_default_start_reaches_what_the_truth_leads_to(rng, route):
    simulation = random_errors(rng, 1000, 100)
    X = simulation.measure(rng)
    fit, informed = (mlpca(X, 2, sd=simulation.sd, init=init) for init in ("svd", simulation.right))
    assert fit.converged
    assert fit.chi2 == pytest.approx(informed.chi2, rel=1e-10)


def test_precise_cells_do_not_freeze_the_fit(rng, route):
    """Plain sweeps would gain next to nothing here, however far from the optimum."""
    X, sd = noisy(rng, 12, 8)
    sd[[1, 5, 7], [2, 3, 6]] = 1e-7
    fit = mlpca(X, 2, sd=sd)
    assert fit.converged
    assert gauss_newton_gain(fit, X, sd) < 1e-8 * fit.chi2


def test_a_converged_fit_cannot_be_improved_by_going_on(route):
    """Components that fit noise, among precise cells and gaps, make narrow and bent valleys."""
    for rng in map(np.random.default_rng, range(6)):
        X, sd = noisy(rng, 50, 20, missing=0.05)
        sd[rng.random(X.shape) < 0.05] /= 100
        fit = mlpca(X, 3, sd=sd, n_starts=1)
        assert fit.chi2 == pytest.approx(mlpca(X, 3, sd=sd, init=fit, tol=0).chi2, rel=1e-10)


def test_a_fit_that_rounding_defeats_says_so(recwarn):
    """Whether one such fit stalls or creeps on depends on the last bit, so there are several."""
    for rng in map(np.random.default_rng, range(6)):
        X, sd = noisy(rng)
        sd[3, :6] *= 1e-8
        assert not mlpca(X, 2, sd=sd, n_starts=1, max_iter=150).converged
    assert {each.category for each in recwarn} == {ConvergenceWarning}
    assert any("rounding" in str(each.message) for each in recwarn)


@pytest.mark.parametrize("share", [0.15, 0.6])
def test_very_noisy_cells_do_not_ruin_the_start(rng, share):
    X, sd = noisy(rng, 80, 40, rank=3)
    ruined = rng.random(X.shape) < share
    sd[ruined], X[ruined] = 1e6, rng.normal(0, 1e6, ruined.sum())
    without = mlpca(np.where(ruined, np.nan, X), 3, sd=sd)
    np.testing.assert_allclose(mlpca(X, 3, sd=sd).loadings, without.loadings, atol=1e-6)
    assert without.p_value > 1e-3


def test_a_component_in_one_row_of_many_is_found(rng):
    X, sd = np.zeros((5000, 40)), rng.uniform(1, 2, (5000, 40))
    X[:, :20] = np.outer(rng.random(5000), rng.random(20)) + 1e-3 * rng.normal(size=(5000, 20))
    X[1235, 20:] = 5
    assert mlpca(X, 2, sd=sd).chi2 < 1


def test_a_saddle_is_not_taken_for_the_optimum(rng):
    X, sd = np.diag([5.0, 3, 2, 1]), rng.uniform(0.9, 1.1, (4, 4))
    fit = mlpca(X, 1, sd=sd, init=np.eye(4)[:, 1:2])
    assert fit.history[0] > 25 / 1.1**2
    assert fit.chi2 == pytest.approx(np.sum((np.diag(X) / np.diag(sd))[1:] ** 2))


def test_several_starts_escape_a_local_minimum(rng):
    simulation = random_errors(rng, 14, 20)
    X, sd = simulation.measure(rng), simulation.sd
    trapped = max(
        (mlpca(X, 2, sd=sd, init=rng.normal(size=(20, 2))) for _ in range(10)),
        key=lambda fit: fit.chi2,
    )
    best = optimise(X, sd, 2)[0]
    assert trapped.chi2 > 10 * best
    assert mlpca(X, 2, sd=sd, init=trapped, n_starts=5).chi2 == pytest.approx(best, rel=1e-8)


def test_the_seed_decides_the_random_starts(rng):
    X, sd = noisy(rng)
    first, again, other = (mlpca(X, 2, sd=sd, init="random", seed=s).history for s in (1, 1, 2))
    assert first.tolist() == again.tolist()
    assert first[0] != other[0]


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_max_iter_warns_and_the_fit_can_be_continued(rng, shape, offset):
    X, sd = noisy(rng, *shape, rank=3, missing=0.1)
    with pytest.warns(ConvergenceWarning, match="max_iter=2") as caught:
        stopped = mlpca(X, 3, sd=sd, offset=offset, max_iter=2)
    assert caught[0].filename == __file__
    assert (stopped.converged, stopped.n_iter) == (False, 2)
    resumed = mlpca(X, 3, sd=sd, offset=offset, init=stopped)
    assert resumed.converged
    assert resumed.history[0] <= stopped.chi2 * (1 + 1e-12)


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
@pytest.mark.parametrize("rank", [1, 4])
def test_a_fit_of_another_rank_can_be_the_start(rng, shape, rank):
    X, sd = noisy(rng, *shape)
    fit = mlpca(X, 2, sd=sd, init=mlpca(X, rank, offset="columns" if rank > 2 else None))
    assert fit.chi2 == pytest.approx(mlpca(X, 2, sd=sd).chi2, rel=1e-9)


def test_tol_zero_means_as_far_as_rounding_allows(rng):
    X, sd = noisy(rng)
    assert mlpca(X, 2, sd=sd, tol=0).converged


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar(rng, capsys, progress):
    X, sd = noisy(rng)
    fit = mlpca(X, 2, sd=sd, progress=progress)
    shown = capsys.readouterr().err
    assert f"chi2={fit.chi2:.10g}" in shown if progress else shown == ""


def test_a_long_fit_shows_progress_on_a_terminal(rng, capsys, monkeypatch, tune):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    tune(quiet_seconds=0)
    X, sd = noisy(rng)
    mlpca(X, 2, sd=sd)
    assert "start 1/1" in capsys.readouterr().err
