"""Measuring peak memory. Needs Linux."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

from mltorch._bench import machine


def _measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> int:
    fit = prepare(*arguments)
    fit()  # loads code and starts threads
    peak = machine.peak_bytes(fit, torch.device("cpu"))
    assert peak is not None, "Peak memory can be measured on Linux only."
    return peak


def peak_bytes(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> int:
    """What the call that `prepare` returns takes beyond its inputs, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_measure, prepare, *arguments).result()
