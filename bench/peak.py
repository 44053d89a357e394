"""Measuring peak memory. Needs Linux."""

import ctypes
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> int:
    fit = prepare(*arguments)
    fit()  # loads code and starts threads
    ctypes.CDLL(None).malloc_trim(0)  # or the next fit could reuse memory unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    fit()
    return _resident("VmHWM") - before


def peak_bytes(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> int:
    """What the call that `prepare` returns takes beyond its inputs, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_measure, prepare, *arguments).result()
