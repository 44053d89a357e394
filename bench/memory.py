"""Peak memory beyond the inputs, and growth with rows. Rank 5, float64. Needs Linux."""

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from bench.measure import low_rank, medians, verdict
from mltorch.numpy import mlpca


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_bytes(m: int, n: int, case: str) -> int:
    X, sd = low_rank(m, n, 5)
    if case == "gaps":
        X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    fit = partial(mlpca, X, 5, sd=sd[0] if case == "closed form" else sd, offset="columns")
    fit()  # loads code and starts threads
    ctypes.CDLL(None).malloc_trim(0)  # or the next fit could reuse memory unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    fit()
    return _resident("VmHWM") - before


def main() -> None:
    peaks = {}
    context = multiprocessing.get_context("spawn")
    for m, n, case in (
        (5000, 500, "complete"),
        (50000, 500, "complete"),
        (500, 5000, "complete"),
        (100000, 25, "complete"),
        (5000, 500, "gaps"),
        (5000, 500, "closed form"),
    ):
        with ProcessPoolExecutor(1, context) as fresh:
            peak = peaks[m, case] = fresh.submit(peak_bytes, m, n, case).result()
        verdict(
            f"{m} x {n}, {case}: {peak / 1e6:.0f} MB, over X", peak / (8 * m * n), "at most", 1.5
        )
    data = {str(m): low_rank(m, 500, 5) for m in (5000, 50000)}
    small, large = medians(
        {m: partial(mlpca, X, 5, sd=sd) for m, (X, sd) in data.items()}, 3
    ).values()
    verdict(f"ten times the rows, {small:.2f} s to {large:.2f} s", large / small, "at most", 10)
    verdict("and in memory", peaks[50000, "complete"] / peaks[5000, "complete"], "at most", 10)
