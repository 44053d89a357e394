"""Keeping PyTorch to one thread where more would not pay.

Each parallel operation ends at a barrier. Beside a busy process, a thread may reach it a whole time
slice late, which is longer than a small fit takes. `torch.set_num_threads` would also affect
threads that start meanwhile, so the runtimes' settings for the calling thread are changed instead.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

_local = threading.local()


@cache
def runtime_function(name: str) -> Any:
    """From the OpenMP or MKL library that torch is linked to, or None."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (AttributeError, OSError):
        return None


def allowed_threads() -> int:
    """The caller's `torch.get_num_threads`, even within `using_threads`."""
    return getattr(_local, "allowed", None) or torch.get_num_threads()


@contextmanager
def using_threads(many: bool) -> Iterator[None]:
    """All the threads that are allowed, or else one."""
    before, outer = torch.get_num_threads(), getattr(_local, "allowed", None)
    count, set_openmp = allowed_threads() if many else 1, runtime_function("omp_set_num_threads")
    if count == before or set_openmp is None:
        yield
        return
    set_mkl = runtime_function("MKL_Set_Num_Threads_Local") or (lambda count: 0)
    _local.allowed, mkl_before = outer or before, set_mkl(count)
    set_openmp(count)
    try:
        yield
    finally:
        set_openmp(before)
        set_mkl(mkl_before)
        _local.allowed = outer
