"""The threads the CPU kernels run on.

Each of Numba's own threading layers is unsafe under concurrent callers, unsafe after a fork, or
needs another package. Plain threads running code that releases the GIL are none of these.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mltorch")


def run_parts(work: Callable[[int], Result], n_parts: int) -> list[Result]:
    """``[work(0), work(1), ...]``, all at once. The caller's thread does the first."""
    others = [_pool(os.getpid()).submit(work, part) for part in range(1, n_parts)]
    return [work(0), *(other.result() for other in others)]
