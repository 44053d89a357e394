"""Fits by two and three processes, over gloo on the loopback interface."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import mltorch
from mltorch import noise
from tests.large_cases import NAMES, assert_same_fit, case, parts
from tests.member import saturated, shares
from tests.simulated import sources

ROOT = Path(__file__).parents[1]
LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}
SLOW = [
    "covariance and row offset",
    "low rank noise",
    "parafac, low rank noise",
    "parafac, longer second mode",
    "parafac, nonnegative",
    "parafac, no sd, gaps",
    "tucker, no sd",
    "wide",
    "no sd",
    "kronecker",
    "mcr, a known spectrum",
    "mcr, a known scale",
    "mcr, low rank noise",
]
REFUSALS = {
    "bad sd": (ValueError, "sd is zero, negative or NaN in 1 observed cell, first at (4, 5)", 1),
    "bad sd beside an empty process": (ValueError, "first at (4, 5)", 2),
    "words": (TypeError, "real numbers", 2),
    "max_iter": (ValueError, "max_iter must be at least 1", 1),
    "tied rows": (ValueError, "group takes the rows of X apart", 0),
    "columns": (ValueError, "Processes 0 and 2 differ in the shape of a row", None),
    "order of columns": (ValueError, "columns differ in their labels or in their order", None),
    "labels of sd": (ValueError, "sd has no column 'channel 0'", 1),
    "rank": (ValueError, "Processes 0 and 1 differ in rank", None),
    "rank too high": (ValueError, "X of shape (60, 14)", None),
    "kind of noise": (ValueError, "same kind of noise", None),
    "all empty": (ValueError, "empty on every process", None),
    "known scores": (ValueError, "mode 0 cannot have known values", None),
    "out of step": (RuntimeError, "out of step", None),
}


def launch(folder, names):
    """What each process found. They are started once, since that takes seconds."""
    command = [sys.executable, "-m", "tests.member", folder]
    processes = [
        subprocess.Popen([*command, str(rank), *names], cwd=ROOT, env=os.environ | LOOPBACK)
        for rank in range(3)
    ]
    try:  # well before the group's own timeout
        assert [each.wait(300) for each in processes] == [0, 0, 9]
    finally:
        for each in processes:
            each.kill()
    return [pickle.loads((folder / f"found {rank}").read_bytes()) for rank in range(3)]


def check_case(name, found):
    problem, ends = case(name), shares(name)
    expected, warned = problem.fit()
    fits, kinds = zip(*(each[name] for each in found[: len(ends) - 1]), strict=True)
    assert set().union(*kinds) == warned, name
    for rank, fit in enumerate(fits):
        assert_same_fit(fit, expected, problem.has_unique_factors, slice(*ends[rank : rank + 2]))
        assert fit.chi2.equal(fits[0].chi2) and fit.history.equal(fits[0].history)
        for own, first in zip([*parts(fit)][1], [*parts(fits[0])][1], strict=True):
            np.testing.assert_array_equal(own, first)
    if "sd" in (errors := problem.errors(slice(None))):
        whole = torch.cat([fit.reconstruct() for fit in fits]).numpy()
        chi2 = np.nansum(((problem.X - whole) / errors["sd"]) ** 2)
        assert chi2 == pytest.approx(float(expected.chi2), rel=1e-8), name


def check_refusals(found):
    for name, (kind, words, culprit) in REFUSALS.items():
        for rank, each in enumerate(found):
            assert each[name][0] is kind or issubclass(each[name][0], kind), (name, each[name])
            assert words in each[name][1], (name, each[name])
            if culprit not in (None, rank):
                assert each[name][1].startswith(f"On process {culprit}: ")


def check_oddities(found, folder):
    problem = case("second order")
    X, sd = problem.X, problem.errors(slice(None))["sd"]
    kept, own = np.r_[:20, 40:60], np.arange(60) // 20
    whole, (mixed, mixed_sd) = mltorch.mlpca(X, 2, sd=sd), sources(4)
    for name, expected in {
        "resumed": whole,
        "one without the compiled kernels": whole,
        "searched": mltorch.mcr(mixed, 4, sd=mixed_sd),
        "no seed": found[0]["no seed"],
        "a process without observations": mltorch.mlpca(X[kept], 2, sd=sd[kept]),
        "a profile of its own": mltorch.mlpca(X, 2, sd=sd[own]),
        "a covariance of its own": mltorch.mlpca(
            X, 2, noise=noise.Correlated(np.eye(14) + own[:, None, None] + 1)
        ),
    }.items():
        for each in found:
            assert_same_fit(each[name], expected, False)
    spiky, spiky_sd, upper = saturated()
    expected = mltorch.mlpca(spiky, 2, sd=spiky_sd, loss="huber", limits=(None, upper))
    fits = [each["a loss and limits"] for each in found]
    assert all(fit.converged and fit.objective == pytest.approx(expected.objective) for fit in fits)
    np.testing.assert_allclose(fits[0].chi2, expected.chi2, rtol=1e-4)
    together = torch.cat([fit.reconstruct() for fit in fits])
    np.testing.assert_allclose(together, expected.reconstruct(), atol=1e-4)
    assert {each["one without the compiled kernels"]._kernels for each in found} == {"torch"}
    stopped, resumed = found[2]["stopped"], found[2]["resumed"]
    assert not stopped.converged and resumed.history[:3].equal(stopped.history[:3])
    assert [each.name[-1] for each in folder.glob("only the first*")] == ["0"]
    alone = mltorch.mlpca(X, 2, sd=sd, checkpoint=folder / "only the first is used 0")
    assert_same_fit(alone, whole, True)
    assert alone.n_iter >= resumed.n_iter


@pytest.mark.parametrize(
    "names",
    [[name for name in NAMES if name not in SLOW], SLOW],
    ids=["quick", "slow"],
)
@pytest.mark.thorough
def test_three_processes(tmp_path, names):
    found = launch(tmp_path, names)
    for name in names:
        check_case(name, found)
    check_refusals(found)
    check_oddities(found, tmp_path)
    for rank in 0, 1:
        kind, message = pickle.loads((tmp_path / f"death {rank}").read_bytes())
        assert kind is RuntimeError and "has lost another process" in message


@pytest.mark.thorough
def test_the_example_under_torchrun(tmp_path):
    problem = case("mlpca")
    np.save(tmp_path / "X.npy", problem.X)
    np.save(tmp_path / "sd.npy", problem.errors(slice(None))["sd"])
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    script = [ROOT / "examples" / "many_processes.py", "X.npy", "sd.npy", "2"]
    subprocess.run(
        [*launcher, *address, *script],
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        check=True,
        timeout=200,
    )
    for rank in 0, 1:
        found = mltorch.load(tmp_path / f"fit_{rank}.safetensors")
        assert_same_fit(found, problem.fit()[0], True, slice(30 * rank, 30 * rank + 30))


def test_what_is_no_group():
    with pytest.raises(TypeError, match="init_process_group"):
        mltorch.mlpca(np.eye(3), 1, group="world")
