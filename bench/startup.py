"""Whole processes, from start to exit, over one that only imports torch."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bench.measure import low_rank

ROUNDS = 7


def tables(folder: Path) -> tuple[str, list[Path]]:
    """The EPA's own files where they are at hand, and otherwise a table of their size."""
    own = Path(os.environ.get("MLTORCH_DATA", folder), "files", "epa_baton_rouge")
    if own.is_dir():
        return "Baton Rouge", [own / f"Dataset-BatonRouge-{each}.csv" for each in ("con", "unc")]
    paths = [folder / "X.csv", folder / "sd.csv"]
    for path, values in zip(paths, low_rank(307, 41, 4), strict=True):
        np.savetxt(path, values, delimiter=",")
    return "simulated 307 x 41", paths


def seconds(arguments: list[str], variables: dict[str, str]) -> tuple[float, float]:
    """By the clock, and of the processor."""
    # An installed package has its bytecode, so let the first round write any that is missing.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    start, before = time.perf_counter(), os.times()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    with TemporaryDirectory() as temporary:
        name, (X, sd) = tables(folder := Path(temporary))
        fit = ["-m", "mltorch", "mlpca", str(X), "--sd", str(sd), "--rank", "4"]
        fresh = {"NUMBA_CACHE_DIR": str(folder / "empty"), "MLTORCH_BACKGROUND_COMPILE": "0"}
        cases: dict[str, tuple[list[str], dict[str, str], str]] = {
            "import torch": (["-c", "import torch"], {}, ""),
            "mlpca --json": ([*fit, "--json"], {}, "1.3"),
            "mlpca with plots": ([*fit, "--out", str(folder / "out"), "--force"], {}, "2.2"),
            "mlpca --json, nothing compiled": ([*fit, "--json"], fresh, ""),
        }
        rounds = [[seconds(*case[:2]) for case in cases.values()] for _ in range(ROUNDS)]
    least = np.min(rounds, 0)
    print(f"{name + ', rank 4':32}{'seconds':>9}{'ratio':>7}{'of CPU time':>13}{'target':>8}")
    for (label, case), own in zip(cases.items(), least, strict=True):
        clock, processor = own / least[0]
        print(f"{label:32}{own[0]:9.2f}{clock:7.2f}{processor:13.2f}{case[2]:>8}")
