"""The threads the CPU kernels run on.

They are torch's own OpenMP workers where those can be reached. After each torch operation these
spin for some milliseconds, so any other threads would have to fight them for the cores. Numba's
threading layers are no help: each is unsafe under concurrent callers or after a fork, or needs
another package.
"""

from __future__ import annotations

import ctypes
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from mltorch_kernels.serial import allowed_threads, runtime_function

Result = TypeVar("Result")
# About 0.3 ms. Less is done before another thread has woken, above all if its core is busy.
_COST_PER_THREAD = 5_000_000
_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def sweep_cost(m: int, n: int, q: int, has_loss: bool = False) -> int:
    """In multiply-adds of a matrix product, with the rest of the work counted in; measured."""
    return (1 + 2 * has_loss) * m * (n * (q * q + 4 * q + 20) + 50 * q * q) + 16 * n * q * q


def worth(cost: int, most: int) -> int:
    """How many threads, up to `most`, so many multiply-adds repay."""
    return max(1, min(allowed_threads(), cost // _COST_PER_THREAD, most))


def share(work: Callable[[tuple[int, int]], None], count: int, cost: int) -> None:
    """`work` on ranges of `count` items of this `cost`. A thread that is slowed takes fewer."""
    n_threads = worth(count * cost, count)
    n_parts = 1 if n_threads == 1 else min(count, count * cost // _COST_PER_THREAD, 8 * n_threads)
    run_parts(lambda part: work((count * part // n_parts, count * (part + 1) // n_parts)), n_parts)


def run_parts(work: Callable[[int], Result], n_parts: int) -> list[Result]:
    """``[work(0), work(1), ...]``, all at once. `work` should release the GIL."""
    if n_parts == 1:
        return [work(0)]
    parallel = _openmp_parallel()
    if parallel is None:
        return list(_pool(os.getpid()).map(work, range(n_parts)))

    waiting = deque([*range(n_parts), *[None] * allowed_threads()])
    results: dict[int, Result] = {}
    errors: list[BaseException] = []

    def region(_: Any) -> None:
        try:
            while (part := waiting.popleft()) is not None:
                results[part] = work(part)
        except BaseException as error:  # it cannot pass through C; Ctrl-C arrives this way too
            errors.append(error)

    # The whole team, even for fewer parts: OpenMP would dismiss the threads left out.
    parallel(_Region(region), None, allowed_threads(), 0)
    if errors:
        raise errors[0]
    return [results[part] for part in range(n_parts)]


@cache
def _openmp_parallel() -> Any:
    """The entry to a parallel region, in whichever OpenMP runtime torch is linked to."""
    if (parallel := runtime_function("GOMP_parallel")) is None:
        return None
    parallel.argtypes = _Region, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mltorch")
