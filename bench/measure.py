"""Timing, test data and verdicts."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]
SD_LAWS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Array]] = {
    "uniform on (0.01, 0.1)": lambda rng, shape: rng.uniform(0.01, 0.1, shape),
    "log-normal, 0.01 exp(N(0, 1))": lambda rng, shape: 0.01 * rng.lognormal(size=shape),
    "uniform on (0, 0.01)": lambda rng, shape: rng.uniform(0, 0.01, shape),
}


def low_rank(m: int, n: int, rank: int, law: str = "uniform on (0.01, 0.1)") -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    sd = SD_LAWS[law](rng, (m, n))
    return rng.random((m, rank)) @ rng.random((rank, n)) + sd * rng.normal(size=(m, n)), sd


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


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
