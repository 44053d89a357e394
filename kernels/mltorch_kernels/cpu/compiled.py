"""The kernels in machine code, from the store or else from the compiler."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import llvmlite
import numba

from mltorch_kernels.cpu import sources, store
from mltorch_kernels.cpu.linking import MachineCode, processor

OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no kernel allocates, so none needs Numba's runtime to be compiled and loaded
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
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT), getattr(sys, "abiflags", "")
        made_from = digest, OPTIONS, versions, processor(), settings
        return store.path_of(self.function.__name__, *made_from)

    def stored(self) -> MachineCode | None:
        content = None if (path := self.path()) is None else store.read(path)
        return None if content is None else MachineCode.from_bytes(content)

    def compiled(self) -> MachineCode:
        dispatcher = numba.njit(self.function, **self.options)
        dispatcher.compile(self.signature)
        result = dispatcher.overloads[self.signature]
        code = MachineCode.of(result)
        # Addresses that are built into the code would mean nothing to another process.
        if (path := self.path()) is not None and not result.library.has_dynamic_globals:
            store.write(path, bytes(code))
        return code


_loaded: dict[str, Callable[..., Any]] = {}


def entries() -> list[Entry]:
    return [
        Entry(function, signature, OPTIONS | getattr(module, "OPTIONS", {}))
        for module in map(importlib.import_module, sources.kernel_modules())
        for function, signature in getattr(module, "SIGNATURES", {}).items()
    ]


def _first_missing(may_compile: bool) -> Entry | None:
    for entry in entries():
        if (name := entry.function.__name__) not in _loaded:
            if (code := entry.stored() or (entry.compiled() if may_compile else None)) is None:
                return entry
            _loaded.setdefault(name, code.linked(name))  # another thread's may be running
    return None


@cache
def load() -> SimpleNamespace:
    """The kernels by name, compiled now if the store does not have them.

    The caller must keep to the signatures: checking them would cost more than a small pass does.
    """
    _first_missing(may_compile=True)
    return SimpleNamespace(**_loaded)


def load_stored() -> Entry | None:
    """`load`, as far as that needs no compiler. It returns the first kernel that does."""
    return _first_missing(may_compile=False)
