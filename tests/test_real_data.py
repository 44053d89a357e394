"""Reference figures on measured data. Most of these need MLTORCH_DATA."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mltorch import UnderdeterminedWarning
from mltorch._cli import main
from mltorch.numpy import core_consistency, mcr, mlpca, parafac, select_rank
from tests.brute_force import chi2_of
from tests.studies import scatter_study

pytestmark = pytest.mark.usefixtures("kernels")


@pytest.mark.parametrize(("rank", "chi2"), [(2, 2248250.916), (3, 11982.14302), (4, 11072.16354)])
def test_metal_ions(real_data, rank, chi2):
    data = real_data("metal_ions")
    double = mlpca(data["X"], rank, sd=data["sd"])
    single = mlpca(data["X"].astype("f4"), rank, sd=data["sd"].astype("f4"))
    assert double.chi2 == pytest.approx(chi2, rel=1e-9)
    assert single.chi2 == pytest.approx(chi2, rel=1e-6)
    assert_allclose(single.loadings, double.loadings, atol=1e-5)


def test_quasar_spectra(real_data):
    data = real_data("sdss_rm017")
    X, counts = data["flux"].astype(float), (data["ivar"] > 0).sum(0)
    with np.errstate(divide="ignore"):
        sd = data["ivar"].astype(float) ** -0.5
    cut = mlpca(X[:, counts >= 10], 3, sd=sd[:, counts >= 10])
    assert cut.chi2 == pytest.approx(359407.019, abs=1e-3)
    with pytest.warns(UnderdeterminedWarning, match="columns"):
        whole = mlpca(X, 3, sd=sd)
    assert whole.converged
    assert np.isnan(whole.loadings[:, 0]).tolist() == (counts == 0).tolist()
    assert whole.chi2 == pytest.approx(chi2_of(whole.reconstruct(), X, sd), rel=1e-9)
    assert cut.chi2 < whole.chi2 < 1.001 * cut.chi2


def test_dinosaur_tracks(real_data):
    fit = mlpca(real_data("lrmf_dino_trimmed")["X"], 4, n_starts=5)
    assert fit.converged
    assert np.sqrt(fit.chi2 / 5302) == pytest.approx(1.084673, abs=5e-7)


def test_air_samples_have_a_local_minimum_that_the_default_start_avoids(real_data):
    data = real_data("epa_baton_rouge")
    X, sd = data["X"], data["uncertainty"]
    from_pca = mlpca(X, 4, sd=sd, init=np.linalg.svd(X)[2][:4].T)
    assert from_pca.chi2 == pytest.approx(81387.775, abs=1e-3)
    assert chi2_of(mlpca(X, 4, sd=sd).reconstruct(), X, sd) == pytest.approx(80731.847, abs=1e-3)


def test_air_samples_from_their_files(data_folder, tmp_path, capsys, kernels):
    stem = data_folder / "files" / "epa_baton_rouge" / "Dataset-BatonRouge"
    command = ["mlpca", f"{stem}-con.csv", "--sd", f"{stem}-unc.csv", "--rank", "4"]
    assert main([*command, "--out", str(tmp_path)]) == 0
    assert "80731.85" in capsys.readouterr().out
    assert json.loads((tmp_path / "summary.json").read_text())["kernels"] == kernels
    assert (tmp_path / "scores.csv").read_text().splitlines()[1].startswith("6/1/2005 6:00,")
    assert (tmp_path / "loadings.csv").read_text().splitlines()[-1].startswith("TNMOC,")


def test_scatter_weights_find_the_concentrations(real_data):
    r2, converged = scatter_study(real_data("dorrit"), 8, ["scatter weights"])["scatter weights"]
    assert all(converged) and r2.mean() > 0.98


def test_amino(real_data, kernels):
    X = real_data("amino")["X"]
    fit = parafac(X, 3)
    assert fit.converged and fit.chi2 == pytest.approx(1445109.78, abs=0.005)
    assert core_consistency(fit, X) > 99


def test_the_held_out_error_of_amino_bends_at_its_three_compounds(real_data):
    X = real_data("amino")["X"][:, ::3, ::2]
    found = select_rank(X, [2, 3, 4], model="parafac", method="cv", n_starts=1)
    assert (found.elbow, found.minimum) == (3, 4)
    assert_allclose(found.rmsecv, [71, 4.9, 4.3], rtol=0.2)


def test_positive_matrix_factorisation_of_baton_rouge(real_data):
    data = real_data("epa_baton_rouge")
    fit = mcr(data["X"], 6, sd=data["uncertainty"], n_starts=20)
    assert fit.converged and fit.chi2 <= 64329
    assert fit.concentrations.min() == fit.spectra.min() == 0
