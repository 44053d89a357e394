"""Which back end runs, and how it behaves among threads, processes and caches."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import mltorch
from mltorch_kernels import choice
from mltorch_kernels.cpu import compiled, threads
from tests.simulated import noisy

PRELUDE = """
import sys, numpy as np, mltorch
from tests.simulated import noisy
def fit(m, n):
    X, sd = noisy(np.random.default_rng(0), m, n)
    return mltorch.mlpca(X, 2, sd=sd)
"""


def run_python(code, **variables):
    environment = {**os.environ, "MLTORCH_KERNELS": "", **variables}
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + code],
        env=environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_forced_back_end_is_the_one_that_runs(rng, kernels, device, monkeypatch):
    calls, load = [], compiled.load
    monkeypatch.setattr(compiled, "load", lambda: calls.append(1) or load())
    X, sd = noisy(rng)
    X = torch.as_tensor(X, device=device)
    assert mltorch.mlpca(X, 2, sd=sd)._kernels == kernels
    assert bool(calls) == (kernels == "numba")


@pytest.mark.parametrize(("name", "device"), [("fortran", "cpu"), ("numba", "meta")])
def test_an_impossible_back_end_is_refused(monkeypatch, name, device):
    monkeypatch.setenv("MLTORCH_KERNELS", name)
    with pytest.raises(ValueError, match=f"MLTORCH_KERNELS={name}"):
        choice.choose(100, torch.device(device))


@pytest.mark.thorough
def test_the_kernel_builds_for_a_processor_without_wide_vectors(tmp_path, rng):
    code = """
from mltorch_kernels.cpu import products
found = fit(300, 50)
print(products.REGISTER, found._kernels, float(found.chi2))
"""
    lanes, kernels, chi2 = run_python(
        code, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic", MLTORCH_KERNELS="numba"
    )
    X, sd = noisy(rng, 300, 50)
    assert (lanes, kernels) == ("2", "numba")
    assert float(chi2) == pytest.approx(float(mltorch.mlpca(X, 2, sd=sd).chi2), rel=1e-10)


@pytest.mark.thorough
def test_a_broken_numba_falls_back_with_a_warning():
    code = """
import warnings
sys.modules["numba"] = None
with warnings.catch_warnings(record=True) as caught:
    found = fit(5000, 200)
print(found._kernels, found.converged, "slower" in str(caught[0].message))
"""
    assert run_python(code) == ["torch", "True", "True"]


def test_import_loads_nothing_heavy():
    code = 'print([name for name in ("torch", "numba", "scipy", "sklearn") if name in sys.modules])'
    assert run_python(code) == ["[]"]


@pytest.mark.thorough
def test_arrays_load_neither_pandas_nor_xarray():
    code = 'fit(30, 20).project(np.ones((1, 20))); print({"pandas", "xarray"} & set(sys.modules))'
    assert run_python(code) == ["set()"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
@pytest.mark.thorough
def test_forked_workers_agree_with_their_parent():
    code = """
import multiprocessing
def chi2(_):
    found = fit(2000, 200)
    return f"{found._kernels}:{float(found.chi2):.4f}"
print(chi2(0))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map_async(chi2, range(2)).get(60))
"""
    parent, *workers = run_python(code, MLTORCH_KERNELS="numba")
    assert parent.startswith("numba")
    assert workers == [parent, parent]


def test_concurrent_fits_do_not_disturb_each_other(rng, kernels):
    problems = [noisy(rng, 1500, 100) for _ in range(4)]

    def chi2(problem):
        return float(mltorch.mlpca(problem[0], 2, sd=problem[1]).chi2)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(chi2, problems)) == pytest.approx(list(map(chi2, problems)), rel=1e-12)


@pytest.fixture(params=["openmp", "plain threads"])
def team(request, monkeypatch):
    if request.param != "openmp":
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_interrupt_in_any_part_reaches_the_caller(team, failing):
    def work(part):
        if part == failing:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.run_parts(work, 2)
    assert threads.run_parts(str, 3) == ["0", "1", "2"]


@pytest.mark.parametrize("count", [1, 3])
def test_the_kernel_follows_torchs_thread_count(rng, monkeypatch, team, count):
    torch.set_num_threads(count)
    monkeypatch.setenv("MLTORCH_KERNELS", "numba")
    parts, workers, run_parts = [], set(), threads.run_parts

    def spy(work, n_parts):
        parts.append(n_parts)
        return run_parts(lambda part: workers.add(threading.get_ident()) or work(part), n_parts)

    monkeypatch.setattr(threads, "run_parts", spy)
    X, sd = noisy(rng, 3000, 200)
    mltorch.mlpca(X, 2, sd=sd)
    assert max(parts) == count
    assert (len(workers) > 1) == (count > 1)
