"""Machine code is found by what it was made from, and a faulty store costs only the compilation."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mltorch_kernels
from mltorch_kernels.cpu import compiled, sources, store
from mltorch_kernels.cpu.signatures import f1

PACKAGE = Path(mltorch_kernels.__file__).parent


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "mltorch"


def test_the_dependencies_are_those_that_the_parser_finds():
    def imported(module):
        tree = ast.parse(Path(sys.modules[module].__file__).read_text("utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                origin = getattr(node, "module", None)
                assert not getattr(node, "level", 0)
                yield origin
                yield from (f"{origin}.{a.name}" if origin else a.name for a in node.names)

    for module in {entry.function.__module__ for entry in compiled.entries()}:
        found = sources.dependencies(module)
        ours = {name for each in found for name in imported(each) if name in sys.modules}
        ours = {name for name in ours if name.startswith("mltorch_kernels.")}
        assert ours - {"mltorch_kernels.cpu"} | {module} == set(found)


def test_a_copy_shares_the_code_and_an_edit_retires_only_what_imports_it(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=lambda *_: ["__pycache__"])
    (copy / "cpu" / "schur.py").write_text((PACKAGE / "cpu" / "schur.py").read_text() + "# edit\n")
    modules = ["mltorch_kernels.cpu.schur", "mltorch_kernels.cpu.passes"]
    code = f"from mltorch_kernels.cpu import sources; print(*map(sources.digest, {modules}))"
    there = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert [a == sources.digest(b) for a, b in zip(there, modules, strict=True)] == [False, True]


def double(values):
    values[0] *= 2


FAULTS = {
    "none": lambda path: None,
    "empty": lambda path: path.write_bytes(b""),
    "damaged": lambda path: path.write_bytes(path.read_bytes()[:-200] + bytes(200)),
    "unreadable": lambda path: (path.unlink(), path.mkdir()),
    "replaced by a file": lambda path: (shutil.rmtree(path.parent), path.parent.touch()),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_store_costs_only_the_compilation(folder, monkeypatch, fault):
    monkeypatch.setattr(sources, "digest", lambda module: "0")
    entry, values = compiled.Entry(double, (f1,), compiled.OPTIONS), np.ones(1)
    entry.compiled()
    FAULTS[fault](entry.path())
    stored = entry.stored()
    assert (stored is not None) == (fault == "none")
    (stored or entry.compiled()).linked("double")(values)
    assert values[0] == 2
    assert not list(folder.glob("partial*"))


def test_files_long_unused_or_too_many_are_removed(folder, monkeypatch):
    monkeypatch.setattr(store, "KEPT_VERSIONS", 2)
    old, *versions = [store.path_of("a"), *(store.path_of("b", each) for each in range(3))]
    for path, days in zip([old, *versions], [store.KEPT_DAYS + 1, 3, 2, 1], strict=True):
        store.write(path, b"code")
        os.utime(path, (0, path.stat().st_mtime - days * 86400))
        store.read(versions[0])
    assert set(folder.iterdir()) == {versions[0], versions[2]}
