import os
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (so that its threads are there to limit)
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    threadpool_limits(1)

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["torch", "numba"])
def kernels(request, monkeypatch):
    """Runs a test once on each back end."""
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
