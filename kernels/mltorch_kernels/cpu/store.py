"""The user's folder of machine code. Files are named by a hash of all that they were made from.

So installations share them, and none is ever stale. A folder that fails behaves as an empty one.
"""

from __future__ import annotations

import hashlib
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

KEPT_DAYS = 90  # since a file was last used
KEPT_VERSIONS = 16  # of one kernel; enough for several environments and processors
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            return Path(os.environ[variable], "mltorch").absolute()
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    home = Path(os.path.expanduser(usual))
    if home.is_absolute() and os.access(home if home.exists() else home.parent, os.W_OK):
        return home / "mltorch"
    return Path(__file__).parent / "__pycache__" / "mltorch"  # as in a container without a home


def path_of(name: str, *made_from: object) -> Path:
    return folder() / f"{name}-{hashlib.sha256(repr(made_from).encode()).hexdigest()[:24]}"


def is_writable() -> bool:
    """It makes the folder if need be."""
    with suppress(OSError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder().is_dir() and os.access(folder(), os.W_OK)


def is_empty() -> bool:
    with suppress(OSError):
        return not os.listdir(folder())
    return True


def read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:  # damaged machine code could crash
        return None
    with suppress(OSError):
        os.utime(path)
    return content


def write(path: Path, content: bytes) -> None:
    partial = path.with_name(f"partial-{os.urandom(8).hex()}")
    with suppress(OSError):
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _prune(path.parent)


def _prune(directory: Path) -> None:
    files = [each for each in directory.glob("*-" + "[0-9a-f]" * 16 + "*") if each.is_file()]
    oldest, counts = time.time() - KEPT_DAYS * 86400, dict[str, int]()
    for used, path in sorted(((each.stat().st_mtime, each) for each in files), reverse=True):
        name = path.name.rpartition("-")[0]
        counts[name] = counts.get(name, 0) + 1
        if used < oldest or counts[name] > KEPT_VERSIONS:
            path.unlink(missing_ok=True)
