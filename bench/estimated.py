"""`noise.Estimated` against the same fit with the true sd. Memory needs Linux."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench.measure import load, medians, verdict
from bench.peak import peak_bytes
from mltorch import numpy as ml
from mltorch.noise import Estimated
from tests.calibration_studies import metal_ions
from tests.simulated import unknown_errors

KINDS = "columns", "rows", "both", "signal"
CASES = (
    ("mlpca", (300, 60), 3, 0.0),
    ("mlpca", (300, 60), 3, 0.1),
    ("mlpca", (5000, 500), 5, 0.0),
    ("mlpca", (5000, 500), 5, 0.1),
    ("mcr", (300, 60), 3, 0.0),
    ("parafac", (60, 50, 40), 3, 0.0),
    ("tucker", (60, 50, 40), 3, 0.0),
)


def prepare(kind: Any) -> Callable[[], Any]:
    X = unknown_errors(np.random.default_rng(0), (20000, 250), 5, kind)[2]
    return partial(ml.mlpca, X, 5, noise=Estimated(kind))


def compare(model: str, shape: tuple[int, ...], rank: int, gaps: float, kind: Any) -> None:
    clean, sd, X = unknown_errors(np.random.default_rng(0), shape, rank, kind, gaps)
    fit = partial(getattr(ml, model), X, rank)
    calls = {"known": partial(fit, sd=sd), "estimated": partial(fit, noise=Estimated(kind))}
    known, estimated = (call() for call in calls.values())
    errors = [np.linalg.norm(each.reconstruct() - clean) for each in (known, estimated)]
    seconds = medians(calls, 1)
    times = ", ".join(f"{name} {1000 * each:.1f} ms" for name, each in seconds.items())
    print(f"{model}, {' x '.join(map(str, shape))}, {gaps:.0%} missing, {kind}: {times}")
    verdict("error", float(errors[1] / errors[0]), "at most", 1.1, estimated.converged)
    verdict("time", seconds["estimated"] / seconds["known"], "at most", 5, estimated.converged)


def main() -> None:
    for model, shape, rank, gaps in CASES:
        for kind in KINDS:
            compare(model, shape, rank, gaps, kind)
    peaks = (f"{kind} {peak_bytes(prepare, kind) / (8 * 20000 * 250):.2f}" for kind in KINDS)
    print(f"peak memory over X, 20000 x 250: {', '.join(peaks)}")
    if "MLTORCH_DATA" in os.environ:
        X, _, y = metal_ions(load("metal_ions"))
        settings = {"noise": Estimated("columns"), "leave_out": "scores", "fit_intercept": False}
        found = ml.cross_validate(X, y, [3], **settings)
        print("metal ions, MLPCR at rank 3 with no sd:")
        for ion, rmsecv, most in zip(
            ("Co", "Cr", "Ni"), found.rmsecv[0], (0.35, 0.12, 0.7), strict=True
        ):
            verdict(f"{ion}, mM", rmsecv, "at most", most, found.converged)
