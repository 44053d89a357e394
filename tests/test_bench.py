"""``mltorch bench``, on problems too small for its times to mean anything."""

import json
import os

import pytest

from mltorch._bench import cases
from mltorch._cli import main
from mltorch_kernels.cpu import backend

SMALL = ["bench", "--sizes", "1000", "--repeats", "1", "--dtypes", "float32"]


@pytest.mark.thorough
def test_it_runs_each_model_on_each_back_end_and_writes_three_files(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("MLTORCH_KERNELS", "torch")
    monkeypatch.setattr(cases, "RANK", 2)
    assert main([*SMALL, "--out", str(tmp_path)]) == 0
    assert os.environ["MLTORCH_KERNELS"] == "torch"
    record = json.loads((tmp_path / "bench.json").read_text())
    rows = [row for row in record["results"] if row["device"] == "cpu"]
    expected = {(model, kernels) for model in cases.CASES for kernels in ("torch", "numba")}
    assert {(row["model"], row["kernels"]) for row in rows} == expected
    fit = next(row for row in rows if row["model"] == "mlpca")
    assert fit["chi2"] == pytest.approx((100 - 2) * (10 - 2), rel=0.2)
    read = 2 * 4 * 1000 * fit["n_iter"] / fit["seconds"]
    assert fit["bandwidth_share"] == pytest.approx(
        read / record["devices"]["cpu"]["bytes_per_second"]
    )
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "bench.txt").read_text() in capsys.readouterr().out
    assert main([*SMALL, "--out", str(tmp_path)]) == 1
    assert "--force" in capsys.readouterr().err


def test_a_wrong_kernel_is_caught(tmp_path, capsys, monkeypatch):
    sweep = backend.sweep
    monkeypatch.setattr(
        backend,
        "sweep",
        lambda *each: sweep(*each)._replace(row_chi2=1.001 * sweep(*each).row_chi2),
    )
    assert main([*SMALL, "--models", "sweep", "--out", str(tmp_path)]) == 1
    assert "DISAGREES" in capsys.readouterr().out and (tmp_path / "bench.json").exists()
