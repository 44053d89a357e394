"""Every cell of the manual's table: a yes gives the right answer, and a no says so."""

import re
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

import mltorch
from mltorch import noise
from mltorch.losses import StudentT
from mltorch_kernels.streamed import Streamed
from tests.likelihoods import objective
from tests.multiway import compose, is_unimodal, peaks
from tests.structures import chi2_under, covariance, from_fibres
from tests.test_distributed import LOOPBACK


def table():
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text(encoding="utf-8")
    section = page.split("## What each call takes")[1].split("\n## ")[0].replace("`", "")
    rows = re.findall(r"^\| (.*) \|$", section, re.MULTILINE)
    (_, *options), _, *rows = (row.split(" | ") for row in rows)
    return {
        (call, option): {"yes": True, "no": False}[cell]
        for calls, *cells in rows
        for call in calls.split(", ")
        for option, cell in zip(options, cells, strict=True)
    }


CELLS = table()
SD = 0.01


class Call:
    """One row's call, on data of rank 2."""

    def __init__(self, name):
        self.name, rng = name, np.random.default_rng(0)
        self.is_multiway = name in ("parafac", "tucker")
        self.y = np.r_[np.eye(2), rng.dirichlet([1, 1], 10)] * rng.uniform(1, 1.2, (12, 1))
        sizes = (5, 4) if self.is_multiway else (8,)
        self.clean = compose([self.y, *(peaks(rng, size, 2) for size in sizes)])
        self.X = torch.tensor(self.clean + SD * rng.normal(size=self.clean.shape))
        self.sd = torch.tensor(SD * rng.uniform(1, 2, self.X.shape))

    def __call__(self, X=None, **given):
        X, name = self.X if X is None else X, self.name
        given = given if "noise" in given else {"sd": self.sd} | given
        if name == "project":
            return mltorch.mlpca(self.clean, 2).project(X, **given)
        if name == "select_rank" and "constraints" in given:
            return mltorch.select_rank(X, [2], model="mcr", method="cv", **given).fits[2]
        if name == "select_rank" and given.keys() & {"loss", "limits"}:
            return mltorch.select_rank(X, [2], method="cv", **given).fits[2]
        if name == "select_rank":
            return mltorch.select_rank(X, [2], alpha=1e-300, **given).fits[2]
        if name == "miles":
            return mltorch.miles(X, mltorch.least_squares.pca(2), **given)
        if name in ("mlpcr", "mllrr", "pls", "pcr", "cls"):
            return getattr(mltorch, name)(X, self.y, *[2] * (name != "cls"), **given)
        return getattr(mltorch, name)(X, 2, **given)

    def check(self, found, X=None, dense=None):
        """Its chi² is that of its fitted values, and below that of the truth."""
        X = (self.X if X is None else X).numpy()
        dense = np.diag(self.sd.flatten() ** 2) if dense is None else dense
        if isinstance(found, mltorch.Calibration):
            np.testing.assert_allclose(found.predict(self.clean), self.y, atol=5 * SD)
            return
        chi2 = float(found.chi2.sum())
        assert chi2 == pytest.approx(chi2_under(dense, found.reconstruct().numpy(), X), rel=1e-8)
        assert chi2 < chi2_under(dense, self.clean, X)

    def check_under(self, X, **given):
        """Its loss is below that of the truth, and of the Gaussian fit."""
        if self.name in ("mlpcr", "mllrr", "cls", "pls", "pcr"):
            model = self(X if "limits" in given else self.X, **given)
            found = model.predict(X, sd=self.sd, limits=given.get("limits"))
            np.testing.assert_allclose(found, self.y, atol=5 * SD)
            return
        found = self(X, **given)
        own, true, plain = (
            objective(X.numpy(), torch.as_tensor(each).numpy(), self.sd.numpy(), **given)
            for each in (found.reconstruct(), self.clean, self(X).reconstruct())
        )
        assert own < min(true, plain - 1)

    def check_same(self, **given):
        found = self(**given)
        self.check(found)
        torch.testing.assert_close(found.chi2, self().chi2, rtol=1e-7, atol=0)
        return found


@pytest.fixture(scope="module")
def group():
    """Of one process. Those of several are in test_distributed.py."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK["GLOO_SOCKET_IFNAME"])
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


def batches(call, request):
    X = torch.stack((call.X, call.X + SD * call.X.flip(0)))
    fits = call(X, **{"batch_dims": 1} if call.is_multiway else {})
    for member, own in zip(fits, X, strict=True):
        call.check(member, own)
        assert member.chi2 == pytest.approx(float(call(own).chi2), rel=1e-7)


def constraints(call, request):
    found = call(constraints={1: "unimodal"})
    call.check(found)
    factor = found.spectra if call.name in ("mcr", "select_rank") else found.factors[1]
    assert is_unimodal(factor.numpy())


def correlated_errors(call, request):
    blocks = SD**2 * covariance(np.random.default_rng(1), call.X.shape[-1])
    call.check(call(noise=noise.Correlated(blocks)), dense=from_fibres(blocks, call.X.shape, -1))


def estimated_errors(call, request):
    errors = noise.Estimated("columns")
    if call.name != "project":
        found = fit = call(noise=errors)
    else:
        found = (fit := mltorch.mlpca(call.X, 2, noise=errors)).project(call.X, noise=errors)
    sd = fit.sd.expand(call.X.shape) if hasattr(fit, "sd") else call.sd
    call.check(found, dense=np.diag(sd.flatten() ** 2))


def gaps(call, request):
    X = call.X.clone()
    X.view(-1)[5::23] = torch.nan
    call.check(call(X), X)


def loss(call, request):
    call.check_under(call.X + 0.3 * (call.X.max() == call.X), loss=StudentT())


def limits(call, request):
    upper = torch.where(call.X.max() == call.X, call.X - 0.3, torch.inf)
    call.check_under(call.X.minimum(upper), limits=(None, upper.numpy()))


def memory_limit(call, request):
    sizes, parts = [], Streamed.parts

    def watched(cells):
        sizes.append(cells.part_rows)
        return parts(cells)

    request.getfixturevalue("monkeypatch").setattr(Streamed, "parts", watched)
    call.check_same(memory_limit=7 * 128 * call.X[0].numel())
    assert 0 < max(sizes) < len(call.X)


def on_a_device(call, request):
    found = call.check_same(device=request.getfixturevalue("device"))
    assert found.chi2.device == call.X.device


def processes(call, request):
    call.check_same(group=request.getfixturevalue("group"))


def checkpoint(call, request):
    path = request.getfixturevalue("tmp_path") / "progress"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mltorch.ConvergenceWarning)
        call(checkpoint=path, init="random", max_iter=2)
    reached = mltorch.load(path).chi2
    resumed = call.check_same(checkpoint=path)
    assert float(resumed.history[1]) == pytest.approx(reached)


def gradients(call, request):
    """Through `device`, against a central difference."""
    given = {"device": request.getfixturevalue("device")} if CELLS[call.name, "device"] else {}
    X, direction = call.X.clone().requires_grad_(), call.X.flip(0).cos()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = call(X, **given)

    def loss(result):
        return result.chi2.sum() * SD + result.reconstruct().pow(3).sum()

    slope = (torch.autograd.grad(loss(found), X)[0] * direction).sum()
    above, below = (loss(call(X + step * direction)).item() for step in (1e-4, -1e-4))
    assert float(slope) == pytest.approx((above - below) / 2e-4, rel=1e-4)


TRIALS = {
    "batches": (batches, ValueError, "2-D matrix"),
    "constraints": (constraints, TypeError, "constraints"),
    "correlated errors": (correlated_errors, TypeError, "noise"),
    "estimated errors": (estimated_errors, ValueError, "needs known errors|cannot choose"),
    "gaps": (gaps, ValueError, "needs complete data"),
    "loss": (loss, TypeError, "loss"),
    "limits": (limits, TypeError, "limits"),
    "memory_limit": (memory_limit, TypeError, "memory_limit"),
    "device": (on_a_device, TypeError, "device"),
    "group": (processes, TypeError, "group"),
    "checkpoint": (checkpoint, TypeError, "checkpoint"),
    "gradients": (gradients, UserWarning, "No gradient will flow"),
}


@pytest.mark.parametrize(("name", "option"), CELLS)
def test_cell(request, name, option):
    trial, refusal, words = TRIALS[option]
    with nullcontext() if CELLS[name, option] else pytest.raises(refusal, match=words):
        trial(Call(name), request)


@pytest.mark.parametrize("name", ["mlpca", "parafac", "tucker", "mcr"])
def test_columns_that_do_not_combine(name, group, tmp_path):
    call = Call(name)
    apart = {"memory_limit": "1GB", "group": group, "checkpoint": tmp_path / "progress"}
    batch = {"batch_dims": 1} if call.is_multiway else {}
    for option, value in apart.items():
        with pytest.raises(ValueError, match=f"is a batch, which takes no .*{option}"):
            call(call.X.expand(2, *call.X.shape), **batch, **{option: value})
    tied = [{"noise": noise.Correlated(np.eye(12) + 1, 0)}]
    tied += [{"constraints": {0: "unimodal"}}] * CELLS[name, "constraints"]
    for option in "memory_limit", "group":
        for given in tied:
            with pytest.raises(ValueError, match=f"{option} .*apart"):
                call(**given, **{option: apart[option]})
    bounded = {"constraints": {1: "nonnegative"}} if CELLS[name, "constraints"] else {}
    for option, value in (apart | bounded).items():
        flows = option == "checkpoint" and CELLS[name, "gradients"]
        with nullcontext() if flows else pytest.warns(UserWarning, match="No gradient will flow"):
            found = call(call.X.clone().requires_grad_(), **{option: value})
        assert found.chi2.requires_grad == flows
