"""Which back end a fit runs on."""

from __future__ import annotations

import os
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch

from mltorch_kernels import reference
from mltorch_kernels.fallback import warn_of_fallback
from mltorch_kernels.gpu.guard import guarded
from mltorch_kernels.host import is_host
from mltorch_kernels.interface import Backend

VARIABLE = "MLTORCH_KERNELS"
LOAD_FROM = 10_000  # cells; a smaller fit gains too little to import Numba for
COMPILE_FROM = 1_000_000  # cells; a smaller fit should not wait for the compiler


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
        if failure := _numba_failure():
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
    is_loaded = _numba_failure.cache_info().currsize > 0
    if n_cells < LOAD_FROM and not is_loaded:
        return _reference("the fit is too small to load the Numba kernel for")
    if n_cells < COMPILE_FROM and not (is_loaded or _numba_is_cached()):
        return _reference("the Numba kernel is not compiled yet; 'mltorch info' compiles it")
    if failure := _numba_failure():
        warn_of_fallback(failure)
        return _reference(failure)
    return _numba("it is the fastest on the CPU, and compiled")


def loaded_forms(device: torch.device) -> Any:
    """The compiled forms, for work that is too little to load them for. None unless they are."""
    is_loaded = _numba_failure.cache_info().currsize > 0 and not _numba_failure()
    is_wanted = is_loaded and is_host(device) and forced_name() in ("auto", "numba")
    return _numba_parts()[1] if is_wanted else None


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


@cache
def _numba_failure() -> str | None:
    try:
        from mltorch_kernels.cpu import compiled

        compiled.load()
    except Exception as error:  # whatever is wrong with Numba, the reference still works
        return f"the Numba kernel failed to load ({type(error).__name__}: {error})"
    return None


@cache
def _numba_is_cached() -> bool:
    """Looking takes as long as a small fit, so it is done once."""
    try:
        from mltorch_kernels.cpu import compiled

        return compiled.load_if_cached()
    except Exception:  # the first fit large enough to need the kernel reports it
        return False
