"""The default search: it finds the lowest minimum, says how sure it is, and wastes nothing."""

import itertools
import json
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import mltorch
from mltorch import ConvergenceWarning, noise
from mltorch import numpy as ml
from mltorch._cli import main
from mltorch._utils.settings import Search
from mltorch.sklearn import MCR
from tests.large_cases import NAMES, case
from tests.multiway import compose
from tests.simulated import noisy, sources

# On each of these the first start ends in a local minimum.
TRAPS = {
    "mlpca": (3, (60, 14), 4),
    "mcr": (4, (60, 14), 4),
    "parafac": (12, (10, 8, 7), 4),
    "tucker": (31, (10, 6, 5), 2),
}


def trapped(model, **settings):
    seed, shape, rank = TRAPS[model]
    X, sd = sources(seed, shape)
    return getattr(ml, model)(X, rank, **{"sd": sd} | settings)


@pytest.fixture(scope="module")
def resolved():
    return trapped("mcr")


@pytest.mark.parametrize("model", TRAPS)
def test_it_ends_as_low_as_many_starts_where_one_does_not(model):
    fit, single, many = (trapped(model, n_starts=each) for each in ("auto", 1, 20))
    X, sd = sources(*TRAPS[model][:2])
    assert fit.converged and single.converged and fit.n_agreed > 1
    assert np.sum(((X - fit.reconstruct()) / sd) ** 2) == pytest.approx(fit.chi2)
    assert fit.chi2 <= many.chi2 * (1 + 1e-8) < 0.995 * single.chi2
    assert fit.start_chi2[0] == single.chi2
    assert np.isclose(fit.other_minima, single.chi2).sum() == 1


def test_the_minima_that_it_lists_are_those_of_a_problem_whose_minima_are_known():
    """Precise zeros keep each component on one cell of the diagonal, and any two cells will do."""
    sizes = np.array([30.0, 28, 25, 21])
    fit = ml.mcr(np.diag(sizes), 2, sd=np.where(np.eye(4), 1, 0.3))
    known = sorted(a * a + b * b for a, b in itertools.combinations(sizes, 2))
    assert fit.chi2 == pytest.approx(known[0])
    assert fit.n_agreed == np.isclose(fit.start_chi2, known[0], rtol=1e-6).sum()
    assert len(fit.other_minima) > 1 and (np.diff(fit.other_minima) > 1).all()
    assert np.isclose(fit.other_minima[:, None], known[1:]).any(1).all()


def test_a_very_sparse_tensor():
    rng = np.random.default_rng(4)
    factors = [rng.normal(size=(size, 3)) for size in (30, 25, 20)]
    X = compose(factors) + 0.05 * rng.normal(size=(30, 25, 20))
    X[rng.random(X.shape) > 0.06] = np.nan
    with warnings.catch_warnings(action="ignore"):
        single = ml.parafac(X, 3, n_starts=1, max_iter=100)
    fit = ml.parafac(X, 3, max_iter=100)
    assert fit.chi2 == pytest.approx(ml.parafac(X, 3, init=factors).chi2)
    assert single.chi2 > 9 * fit.chi2


def test_a_seed_fixes_the_result(resolved):
    state = torch.get_rng_state()
    assert_array_equal(trapped("mcr").start_chi2, resolved.start_chi2)
    assert torch.get_rng_state().equal(state)
    assert not np.allclose(trapped("mcr", seed=1).start_chi2[:7], resolved.start_chi2[:7])


def test_it_warns_of_a_best_that_only_one_start_reached(tune):
    tune(search=Search(first_round=(1, 1), patience=0))
    with pytest.warns(ConvergenceWarning, match="only one start.*other seeds"):
        fit = ml.mcr(np.diag(np.linspace(30, 25, 12)), 5, sd=np.where(np.eye(12), 1, 0.3))
    assert fit.converged and fit.n_agreed == 1


def test_nothing_is_spent_where_nothing_is_to_gain(rng, tune):
    routes, (X, sd) = tune(), noisy(rng)
    cube = compose([rng.normal(size=(size, 2)) for size in (120, 12, 11)])
    rough = cube + 0.1 * rng.normal(size=cube.shape)
    fits = [
        ml.mlpca(X, 1),
        ml.mlpca(X, 2, sd=sd),
        ml.parafac(cube, 2),
        ml.parafac(rough, 2),
        trapped("mcr", init="svd"),
    ]
    fits.append(ml.parafac(rough, 2, memory_limit="500kB"))
    ml.mlpca(np.stack([X, X]), 1)
    mltorch.nn.LowRankLoss(1)(torch.tensor(X), torch.tensor(sd))
    assert "race" not in routes and {len(each.start_chi2) for each in fits} == {1}
    # A component too few, or errors that are far too large to judge by.
    for fit in ml.mlpca(X, 1, sd=sd), ml.parafac(rough, 1), ml.mlpca(X, 2, sd=10 * sd):
        assert fit.n_agreed > 1


def test_each_member_of_a_batch_gets_the_search_that_it_would_alone(rng, resolved):
    members = sources(TRAPS["mcr"][0]), sources(0, count=4), sources(TRAPS["mcr"][0] + 1)
    X, sd = map(np.stack, zip(*members, strict=True))
    batch = ml.mcr(X, 4, sd=sd)
    assert_allclose(batch.chi2, [resolved.chi2, *(ml.mcr(X[k], 4, sd=sd[k]).chi2 for k in (1, 2))])
    assert_allclose(batch[0].start_chi2[:7], resolved.start_chi2[:7], rtol=1e-4)
    assert len(batch[1].start_chi2) == 1 and np.isnan(batch.other_minima[1]).all()
    assert np.isfinite(batch[0].other_minima).all() and len(batch[0].other_minima)


def test_large_and_streamed_data_race_on_a_sample(tune, monkeypatch):
    X, sd = sources(32, (1200, 14))
    monkeypatch.setattr("mltorch._data.scaling._SAMPLE_CELLS", 2**12)
    single, whole = (ml.mcr(X, 4, sd=sd, n_starts=each) for each in (1, 10))
    routes = tune(search=Search(sampled_cells=2**12))
    for limit in None, "1MB":
        routes.clear()
        fit = ml.mcr(X, 4, sd=sd, memory_limit=limit)
        assert "sample of rows" in routes and fit.n_agreed > 1
        assert fit.chi2 <= whole.chi2 * (1 + 1e-8) < 0.995 * single.chi2
        assert_allclose(fit.other_minima, [single.chi2])


def test_a_sample_of_unweighted_data_races_on_plain_products(tune, monkeypatch):
    X = sources(24, (1200, 14))[0]
    X = np.nan_to_num(X) / np.nanstd(X, 0)
    monkeypatch.setattr("mltorch._data.scaling._SAMPLE_CELLS", 2**12)
    single, whole = (ml.mcr(X, 4, n_starts=each) for each in (1, 6))
    routes, fit = tune(search=Search(sampled_cells=2**12), least_homoscedastic=0), ml.mcr(X, 4)
    assert {"homoscedastic", "sample of rows"} <= set(routes)
    assert fit.chi2 <= whole.chi2 * (1 + 1e-8) < 0.998 * single.chi2


def test_correlated_errors():
    sd = sources(*TRAPS["mlpca"][:2])[1]
    errors = noise.Correlated(sd[:, :, None] * (0.99 * np.eye(14) + 0.01) * sd[:, None])
    fit, single = (trapped("mlpca", sd=None, noise=errors, n_starts=n) for n in ("auto", 1))
    assert fit.converged and fit.chi2 < 0.995 * single.chi2


@pytest.mark.thorough
@pytest.mark.parametrize("rows", [None, 25])
@pytest.mark.parametrize("name", NAMES)
def test_every_kind_of_problem_can_be_searched(name, rows, tune):
    problem = case(name)
    expected, warned = problem.fit(n_starts=1)
    tune(search=Search(noise_level=(0, 0), largest_noise_share=0))
    found, kinds = problem.fit(
        n_starts="auto", init="auto", memory_limit=rows and problem.limit(rows)
    )
    assert found.converged and found.chi2 <= expected.chi2 * (1 + 1e-8) and kinds == warned


def test_an_interrupted_search_goes_on_from_its_first_start(resolved, tmp_path, monkeypatch):
    path = tmp_path / "checkpoint"

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mltorch._solvers.automatic.race", interrupt)
        trapped("mcr", checkpoint=path)
    assert mltorch.load(path).chi2 == pytest.approx(resolved.start_chi2[0])
    for _ in range(2):  # then from the finished fit
        assert trapped("mcr", checkpoint=path).chi2 == pytest.approx(resolved.chi2)
        assert mltorch.load(path).chi2 == pytest.approx(resolved.chi2)


def test_the_command_line_shows_and_saves_how_sure_it_is(resolved, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, values in zip(("X", "sd"), sources(TRAPS["mcr"][0]), strict=True):
        np.save(name, values)
    command = ["mcr", "X.npy", "--sd", "sd.npy", "--rank", "4", "--no-plots"]
    assert main([*command, "--out", "out"]) == 0
    shown, count = capsys.readouterr().out, len(resolved.start_chi2)
    assert f"{resolved.n_agreed} of {count} reached" in shown and "other minima" in shown
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    for each in summary["other_minima"], mltorch.load("out/model.safetensors").other_minima:
        assert_allclose(each, resolved.other_minima)
    assert main([*command, "--starts", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["chi2"] == pytest.approx(resolved.start_chi2[0])


def test_what_is_built_on_the_fits_searches_too(resolved):
    X, sd = sources(TRAPS["mcr"][0])
    assert MCR(4).fit(X, sd=sd).model_.chi2 == pytest.approx(resolved.chi2)
    X, sd = sources(TRAPS["mlpca"][0])
    with pytest.warns(UserWarning, match="Every rank"):
        assert ml.select_rank(X, [4], sd=sd).chi2[0] == pytest.approx(trapped("mlpca").chi2)


def test_a_word_other_than_auto_is_refused():
    with pytest.raises(ValueError, match='"auto" or a whole number'):
        trapped("mcr", n_starts="many")
