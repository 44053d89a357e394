import math
import os
import zlib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (so that its threads are there to limit)
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from mltorch._utils import devices
from mltorch._utils.settings import override
from mltorch_kernels import choice, host

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    threadpool_limits(1)

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=("cpu", "cuda", "mock"),
        default="cuda" if torch.cuda.is_available() else "cpu",
        help="where arrays are fitted; mock takes a GPU's branches on the CPU",
    )
    parser.addoption(
        "--thorough", action="store_true", help="run the slowest tests and whole grids"
    )
    parser.addoption("--rest", action="store_true", help="run only what --thorough adds")


def pytest_sessionstart(session):
    """All fits take the compiled kernels, and no test leaves a compiler behind unless it asks."""
    os.environ["MLTORCH_BACKGROUND_COMPILE"] = "0"
    choice.compile_now()


def pytest_collection_modifyitems(config, items):
    """Of a slow grid, run a fixed sample in which each value of each parameter occurs."""
    items.sort(key=lambda item: "compile" not in item.name)  # the longest first, to share them out
    if config.getoption("--thorough"):
        return
    covered, left_out = set(), set()
    for item in sorted(items, key=lambda item: zlib.crc32(item.nodeid.encode())):
        if item.get_closest_marker("thorough") or "data_folder" in item.fixturenames:
            left_out.add(item)
        elif item.get_closest_marker("grid"):
            values = {
                (item.originalname, name, _named(value))
                for name, value in item.callspec.params.items()
            }
            if values <= covered:
                left_out.add(item)
            covered |= values
    if config.getoption("--rest"):
        left_out = set(items) - left_out
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def _named(value):
    return id(value) if callable(value) else repr(value)


@pytest.fixture(autouse=True)
def device(request, monkeypatch):
    """The device under test. Every call through `mltorch.numpy` goes there by itself."""
    name = request.config.getoption("--device")
    monkeypatch.setattr(devices, "CUDA_FROM", 0 if name == "cuda" else math.inf)
    if name == "mock":
        request.getfixturevalue("as_if_on_a_gpu")
    return torch.device("cuda" if name == "cuda" else "cpu")


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    monkeypatch.setattr(host, "HOSTS", ())


@pytest.fixture
def tune():
    """Changes the engine's settings for the rest of a test, and returns the routes taken."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(override(**changes))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["torch", "numba"])
def kernels(request, monkeypatch, device):
    """Runs a test once on each back end of the device."""
    if device.type == "cuda" and request.param == "numba":
        monkeypatch.setenv("MLTORCH_KERNELS", "auto")  # Triton for arrays; CPU tensors stay put
        return "triton"
    monkeypatch.setenv("MLTORCH_KERNELS", request.param)
    return request.param


@pytest.fixture
def data_folder():
    if not os.environ.get("MLTORCH_DATA"):
        pytest.skip("MLTORCH_DATA does not name the folder of real data sets")
    return Path(os.environ["MLTORCH_DATA"])


@pytest.fixture
def real_data(data_folder):
    def load(name):
        with np.load(data_folder / f"{name}.npz") as arrays:
            return dict(arrays)

    return load
