"""Which modules hold kernels, and what they depend on, read from their source without Numba."""

from __future__ import annotations

import hashlib
import pkgutil
import re
from functools import cache
from pathlib import Path

_PACKAGE = "mltorch_kernels"
_ROOT = Path(__file__).parents[2]
# A pattern, because parsing the modules would take longer than loading their machine code.
_IMPORT = re.compile(rf"^from ({_PACKAGE}[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source(module: str) -> str | None:
    try:
        return _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    except OSError:  # not a module, or a frozen application
        return None


@cache
def kernel_modules() -> list[str]:
    """Those that declare `SIGNATURES`, or that may, having no source to tell by."""
    found = pkgutil.iter_modules([str(Path(__file__).parent)], f"{__package__}.")
    sources = {each.name: _source(each.name) for each in found}
    return [name for name, text in sources.items() if text is None or "\nSIGNATURES" in text]


@cache
def _imported_by(module: str) -> list[str]:
    names = []
    for origin, members in _IMPORT.findall(_source(module) or ""):
        is_module = _source(origin) is not None
        names += [origin] if is_module else [f"{origin}.{m}" for m in re.findall(r"\w+", members)]
    return [name for name in names if _source(name) is not None]


def dependencies(module: str) -> list[str]:
    """The module, and all of this package that it imports, directly or not."""
    found = [module]
    for name in found:
        found += [each for each in dict.fromkeys(_imported_by(name)) if each not in found]
    return sorted(found)


@cache
def digest(module: str) -> str | None:
    """A hash of all the source that the module's kernels are compiled from, if it is at hand."""
    if _source(module) is None:
        return None
    texts = (_source(name) or "" for name in dependencies(module))
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()
