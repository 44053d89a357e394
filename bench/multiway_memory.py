"""Peak memory of multiway fits beyond the inputs, over the size of the tensor. Needs Linux."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mltorch.numpy as ours
from bench.measure import verdict
from bench.peak import peak_bytes
from tests.multiway import compose, measure

CASES = [
    ("parafac", (200, 200, 200), 10, "unweighted"),
    ("parafac", (200, 200, 200), 10, "weighted"),
    ("tucker", (200, 200, 200), 10, "weighted"),
    ("parafac", (200, 200, 200), 5, "gaps"),
    ("parafac", (200_000, 6, 5), 3, "weighted"),
    ("parafac", (6, 5, 200_000), 3, "unweighted"),
    ("parafac", (5, 200_000, 6), 3, "nonnegative"),
    ("tucker", (200_000, 6, 5), 3, "weighted"),
    ("parafac", (1500, 1500, 3), 3, "weighted"),
    ("parafac", (50, 50, 50, 50), 4, "weighted"),
]


def prepare(model: str, shape: tuple[int, ...], rank: int, case: str) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    clean = compose([rng.random((size, rank)) ** 3 for size in shape])
    spread = 0 if case in ("unweighted", "gaps") else 0.5
    X, sd = measure(rng, clean, 0.05, spread, missing=0.005 * (case == "gaps"))
    constraints = "nonnegative" if case == "nonnegative" else None
    fit = partial(getattr(ours, model), X, rank, constraints=constraints)
    return partial(fit, sd=sd if spread else None)


def main() -> None:
    for model, shape, rank, case in CASES:
        ratio = peak_bytes(prepare, model, shape, rank, case) / (8 * math.prod(shape))
        verdict(f"{model} of {shape}, rank {rank}, {case}", ratio, "at most", 3)
