"""The kernels in machine code, from the store or else from the compiler."""

from __future__ import annotations

import importlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import llvmlite
import numba
from numba.core import compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from mltorch_kernels.cpu import sources, store

OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


class Entry(NamedTuple):
    function: Any
    signature: tuple[Any, ...]
    options: dict[str, Any]

    def path(self) -> Path | None:
        """Numba's own cache goes by a file's path and date, and overlooks what the file imports."""
        if (digest := sources.digest(self.function.__module__)) is None:
            return None
        versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
        processor = cpu_target.target_context.codegen().magic_tuple()
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT), getattr(sys, "abiflags", "")
        return store.path_of(self.function.__name__, digest, OPTIONS, versions, processor, settings)


_loaded: dict[str, Callable[..., Any]] = {}
_owners: list[Any] = []  # machine code lives only as long as what it came from


def entries() -> list[Entry]:
    return [
        Entry(function, signature, OPTIONS | getattr(module, "OPTIONS", {}))
        for module in map(importlib.import_module, sources.kernel_modules())
        for function, signature in getattr(module, "SIGNATURES", {}).items()
    ]


def _stored(entry: Entry) -> Any:
    path = entry.path()
    if path is None or (content := store.read(path)) is None:
        return None
    rtsys.initialize(cpu_target.target_context)
    return compiler.CompileResult._rebuild(cpu_target.target_context, *pickle.loads(content))


def _compiled(entry: Entry) -> Any:
    dispatcher = numba.njit(entry.function, **entry.options)
    dispatcher.compile(entry.signature)
    _owners.append(dispatcher)
    result = dispatcher.overloads[entry.signature]
    # Addresses that are built into the code would mean nothing to another process.
    if (path := entry.path()) is not None and not result.library.has_dynamic_globals:
        store.write(path, serialize.dumps(result._reduce()))
    return result


def _load_all(may_compile: bool) -> bool:
    with global_compiler_lock:
        for entry in entries():
            if (name := entry.function.__name__) not in _loaded:
                result = _stored(entry) or (_compiled(entry) if may_compile else None)
                if result is None:
                    return False
                _owners.append(result)
                _loaded[name] = result.entry_point
    return True


@cache
def load() -> SimpleNamespace:
    """The kernels by name, compiled now if the store does not have them.

    The caller must keep to the signatures: checking them would cost more than a small pass does.
    """
    _load_all(may_compile=True)
    return SimpleNamespace(**_loaded)


def load_if_cached() -> bool:
    """`load` if that needs no compiler, and say whether it did."""
    return _load_all(may_compile=False)
