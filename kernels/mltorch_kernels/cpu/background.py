"""Filling the store from a detached process of low priority, so that no fit waits for it.

Run as a module, this is that process. It keeps each kernel as soon as it is compiled, so one that
is killed loses little.
"""

from __future__ import annotations

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from mltorch_kernels.cpu import sources, store

VARIABLE = "MLTORCH_BACKGROUND_COMPILE"
COMPILING = "the Numba kernels are being compiled in the background"
FAILING = "compiling the Numba kernels in the background has failed; 'mltorch info' says why"
MOST_ATTEMPTS, _DAY = 3, 86400  # after so many in a row that did not finish, it rests for a day
_ASK_AGAIN = 120  # seconds; the last process may have been killed, or busy for another installation
_NICENESS = 10  # at 19 it would hardly advance beside fits that keep all cores busy

# Through a go-between that ends at once, so that the caller is left with no child to wait for.
# A group of its own keeps Ctrl-C away; a session of its own would void its niceness on Linux.
_LAUNCHER = """
import os, subprocess as s, sys
apart = {"process_group": 0}
if os.name == "nt":
    apart = {"creationflags": s.CREATE_NO_WINDOW | s.CREATE_NEW_PROCESS_GROUP}
    apart["creationflags"] |= s.BELOW_NORMAL_PRIORITY_CLASS
started = s.Popen(sys.argv[1:], **apart)
os._exit(0)
"""

_asked_at, _answer = -math.inf, ""


def request() -> str:
    """Have the missing kernels compiled, if that is possible. It returns how matters stand."""
    global _asked_at, _answer
    if time.monotonic() - _asked_at > _ASK_AGAIN:
        _asked_at = time.monotonic()
        try:
            _answer = _obstacle() or _launch()
        except (OSError, subprocess.SubprocessError) as error:
            _answer = _not_compiled(f"no process could be started for it ({error})")
    return _answer


def _not_compiled(cause: str) -> str:
    return f"the Numba kernels are not compiled, and {cause}"


def _obstacle() -> str | None:
    if os.environ.get(VARIABLE, "").strip().lower() in ("0", "false", "no", "off"):
        return _not_compiled(f"{VARIABLE} is off; 'mltorch info' compiles them")
    # In a frozen or embedding application, `sys.executable` would start that application again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if getattr(sys, "frozen", False) or not is_python or sources.digest(__name__) is None:
        return _not_compiled("this application has no Python to compile them in")
    if not store.is_writable():
        return _not_compiled(f"{store.folder()} cannot be written; set NUMBA_CACHE_DIR")
    with suppress(OSError):
        record = _attempts().stat()
        if record.st_size >= MOST_ATTEMPTS and time.time() - record.st_mtime < _DAY:
            return FAILING
    return None


def _attempts() -> Path:
    """A file with a byte for each process of this installation that has begun and not finished."""
    return store.path_of("attempts", sys.prefix, *map(sources.digest, sources.kernel_modules()))


def _launch() -> str:
    paths = [*(os.path.abspath(each) for each in sys.path if each), str(Path(__file__).parents[2])]
    own = {"PYTHONPATH": os.pathsep.join(paths), "NUMBA_CACHE_DIR": str(store.folder().parent)}
    subprocess.run(
        [sys.executable, "-I", "-S", "-c", _LAUNCHER, sys.executable, "-P", "-m", __name__],
        env=os.environ | own | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        cwd=Path(sys.executable).anchor or None,  # so that it holds on to no folder
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        timeout=10,
        check=True,
    )
    return COMPILING


def fill_store() -> None:
    """Unless another process is at it. The system releases the lock however that one ends."""
    from filelock import FileLock, Timeout

    folder = store.folder()
    if not folder.is_dir():
        return
    with suppress(Timeout), FileLock(folder / "compiler.lock", timeout=0):
        with _attempts().open("ab") as record:
            record.write(b".")
        from mltorch_kernels.cpu import compiled

        for entry in compiled.entries():
            code = entry.stored() or entry.compiled()
            # A temporary folder may be gone by now, or the disk full.
            if not _attempts().exists() or entry.stored() != code:
                return
        _attempts().unlink()


if __name__ == "__main__":
    if sys.platform != "win32":
        os.nice(_NICENESS)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    fill_store()
