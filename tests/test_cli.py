import csv
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mltorch import noise
from mltorch import numpy as ml
from mltorch._cli import main
from mltorch._io.saved import as_bytes
from mltorch.numpy import mlpca
from tests.multiway import compose, trilinear
from tests.simulated import noisy

SAMPLES = ["=1+1", 'a, "b"', "-5", "@é", *(f"s{i}" for i in range(8))]
COMMAND = ["mlpca", "X.csv", "--sd", "sd.csv", "--rank", "2", "--no-plots"]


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
    assert names == ["loadings.csv", "model.safetensors", "scores.csv", "summary.json"]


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


def summary_of(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "flags",
    [
        "--constant 0.1 --proportional 0.05",
        "--replicates 3",
        "--replicates groups.csv --structure proportional",
        "--covariance C.csv",
        "--covariance C.npy",
    ],
)
def test_each_way_to_give_the_errors(data, capsys, flags):
    X, groups, covariance = data[0], np.arange(12) // 3, np.diag(np.arange(1.0, 7)) + 0.5
    pd.Series(groups, SAMPLES, name="group")[::-1].to_csv("groups.csv")
    pd.DataFrame(covariance, [*"uvwxyz"], [*"uvwxyz"]).iloc[::-1, [1, 0, 2, 3, 4, 5]].to_csv(
        "C.csv"
    )
    np.save("C.npy", covariance)
    errors = {
        "--con": noise.constant_plus_proportional(X, 0.1, 0.05),
        "--rep": noise.from_replicates(
            X, groups, "proportional" if "groups" in flags else "pooled"
        ),
        "--cov": noise.Correlated(covariance),
    }[flags[:5]]
    assert summary_of(capsys, f"mlpca X.csv --rank 1 {flags}")["chi2"] == pytest.approx(
        mlpca(X, 1, noise=errors).chi2
    )


@pytest.mark.parametrize(
    "command",
    ["parafac eems --rank 2 --constraint nonnegative", "tucker eems --rank 2 2 2 --no-plots"],
)
def test_a_folder_goes_to_a_model_and_one_new_file_to_its_scores(
    data, rng, tmp_path, capsys, command
):
    cube = trilinear(rng, (5, 8, 7))[0]
    (tmp_path / "eems").mkdir()
    for number, values in enumerate(cube):
        pd.DataFrame(values, range(400, 408), range(300, 307)).to_csv(f"eems/s{number}.csv")
    expected = (
        ml.parafac(cube, 2, constraints="nonnegative")
        if "parafac" in command
        else ml.tucker(cube, 2)
    )
    assert summary_of(capsys, f"{command} --out out")["chi2"] == pytest.approx(expected.chi2)
    header, labels, _ = read("out/loadings_2.csv")
    assert (header, labels[0]) == (["excitation", "C1", "C2"], "300")
    assert len(list((tmp_path / "out").glob("*.png"))) == 5 * ("parafac" in command)
    found = summary_of(capsys, "apply out eems/s3.csv")
    assert found["samples"] == ["s3"]
    assert_allclose(found["scores"][0], read("out/scores.csv")[2][3], rtol=1e-6)


def test_curve_resolution_and_the_choice_of_rank(data, capsys):
    found = summary_of(capsys, "mcr X.csv --sd sd.csv --rank 2")
    assert (
        found["chi2"] == pytest.approx(ml.mcr(data[0], 2, sd=data[1]).chi2) and found["dof"] is None
    )
    assert summary_of(capsys, "rank X.csv --sd sd.csv --max-rank 3 --out out")["rank"] == 2
    assert read("out/ranks.csv")[2][1, 0] == pytest.approx(mlpca(data[0], 2, sd=data[1]).chi2)


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("--sd 0.01", "chi2"),
        ("", "cv"),
        ("--sd 0.001", "cv"),
        ("--sd 0.01 --method cv", "cv"),
        ("--sd 0.01 --model mcr", "cv"),
    ],
)
@pytest.mark.parametrize("shape", [(20, 12), (8, 7, 6)])
def test_rank_cross_validates_where_the_test_cannot_answer(data, rng, capsys, flags, method, shape):
    np.save("X.npy", compose([rng.random((n, 2)) for n in shape]) + 0.01 * rng.normal(size=shape))
    flags = flags.replace("--model mcr", "--constraint nonnegative") if shape[2:] else flags
    command = f"rank X.npy --max-rank 3 --starts 1 --max-iter 50 --out out --no-plots {flags}"
    assert main([*command.split(), "--json"]) == 0
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert (found["rank"], found["method"]) == (2, method) and "rejected" not in printed.err
    header, _, table = read("out/ranks.csv")
    assert header[-1] == ("rmsecv" if method == "cv" else "p_value")
    assert_allclose(table[:, -1], found[header[-1]])


def test_rank_keeps_to_the_test_under_correlated_errors(data, capsys):
    np.save("C.npy", 1e-8 * (np.eye(6) + 1))
    assert main(["rank", "X.csv", "--covariance", "C.npy", "--max-rank", "1"]) == 0
    assert "Every rank in [1] is rejected" in capsys.readouterr().err


def test_a_calibration_is_applied_to_columns_in_another_order(data, capsys):
    X, sd = data
    y = pd.DataFrame({"=fat": X[:, 0] + X[:, 1], "other": np.nan}, SAMPLES)
    y[::-1].to_csv("y.csv")
    found = summary_of(
        capsys,
        "calibrate X.csv --sd sd.csv --references y.csv --response =fat --max-rank 2 --out out",
    )
    expected = ml.cross_validate(X, y[["=fat"]], [1, 2], sd=sd)
    assert_allclose(found["rmsecv"], expected.rmsecv, rtol=1e-6)
    pd.DataFrame(X, SAMPLES, [*"uvwxyz"]).iloc[:, ::-1].to_csv("new.csv")
    assert (
        main(["apply", "out/model.safetensors", "new.csv", "--sd", "sd.csv", "--out", "new"]) == 0
    )
    header, labels, values = read("new/predictions.csv")
    assert header[1:] == ["'=fat", "'=fat sd", "leverage", "p_value"] and labels[0] == "'=1+1"
    assert_allclose(values[:, :1], expected.models[2].fitted, rtol=1e-6)
    new = pd.read_csv("new.csv", index_col=0)
    in_python = ml.load("out/model.safetensors").predict(new, sd=sd[:, ::-1])
    assert_allclose(in_python, values[:, :1], rtol=1e-6)


def test_a_model_from_python_or_from_format_1_is_applied_by_its_labels(data, capsys, tmp_path):
    X, sd = data
    frame = pd.DataFrame(X, SAMPLES, [*"uvwxyz"])
    frame.iloc[:, ::-1].to_csv("new.csv")
    plain, context = ml.mlpca(X, 2, sd=sd), {"labels": [[*"uvwxyz"]], "reversed": []}
    for content in as_bytes(ml.mlpca(frame, 2, sd=sd)), as_bytes(plain, context):
        (tmp_path / "model").write_bytes(content)
        found = summary_of(capsys, "apply model new.csv --sd sd.csv")
        assert found["chi2"] == pytest.approx(plain.chi2, rel=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("parafac X.csv --rank 2", "takes mlpca"),
        ("mcr X.csv --rank 2 --constraint a:closure", "number of a mode"),
        ("mlpca X.csv --rank 2 --proportional 0.1", "--constant"),
        ("mlpca X.csv --rank 2 --replicates 5", "replicates of 5"),
        ("mlpca X.csv --rank 2 --covariance sd.csv", "no row 'u'"),
        ("calibrate X.csv --references sd.csv", "--rank"),
        ("calibrate X.csv --references X.csv --rank 1", "row '-5', column 'x'"),
        ("calibrate X.csv --references sd.csv --rank 1 --scale std", "pls and pcr"),
        ("rank X.csv --max-rank 2 --model parafac", "takes --model mlpca"),
        ("rank X.csv --max-rank 2 --constraint nonnegative", "--model mcr"),
        ("rank X.csv --max-rank 2 --model mcr --sd 1 --method chi2", "Use --method cv"),
        ("apply X.csv X.csv", "not a file from"),
    ],
)
def test_wrong_use(data, capsys, command, message):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_markers_of_missing_values(data, capsys):
    X, sd = data
    write("X.csv", np.nan_to_num(X, nan=-999))
    write("sd.csv", np.where(np.isnan(X), "n.d.", sd.astype(str)))
    assert main(["mlpca", "X.csv", "--rank", "1"]) == 0
    assert "give --missing=-999" in capsys.readouterr().err
    assert main([*COMMAND, "--missing", "-999"]) == 1
    assert "give --sd-missing='n.d.'" in capsys.readouterr().err
    for flag in "--missing", "--sd-missing":
        found = summary_of(capsys, f"{' '.join(COMMAND)} --missing=-999 {flag} n.d.")
        assert found["missing"] == 1 and found["chi2"] == pytest.approx(mlpca(X, 2, sd=sd).chi2)


def test_a_doubt_about_the_sd_is_settled_without_touching_the_data(data, capsys):
    X, sd = data[0], np.array([0.1, 0.3, 0.2, 0.5, 0.1, 0.4])
    np.savetxt("X.csv", X, delimiter=",")
    np.savetxt("sd.csv", [np.arange(400, 406), sd], delimiter=",")
    assert main(COMMAND) == 1
    assert "--sd-header or --no-sd-header" in capsys.readouterr().err
    found = summary_of(capsys, f"{' '.join(COMMAND)} --sd-header")
    assert found["chi2"] == pytest.approx(mlpca(X, 2, sd=sd).chi2)


@pytest.mark.parametrize("fitted", ["X.csv", "X.csv --keep-order", "X.npy"])
@pytest.mark.parametrize("errors", ["--sd sd.npy", "--sd sd.csv", "--covariance C.csv"])
def test_errors_follow_a_falling_axis_through_a_fit_and_its_use(data, capsys, fitted, errors):
    (X, sd), axis = data, np.arange(410, 398, -2)
    covariance = np.diag(np.arange(1.0, 7)) + 0.5
    for name, values in ("X", X), ("sd", sd):
        pd.DataFrame(values, SAMPLES, axis).to_csv(f"{name}.csv")
        np.save(name, values)
    pd.DataFrame(covariance, columns=axis).to_csv("C.csv", index=False)
    given = noise.Correlated(covariance) if "C" in errors else noise.Independent(sd)
    expected = pytest.approx(mlpca(X, 2, noise=given).chi2)
    errors += " --sd-header" * ("C" in errors)
    assert main(f"mlpca {fitted} {errors} --rank 2 --no-plots --out out --json".split()) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["chi2"] == expected
    assert printed.err.count("were reversed") == (fitted == "X.csv")
    assert read("out/loadings.csv")[1][0] == {"X.csv": "400", "X.npy": "1"}.get(fitted, "410")
    assert summary_of(capsys, f"apply out X.csv {errors}")["chi2"] == expected


def test_a_wrong_flag_takes_one_line_too(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["mlpca", "X.csv", "--rank", "two"])
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize("command", ["mlpca", "parafac", "mcr"])
def test_npy_files_are_streamed(rng, tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mltorch._cli.given._SHOWN_ROWS", 9)
    X, sd = trilinear(rng, (50, 4, 3))[:2] if command == "parafac" else noisy(rng, 50, missing=0.05)
    np.save("X", X), np.save("sd", sd.astype(">f8"))
    limited = ["X.npy", "--sd", "sd.npy", "--memory-limit", "30kB", "--json"]
    fit = getattr(ml, command)(X, 2, sd=sd)
    plots = "--plots" if command == "mlpca" else "--no-plots"
    assert (
        main([command, *limited, plots, "--rank", "2", "--checkpoint", "kept", "--out", "a"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["chi2"] == pytest.approx(fit.chi2, rel=1e-8)
    assert ml.load("kept").chi2 == pytest.approx(fit.chi2, rel=1e-8)
    assert main(["apply", "a", *limited, plots, "--out", "b"]) == 0
    assert json.loads(capsys.readouterr().out)["chi2"] == pytest.approx(fit.chi2, rel=1e-8)
    scores = [read(f"{folder}/scores.csv")[2][:, :2] for folder in "ab"]
    assert_allclose(*scores, atol=1e-4)
    if command != "mcr":  # whose factors can rotate
        assert_allclose(scores[0], fit.scores, atol=1e-4)
    for flags, words in (
        (["--memory-limit", "much"], "--memory-limit must be a size"),
        (["--memory-limit", "1GB", "--constant", "1"], "Give --sd or --covariance"),
    ):
        assert main([command, "X.npy", "--rank", "2", *flags]) == 1
        assert words in capsys.readouterr().err
