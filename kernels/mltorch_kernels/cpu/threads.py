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

import torch

Result = TypeVar("Result")
_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def run_parts(work: Callable[[int], Result], n_parts: int) -> list[Result]:
    """``[work(0), work(1), ...]``, all at once. `work` should release the GIL."""
    if n_parts == 1:
        return [work(0)]
    parallel = _openmp_parallel()
    if parallel is None:
        return list(_pool(os.getpid()).map(work, range(n_parts)))

    waiting = deque([*range(n_parts), *[None] * torch.get_num_threads()])
    results: dict[int, Result] = {}
    errors: list[BaseException] = []

    def region(_: Any) -> None:
        try:
            while (part := waiting.popleft()) is not None:
                results[part] = work(part)
        except BaseException as error:  # it cannot pass through C; Ctrl-C arrives this way too
            errors.append(error)

    # The whole team, even for fewer parts: OpenMP would dismiss the threads left out.
    parallel(_Region(region), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    return [results[part] for part in range(n_parts)]


@cache
def _openmp_parallel() -> Any:
    """The entry to a parallel region, in whichever OpenMP runtime torch is linked to."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = _Region, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mltorch")
