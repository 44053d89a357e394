"""No fit waits for the compiler, and later fits find what it has compiled."""

import math
import shutil
import subprocess
import sys

import pytest
from filelock import FileLock

import mltorch
from mltorch_kernels import choice
from mltorch_kernels.cpu import background, compiled, readiness, store
from tests.simulated import noisy
from tests.test_runtime import run_python


@pytest.fixture
def launches(tmp_path, monkeypatch):
    """A process on a fresh install. The commands that it would start are only listed."""
    commands = []
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv(background.VARIABLE)
    monkeypatch.delenv(choice.VARIABLE, raising=False)
    monkeypatch.setattr(readiness, "_state", None)
    monkeypatch.setattr(background, "_asked_at", -math.inf)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    return commands


def kernels_of_a_fit(rng):
    X, sd = noisy(rng, 12, 6)
    return mltorch.mlpca(X, 1, sd=sd, n_starts=1)._kernels


def test_the_smallest_fits_ask_for_the_compiler_once(rng, launches):
    assert [kernels_of_a_fit(rng) for _ in range(2)] == ["torch", "torch"]
    assert len(launches) == 1


def refuse(*_, **__):
    raise PermissionError("refused")


OBSTACLES = {
    "is off": lambda patch, _: patch.setenv(background.VARIABLE, "0"),
    "has no Python to": lambda patch, _: patch.setattr(sys, "frozen", True, raising=False),
    "has no Python": lambda patch, _: patch.setattr(sys, "executable", "/usr/bin/uwsgi"),
    "cannot be written": lambda _, folder: (folder / "mltorch").touch(),
    "no process could be started": lambda patch, _: patch.setattr(subprocess, "run", refuse),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_where_nothing_can_be_compiled_a_fit_goes_on(rng, launches, monkeypatch, tmp_path, cause):
    OBSTACLES[cause](monkeypatch, tmp_path)
    assert kernels_of_a_fit(rng) == "torch"
    assert cause in readiness.current().lack
    assert not launches


def test_one_compiles_at_a_time_and_failures_end_the_attempts(rng, launches, monkeypatch):
    monkeypatch.setattr(compiled.Entry, "compiled", refuse)
    monkeypatch.setattr(choice, "WARN_FROM", 0)
    assert store.is_writable()
    with FileLock(store.folder() / "compiler.lock"):
        background.fill_store()
    for _ in range(background.MOST_ATTEMPTS):
        with pytest.raises(PermissionError):
            background.fill_store()
    monkeypatch.setattr(compiled, "_loaded", {})
    with pytest.warns(UserWarning, match="slower .* 'mltorch info' says why"):
        assert kernels_of_a_fit(rng) == "torch"
    assert not launches


@pytest.mark.thorough
def test_a_fresh_install_does_not_even_import_numba(tmp_path):
    code = 'print(fit(5000, 200)._kernels, "numba" in sys.modules)'
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)) == ["torch", "False"]


@pytest.mark.thorough
def test_a_running_process_takes_up_what_the_background_has_compiled(tmp_path):
    (tmp_path / "mltorch").mkdir()
    for entry in compiled.entries():
        if entry.function.__name__ != "weigh":
            shutil.copy(entry.path(), tmp_path / "mltorch")
    code = """
import os, time, warnings
warnings.simplefilter("error")
first, deadline = fit(30, 20), time.monotonic() + 300
try:
    os.wait()
except (ChildProcessError, AttributeError):
    print("childless")
while (later := fit(30, 20))._kernels == "torch" and time.monotonic() < deadline:
    time.sleep(0.5)
print(first._kernels, later._kernels, np.allclose(first.scores, later.scores, atol=1e-7))
"""
    found = run_python(code, NUMBA_CACHE_DIR=str(tmp_path), **{background.VARIABLE: ""})
    assert found == ["childless", "torch", "numba", "True"]
    assert run_python("print(fit(8, 5)._kernels)", NUMBA_CACHE_DIR=str(tmp_path)) == ["numba"]
