"""Which back end a fit runs on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch

from mltorch_kernels import reference
from mltorch_kernels.cpu import background, readiness
from mltorch_kernels.fallback import warn_of_fallback
from mltorch_kernels.gpu.guard import guarded
from mltorch_kernels.host import is_host
from mltorch_kernels.interface import Backend
from mltorch_kernels.team import ALONE, Team

VARIABLE = "MLTORCH_KERNELS"
WARN_FROM = 1_000_000  # cells; a smaller fit is quick even where Numba is broken

_withheld = ContextVar("withheld", default=False)


class Choice(NamedTuple):
    name: str
    backend: Backend
    reason: str
    forms: Any = None  # for `dispatch.using`


def forced_name() -> str:
    return os.environ.get(VARIABLE, "").strip().lower() or "auto"


def choose(n_cells: int, device: torch.device, dtype: torch.dtype = torch.float64) -> Choice:
    """The back end for so many cells on `device`, with arithmetic in `dtype`."""
    forced = forced_name()
    suits_numba = device.type == "cpu" and dtype == torch.float64
    if forced == "torch":
        return _reference(f"{VARIABLE} asks for it")
    if forced == "numba":
        if not suits_numba:
            raise ValueError(
                f"{VARIABLE}=numba needs data on the CPU, and these are on {device}. "
                "Unset the variable or move the data."
            )
        if failure := readiness.wait().lack:
            raise RuntimeError(f"{VARIABLE}=numba, but {failure}. Unset it or reinstall Numba.")
        return _numba(f"{VARIABLE} asks for it")
    if forced == "triton":
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(
                f"{VARIABLE}=triton needs data on CUDA, and these are on {device}. Unset the "
                "variable, move the data, or set TRITON_INTERPRET=1 to test it slowly on the CPU."
            )
        return _triton(f"{VARIABLE} asks for it")
    if forced != "auto":
        raise ValueError(
            f"{VARIABLE}={forced} is not a back end of this version. Use torch, numba or triton."
        )
    if device.type == "cuda":
        return _triton("the data are on CUDA")
    if not suits_numba:
        return _reference(f"the Numba kernel does not run on {device.type}")
    if _withheld.get():
        return _reference("another process of the group lacks the Numba kernels")
    state = readiness.current() or readiness.look()
    if state.lack is None:
        return _numba("it is the fastest on the CPU, and compiled")
    if n_cells >= WARN_FROM and (state.is_broken or state.lack == background.FAILING):
        warn_of_fallback(state.lack)
    return _reference(state.lack)


@contextmanager
def fitting(device: torch.device, team: Team = ALONE) -> Iterator[None]:
    """Around a fit. Kernels compiled since the last one are taken up here, and not halfway.

    The processes of a team must take the same routes, so they use them only if all have them.
    """
    is_ready = True
    if device.type == "cpu" and forced_name() in ("auto", "numba"):
        is_ready = (readiness.look() if forced_name() == "auto" else readiness.wait()).lack is None
    token = _withheld.set(team.count(not is_ready) > 0 and is_ready)
    try:
        yield
    finally:
        _withheld.reset(token)


def compile_now() -> None:
    """For a caller that would rather wait for the compiler than run on PyTorch's kernels."""
    if forced_name() != "torch":
        readiness.wait()


def loaded_forms(device: torch.device) -> Any:
    """The compiled forms, for work that is too little to load them for. None unless they are."""
    is_loaded = (state := readiness.current()) is not None and state.lack is None
    is_wanted = is_host(device) and forced_name() in ("auto", "numba") and not _withheld.get()
    return _numba_parts()[1] if is_loaded and is_wanted else None


def _reference(reason: str) -> Choice:
    return Choice("torch", reference, reason)


def _numba(reason: str) -> Choice:
    backend, forms = _numba_parts()
    return Choice("numba", backend, reason, forms)


@cache
def _numba_parts() -> tuple[Backend, Any]:
    from mltorch_kernels.cpu import backend, forms, setup_forms

    for_setup = {name: getattr(setup_forms, name) for name in setup_forms.__all__}
    return backend, SimpleNamespace(**vars(forms), **for_setup)


def _triton(reason: str) -> Choice:
    backend = guarded()
    return _reference(backend.failure) if backend.failure else Choice("triton", backend, reason)
