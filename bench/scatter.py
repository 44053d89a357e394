"""The resampling study of Bro, Sidiropoulos and Smilde (2002). Needs dorrit.npz in MLTORCH_DATA."""

import os
import warnings
from pathlib import Path

import numpy as np

from bench.measure import verdict
from tests.studies import scatter_study


def main() -> None:
    if not os.environ.get("MLTORCH_DATA"):
        print("  skipped: MLTORCH_DATA is not set")
        return
    data = dict(np.load(Path(os.environ["MLTORCH_DATA"], "dorrit.npz")))
    with warnings.catch_warnings(action="ignore"):  # they are counted instead
        results = scatter_study(data, 100)
    for name, (r2, converged) in results.items():
        by_analyte = ", ".join(f"{each:.3f}" for each in r2.mean(0))
        print(f"  {name}: mean R2 {r2.mean():.4f} ({by_analyte}), {sum(converged)} converged")
    verdict("mean R2 with scatter weights", results["scatter weights"][0].mean(), "at least", 0.99)
