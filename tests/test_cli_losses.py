"""The command line's losses and limits give what the library gives."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mltorch import losses
from mltorch import numpy as ml
from mltorch._cli import main
from tests.multiway import compose

SAMPLES, NAMES, SD = [f"s{k}" for k in range(20)], [*"stuvwxyz"], 0.01


def frame(values):
    return pd.DataFrame(values, SAMPLES, NAMES)


@pytest.fixture
def X(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = rng.uniform(0.3, 1, (20, 2)) @ rng.random((2, 8)) + SD * rng.normal(size=(20, 8))
    frame(X).to_csv("X.csv")
    pd.DataFrame({"fat": X.sum(1)}, SAMPLES).to_csv("y.csv")
    return X


@pytest.fixture
def limits(X):
    """Those of X.csv, in which each column's three lowest values are now written as limits."""
    lower = np.sort(X, 0)[2].round(3) + 0.001
    is_below = (lower >= X) & ((lower >= X).sum(1, keepdims=True) < 5)
    frame(np.where(is_below, [f"<{each}" for each in lower], X.astype(str))).to_csv("X.csv")
    X[:] = np.where(is_below, lower, X)
    return np.where(is_below, lower, -np.inf), None


@pytest.fixture
def run(capsys):
    def summary_of(command):
        assert main([*command.split(), "--json"]) == 0
        printed = capsys.readouterr()
        assert not printed.err
        return json.loads(printed.out)

    return summary_of


def test_a_robust_fit_names_its_outliers_and_so_does_apply(X, run, capsys):
    X[4, 2], X[0, 0] = X[4, 2] + 1, np.nan
    frame(X).to_csv("X.csv")
    found = run("mlpca X.csv --sd 0.01 --rank 2 --loss student --df 3 --out out")
    fit = ml.mlpca(X, 2, sd=SD, loss=losses.StudentT(3))
    weights = 1 / (1 + ((X - fit.reconstruct()) / SD) ** 2 / 3)
    assert found["loss"] == {"name": "student", "df": 3} and found["p_value"] is None
    assert found["objective"] == pytest.approx(-4 * np.nansum(np.log(weights)))
    assert_allclose(np.array(found["cell_weights"], float), weights, atol=1e-6)
    assert_allclose(found["sample_weights"]["sum"], np.nansum(weights, 1), atol=1e-6)
    written = pd.read_csv("out/cell_weights.csv", index_col=0)
    pd.testing.assert_frame_equal(written, frame(weights), check_names=False, atol=1e-6)
    by_sample = pd.read_csv("out/sample_weights.csv", index_col=0)
    assert_allclose(by_sample["mean"], np.nanmean(weights, 1), atol=1e-6)
    assert len(list(Path("out").glob("*.png"))) == 4

    frame(X).iloc[:, ::-1].to_csv("new.csv")
    assert (
        main(
            [
                "apply",
                "out",
                "new.csv",
                "--loss",
                "student",
                "--df",
                "3",
                "--out",
                "new",
                "--no-plots",
            ]
        )
        == 0
    )
    assert "at row 's4', column 'u'" in capsys.readouterr().out
    assert_allclose(pd.read_csv("new/cell_weights.csv", index_col=0), weights, atol=1e-3)
    assert main(["apply", "out", "new.csv", "--loss", "huber"]) == 1
    assert "StudentT(df=3.0)" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["parafac", "tucker"])
def test_a_tensor_has_its_weights_unfolded(X, rng, run, model):
    cube = compose([rng.uniform(0.5, 1, (size, 1)) for size in (6, 5, 4)])
    cube += SD * rng.normal(size=cube.shape)
    cube[1, 2, 3] += 1
    np.save("cube.npy", cube)
    flags = "--sd 0.01 --rank 1 --loss huber --threshold 3 --above 0.7 --out out --no-plots"
    fit = getattr(ml, model)(cube, 1, sd=SD, loss=losses.Huber(3), limits=(None, 0.7))
    found = run(f"{model} cube.npy {flags}")
    assert found["objective"] == pytest.approx(fit.objective)
    assert found["censored"] == {"below": 0, "above": (cube >= 0.7).sum()}
    assert pd.read_csv("out/cell_weights.csv", index_col=0).stack().idxmin() == (2, "3 4")


@pytest.mark.parametrize(
    ("model", "flags", "loss"),
    [
        ("mcr", "--gain 2 --read-sd 1", losses.Poisson(gain=2, read_sd=1)),
        ("mlpca", "--link log --no-plots", losses.Poisson("log")),
    ],
)
def test_counts(X, rng, run, model, flags, loss):
    frame(counts := rng.poisson(8 * X)).to_csv("X.csv")
    found = run(f"{model} X.csv --rank 1 --loss poisson {flags} --out out")
    fit = getattr(ml, model)(counts, 1, loss=loss)
    assert found["objective"] == pytest.approx(fit.objective) and "cell_weights" not in found
    assert_allclose(run("apply out X.csv")["scores"], fit.project(counts).scores, rtol=1e-5)


def test_censored_cells_are_used_and_reported(X, limits, run, capsys):
    fit = ml.mlpca(X, 2, sd=SD, limits=limits)
    assert (
        main(["mlpca", "X.csv", "--sd", "0.01", "--rank", "2", "--out", "out", "--no-plots"]) == 0
    )
    count = np.isfinite(limits[0]).sum()
    assert count and f"censored   {count} below a limit, 0 above" in capsys.readouterr().out
    found = json.loads(Path("out/summary.json").read_text())
    assert found["objective"] == pytest.approx(fit.objective) and found["p_value"] is None
    pd.read_csv("X.csv", index_col=0, dtype=str).iloc[:, ::-1].to_csv("new.csv")
    assert_allclose(run("apply out new.csv --out new")["scores"], fit.scores, atol=1e-6)
    found = run("rank X.csv --sd 0.01 --max-rank 3 --starts 1 --max-iter 100 --out ranks")
    assert (found["method"], found["rank"]) == ("cv", 2)
    assert found["objective"][1] == pytest.approx(fit.objective)


def test_limits_from_a_file_are_matched_by_label_and_join_the_cells_own(X, limits, run):
    upper = np.where(np.arange(8) < 2, np.sort(X, 0)[-3] - 1e-3, np.nan)
    pd.DataFrame([upper], ["limit"], NAMES).iloc[:, ::-1].to_csv("upper.csv")
    found = run("mcr X.csv --sd 0.01 --rank 2 --above upper.csv")
    fit = ml.mcr(X, 2, sd=SD, limits=(limits[0], upper))
    assert found["objective"] == pytest.approx(fit.objective) and found["censored"]["above"] == 6


def test_limits_are_streamed(X, run):
    np.save("X.npy", X)
    flags = f"--sd 0.01 --below {np.quantile(X, 0.05)} --loss huber"
    whole = run(f"mlpca X.npy --rank 2 {flags}")
    found = run(f"mlpca X.npy --rank 2 {flags} --memory-limit 8kB --out out")
    assert found["objective"] == pytest.approx(whole["objective"], rel=1e-6)
    assert found["censored"] == whole["censored"] == {"below": 8, "above": 0}
    applied = run(f"apply out X.npy {flags} --memory-limit 8kB")
    assert applied["chi2"] == pytest.approx(whole["chi2"], rel=1e-4)


@pytest.mark.parametrize("method", ["mlpcr", "mllrr"])
def test_a_likelihood_calibration_takes_them(X, limits, run, method):
    y = pd.read_csv("y.csv", index_col=0).values
    flags = f"--references y.csv --method {method} --sd 0.01 --loss huber --no-plots"
    found = run(f"calibrate X.csv {flags} --rank 2 --out out")
    model = getattr(ml, method)(X, y, 2, sd=SD, loss="huber", limits=limits)
    assert_allclose(found["rmsec"], model.rmsec, rtol=1e-6)
    predicted = model.predict(X, sd=SD, limits=limits)
    assert_allclose(run("apply out X.csv --sd 0.01")["predictions"], predicted, rtol=1e-6)
    # At rank 1 whole samples are outliers, which is warned of.
    assert main(f"calibrate X.csv {flags} --max-rank 2 --folds 3 --out cv".split()) == 0
    assert ml.load("cv/model.safetensors").rank == 2


def test_a_loss_without_errors_warns_of_its_scale(X, capsys):
    assert main(["mlpca", "X.csv", "--rank", "1", "--loss", "huber"]) == 0
    assert "every sd is 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrate X.csv --references y.csv --method pls --rank 1", "cells, first <.*pls cannot"),
        ("calibrate y.csv --references y.csv --method pcr --rank 1 --loss huber", "only with"),
        ("calibrate y.csv --references X.csv --rank 1", "only the data can hold"),
        ("mlpca X.csv --rank 1 --sd X.csv", "only the data can hold"),
        ("mlpca X.csv --rank 1 --replicates 2", "--replicates would take"),
        ("mlpca X.csv --rank 1 --covariance C.npy", "correlated"),
        ("mlpca X.csv --rank 1 --below 2 --above 1", "--below must be less"),
        ("mlpca X.csv --rank 1 --loss huber --df 3", "--df goes only with --loss student"),
        ("mlpca X.csv --rank 1 --loss huber --threshold 0", "threshold must be"),
        ("mcr X.csv --rank 1 --loss poisson", "censored cells.*takes no limits"),
        ("mlpca y.csv --rank 1 --loss poisson", "--link log"),
        ("rank X.csv --max-rank 1 --sd 1 --method chi2", "Use --method cv"),
    ],
)
def test_wrong_use(X, limits, capsys, command, message):
    np.save("C.npy", np.eye(8) + 1)
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
