"""Running each case on every device and back end that is present."""

from __future__ import annotations

import os
import statistics
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._bench.cases import CASES, simulated, work_per_iteration
from mltorch._bench.machine import Limits, peak_bytes, seconds
from mltorch_kernels.choice import VARIABLE, WARN_FROM, choose, compile_now

_AGREEMENT = {"float64": 1e-7, "float32": 1e-5}


class Row(NamedTuple):
    model: str
    shape: list[int]
    dtype: str
    device: str
    kernels: str
    seconds: float
    transfer_seconds: float | None
    n_iter: int
    chi2: float
    converged: bool
    agrees: bool
    peak_bytes: int | None
    bandwidth_share: float
    flop_share: float


def devices() -> list[torch.device]:
    cards = (torch.device("cuda", k) for k in range(torch.cuda.device_count()))
    return [torch.device("cpu"), *cards]


def compare(
    models: Sequence[str],
    sizes: Sequence[int],
    dtypes: Sequence[str],
    limits: Mapping[torch.device, Limits],
    repeats: int,
) -> Iterator[Row]:
    """chi² is checked against the first row of each problem: the reference, on the CPU."""
    for model, size, dtype in product(models, sizes, dtypes):
        data, first = simulated(size, CASES[model].n_ways, getattr(torch, dtype)), None
        for device, its_limits in limits.items():
            for kernels in _back_ends(device):
                with _forced(kernels):
                    row = _measure(model, data, device, its_limits, repeats)
                first = first or row
                agrees = abs(row.chi2 - first.chi2) <= _AGREEMENT[dtype] * first.chi2
                yield row._replace(agrees=agrees)


def _back_ends(device: torch.device) -> list[str]:
    with _forced("auto"):
        compile_now()
        return list(dict.fromkeys(("torch", choose(WARN_FROM, device).name)))


@contextmanager
def _forced(kernels: str) -> Iterator[None]:
    before = os.environ.get(VARIABLE)
    os.environ[VARIABLE] = kernels
    try:
        yield
    finally:
        del os.environ[VARIABLE]
        os.environ.update({} if before is None else {VARIABLE: before})


def _measure(
    model: str, data: tuple[Tensor, Tensor], device: torch.device, limits: Limits, repeats: int
) -> Row:
    X, sd = (each.to(device) for each in data)
    transfer = None
    if device.type != "cpu":
        transfer = seconds(lambda: [each.to(device) for each in data], device)
    run = CASES[model].prepare(X, sd)
    ran = run()  # which also compiles and warms up
    taken = statistics.median(seconds(run, device) for _ in range(repeats))
    n_bytes, flops = (each * ran.n_iter / taken for each in work_per_iteration(X))
    return Row(
        model=model,
        shape=list(X.shape),
        dtype=str(X.dtype).removeprefix("torch."),
        device=str(device),
        kernels=choose(X.numel(), device).name,  # asked afterwards, so that a fallback shows
        seconds=taken,
        transfer_seconds=transfer,
        **ran._asdict(),
        agrees=True,
        peak_bytes=peak_bytes(run, device),
        bandwidth_share=n_bytes / limits.bytes_per_second,
        flop_share=flops / limits.flops_per_second,
    )
