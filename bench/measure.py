"""Timing, test data and verdicts."""

import os
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from mltorch import numpy as ml

Array = np.ndarray[Any, Any]
MODELS = "mlpca", "mcr", "parafac", "tucker"
SD_LAWS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Array]] = {
    "uniform on (0.01, 0.1)": lambda rng, shape: rng.uniform(0.01, 0.1, shape),
    "log-normal, 0.01 exp(N(0, 1))": lambda rng, shape: 0.01 * rng.lognormal(size=shape),
    "uniform on (0, 0.01)": lambda rng, shape: rng.uniform(0, 0.01, shape),
}


def low_rank(m: int, n: int, rank: int, law: str = "uniform on (0.01, 0.1)") -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    sd = SD_LAWS[law](rng, (m, n))
    return rng.random((m, rank)) @ rng.random((rank, n)) + sd * rng.normal(size=(m, n)), sd


def load(name: str) -> dict[str, Array]:
    with np.load(Path(os.environ["MLTORCH_DATA"]) / f"{name}.npz") as arrays:
        return dict(arrays)


def numba_kernels() -> AbstractContextManager[Any]:
    return patch.dict(os.environ, MLTORCH_KERNELS="numba")


def compile_kernels() -> None:
    """A fit waits for the compiler only if it is forced to use the compiled kernels."""
    X, sd = low_rank(12, 20, 2)
    with numba_kernels(), warnings.catch_warnings(action="ignore"):
        for model in MODELS:
            shape = (12, 20) if model in ("mlpca", "mcr") else (12, 5, 4)
            getattr(ml, model)(X.reshape(shape), 2, sd=sd.reshape(shape), max_iter=20)


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def turn(call: Callable[[], Any]) -> tuple[float, Any]:
    """Like `once`, but a short call is repeated for 0.15 s, and its median time is taken.

    That outlasts the spinning of the threads of whatever ran before.
    """
    taken, result = once(call)
    seconds = [taken]
    while sum(seconds) < 0.15:
        seconds.append(once(call)[0])
    return statistics.median(seconds), result


def medians(calls: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Median seconds. The calls take turns, so that a drift in the machine's speed hits all alike.

    Each turn starts with an untimed call, which also lets the last library's threads go to sleep.
    """
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()
            seconds[name] += [once(call)[0] for _ in range(3)]
    return {name: statistics.median(each) for name, each in seconds.items()}


def verdict(what: str, ratio: float, bound: str, target: float, valid: bool = True) -> None:
    met = valid and {"at least": ratio >= target, "at most": ratio <= target}[bound]
    print(f"  {what}: {ratio:.3g} (target {bound} {target:g}: {'met' if met else 'MISSED'})")
