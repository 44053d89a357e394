import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mltorch._cli import main
from mltorch.numpy import mlpca
from tests.simulated import noisy

SAMPLES = ["=1+1", 'a, "b"', "-5", "@é", *(f"s{i}" for i in range(8))]
COMMAND = ["mlpca", "X.csv", "--sd", "sd.csv", "--rank", "2"]


def write(name, values):
    with open(name, "w", newline="", encoding="utf-8") as file:
        rows = ([label, *row] for label, row in zip(SAMPLES, values.tolist(), strict=True))
        csv.writer(file).writerows([["bottle", *"uvwxyz"], *rows])


def read(name):
    with open(name, newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return header, [row[0] for row in rows], np.array([row[1:] for row in rows], float)


@pytest.fixture
def data(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, sd = noisy(rng, 12, 6)
    X[2, 3] = np.nan
    write("X.csv", X)
    write("sd.csv", sd)
    return X, sd


def test_writes_labelled_results_that_stay_text(data, capsys):
    assert main([*COMMAND, "--offset", "columns", "--out", "out", "--json"]) == 0
    fit, summary = (
        mlpca(data[0], 2, sd=data[1], offset="columns"),
        json.loads(capsys.readouterr().out),
    )
    assert (summary["shape"], summary["dof"], summary["converged"]) == ([12, 6], fit.dof, True)
    assert summary["chi2"] == pytest.approx(fit.chi2, rel=1e-12)
    header, labels, scores = read("out/scores.csv")
    assert header == ["bottle", "PC1", "PC2"]
    assert labels == ["'=1+1", 'a, "b"', "-5", "'@é", *SAMPLES[4:]]
    (_, variables, loadings), offset = read("out/loadings.csv"), read("out/column_offset.csv")[2]
    assert variables == list("uvwxyz")
    assert_allclose(scores @ loadings.T + offset.T, fit.reconstruct(), atol=1e-12)


def test_results_are_replaced_only_when_asked(data, tmp_path, capsys):
    assert main([*COMMAND, "--offset", "rows", "--out", "out"]) == 0
    before = (tmp_path / "out" / "scores.csv").read_text("utf-8")
    assert main([*COMMAND, "--out", "out"]) == 1
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "out" / "scores.csv").read_text("utf-8") == before
    assert main([*COMMAND, "--out", "out", "--force"]) == 0
    names = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert names == ["loadings.csv", "scores.csv", "summary.json"]


def test_npy_data_and_a_single_sd(data, capsys):
    np.save("X.npy", data[0])
    assert main(["mlpca", "X.npy", "--sd", "0.5", "--rank", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["chi2"] == pytest.approx(mlpca(data[0], 1).chi2 * 4)


def test_a_bad_cell_is_named_by_its_labels(data, capsys):
    data[1][5, 1] = 0
    write("sd.csv", data[1])
    assert main(COMMAND) == 1
    assert "first at row 's1', column 'v'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "message"),
    [(["--rank", "9"], "too high"), (["--sd", "no.csv"], "no.csv"), (["--out", "X.csv"], "folder")],
)
def test_errors_take_one_line(data, capsys, extra, message):
    assert main([*COMMAND, *extra]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mltorch: error:")
    assert message in line


def test_an_unconverged_fit_says_so(data, capsys):
    assert main([*COMMAND, "--max-iter", "1"]) == 0
    printed = capsys.readouterr()
    assert "converged  NO" in printed.out
    assert printed.err.startswith("mltorch: warning:")


def test_info_names_the_back_end(kernels, capsys):
    assert main(["info"]) == 0
    assert f"{kernels} kernels, because MLTORCH_KERNELS" in capsys.readouterr().out


def test_help_does_not_load_torch():
    command = [sys.executable, "-X", "importtime", "-m", "mltorch", "mlpca", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--rank" in done.stdout
    assert " torch\n" not in done.stderr
