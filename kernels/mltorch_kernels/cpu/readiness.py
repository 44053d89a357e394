"""Whether this process has the compiled kernels, and if not, why not."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from mltorch_kernels.cpu import background, store


class State(NamedTuple):
    lack: str | None = None  # why they are not loaded
    is_broken: bool = False  # for good, in this process
    awaited: Path | None = None  # the first file that the store lacked


_state: State | None = None


def current() -> State | None:
    """None until something has looked for them."""
    return _state


def look() -> State:
    """Load them if they are stored, and otherwise have them compiled. It never waits for that."""
    global _state
    if _state is None or not (_state.lack is None or _state.is_broken):
        awaited = None if _state is None else _state.awaited
        # Where there is nothing new to find, that is seen without importing Numba.
        if store.is_empty() if awaited is None else not awaited.exists():
            _state = State(background.request(), awaited=awaited)
        else:
            _state = _loaded(may_compile=False)
    return _state


def wait() -> State:
    """Load them, compiling here and now any that are not stored."""
    global _state
    if _state is None or not (_state.lack is None or _state.is_broken):
        _state = _loaded(may_compile=True)
    return _state


def _loaded(may_compile: bool) -> State:
    try:
        from mltorch_kernels.cpu import compiled

        if not may_compile and (missing := compiled.load_stored()) is not None:
            return State(background.request(), awaited=missing.path())
        compiled.load()
    except Exception as error:  # whatever is wrong with Numba, the reference still works
        return State(f"the Numba kernel failed to load ({type(error).__name__}: {error})", True)
    return State()
