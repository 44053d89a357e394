"""Autocast changes no result, and an overflow reaches the gradients."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import mltorch
from mltorch import UnderdeterminedWarning, least_squares, noise, pretreatment
from mltorch._models.result import Result
from mltorch.nn import GaussianNLLLoss, LowRankLoss, MLProjection
from tests import savable
from tests.learnable import NAMES, learnable

X, SD, Y, CUBE = (torch.tensor(each, dtype=torch.float32) for each in savable.data())
COVARIANCE = 1e-4 * (torch.eye(5) + 0.3)
STEPS = pretreatment.msc(), pretreatment.savitzky_golay(3, 1), pretreatment.fourier(taper=0.1)
SLICE = CUBE[..., 1]


def by_svd(target):
    left, values, right = torch.linalg.svd(target, full_matrices=False)
    return left[:, :2] * values[:2] @ right[:2]


def under(errors):
    return mltorch.mlpca(X, 2, noise=errors)


CALLS = {
    "cls": lambda f: f(X, Y, sd=SD),
    "core_consistency": lambda f: f(mltorch.parafac(CUBE, 2), CUBE),
    "correct_drift": lambda f: f(mltorch.mlpca(X, 2), X + 0.1, 0, sd=SD),
    "cross_validate": lambda f: [f(X, Y, [1, 2], each) for each in ("pcr", "pls", "mlpcr")],
    "factor_match": lambda f: f([Y, Y], [Y + 0.1, Y]),
    "fit_line": lambda f: f(*Y.T),
    "fit_pretreatment": lambda f: f(X, *STEPS, sd=SD),
    "from_tensorly": lambda f: f((None, mltorch.parafac(CUBE, 2).factors), CUBE),
    "kennard_stone": lambda f: f(100 + X, 4),
    "lwr": lambda f: f(X, Y, 2, 6, sd=SD),
    "mcr": lambda f: f(X, 2, sd=SD),
    "miles": lambda f: [f(X, each, sd=SD, tol=1e-3) for each in (by_svd, least_squares.pca(2))],
    "mllrr": lambda f: f(X, Y, 2, sd=SD),
    "mlpca": lambda f: [f(X, 2, sd=SD, offset="both"), f(torch.stack((X, SLICE)), 2)],
    "mlpcr": lambda f: f(X, Y, 2, sd=SD),
    "parafac": lambda f: f(CUBE, 2),
    "pcr": lambda f: f(X, Y, 2),
    "pds": lambda f: f(X, SLICE, 3),
    "pls": lambda f: f(X, Y, 2, scale=True),
    "scatter_sd": lambda f: f(torch.arange(250.0, 300), torch.arange(240.0, 260)),
    "select_rank": lambda f: f(X, [1, 2], sd=SD),
    "split_half": lambda f: f(CUBE, 2),
    "target_test": lambda f: f(X, SLICE[:2], 2, sd=SD, target_sd=0.02),
    "transfer": lambda f: f(X, SLICE, 2, sd=SD, secondary_sd=0.01),
    "tucker": lambda f: f(CUBE, 2),
    "least_squares": lambda m: [m.pca(2)(X), m.regression(Y)(X), m.parafac(2)(CUBE)],
    "noise": lambda m: [
        under(m.Correlated(COVARIANCE)),
        under(m.Kronecker(None, COVARIANCE)),
        under(m.LowRank(SD, SD[:1].T)),
        under(m.Full(torch.kron(torch.eye(8), COVARIANCE))),
        under(m.constant_plus_proportional(X, 0.01, 0.01)),
        under(m.from_replicates(X, [0, 1] * 4)),
        under(m.propagate(m.Independent(SD), torch.eye(5) + 0.13, X.shape)),
    ],
    "nn": lambda m: [
        m.MLProjection.from_fit(mltorch.tucker(CUBE, 2))(CUBE, 0.1),
        m.GaussianNLLLoss()(X, SLICE, noise=noise.Correlated(COVARIANCE)),
        m.LowRankLoss(1)(X, SD),
    ],
}


def everything(value):
    """Each attribute of a result, and what its methods give."""
    if isinstance(value, list | tuple | dict):
        return list(map(everything, value.values() if isinstance(value, dict) else value))
    if not isinstance(value, Result):
        return value if isinstance(value, torch.Tensor | np.ndarray | float | int) else None
    found = {name: getattr(value, name) for name in dir(value) if name[0] != "_"}
    calls = dict.fromkeys(("reconstruct", "reconstruction_sd", "interval"), ())
    if not isinstance(value, mltorch.LineFit):
        takers = "predict", "assess", "apply", "to_primary", "to_secondary", "figures_of_merit"
        calls |= dict.fromkeys(takers, (X,))
    if "project" in found:
        calls["project"] = (value.reconstruct() * 1.01,)
    if "reduce" in found:
        found["reduce"] = value.expand(value.reduce(X, sd=0.001)[0])
    results = {name: found[name](*given) for name, given in calls.items() if name in found}
    return {name: everything(each) for name, each in (found | results).items()}


def test_every_function_is_tried():
    untried = {name for name in mltorch.__all__ if name.islower()} - set(CALLS)
    assert untried == {"load", "save", "losses", "pretreatment"}  # these compute nothing


@pytest.mark.parametrize("name", CALLS)
def test_autocast_changes_no_result(name):
    expected = everything(CALLS[name](getattr(mltorch, name)))
    with torch.autocast("cpu", torch.bfloat16):
        found = everything(CALLS[name](getattr(mltorch, name)))
        assert torch.is_autocast_enabled("cpu")
    assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("kind", ["mlpca", "parafac", "tucker"])
def test_autocast_changes_no_gradient(kind):
    data = (X if kind == "mlpca" else CUBE).clone().requires_grad_()
    slopes = []
    for enabled in False, True:
        with torch.autocast("cpu", torch.bfloat16, enabled):
            fit = getattr(mltorch, kind)(data, 2)
            loss = fit.reconstruct().square().sum() + fit.project(data).reconstruction_sd().sum()
        slopes.append(torch.autograd.grad(loss, data))
    assert_close(*slopes, rtol=0, atol=0)


@pytest.mark.thorough
def test_a_compiled_projection_keeps_autocast_out():
    fit = mltorch.mlpca(X, 2)
    torch.compiler.reset()
    compiled = torch.compile(
        lambda X: fit.project(X, sd=SD).reconstruct(), fullgraph=True, backend="aot_eager"
    )
    with torch.autocast("cpu", torch.bfloat16):
        found = compiled(X)
    assert_close(found, fit.project(X, sd=SD).reconstruct())


def none_is_finite(slopes):
    return not any(each.isfinite().all() for each in slopes)


OUTPUTS = {
    "chi2": lambda X, errors: mltorch.mlpca(X, 1, noise=errors).chi2,
    "fitted": lambda X, errors: mltorch.mlpca(X, 1, noise=errors).reconstruct(),
    "batch": lambda X, errors: mltorch.mlpca(X[None], 1, noise=errors).chi2,
    "layer": lambda X, errors: MLProjection(Y[:3])(X, noise=errors)[0],
    "likelihood": lambda X, errors: GaussianNLLLoss()(X, torch.ones(4, 3), noise=errors),
    "low rank": lambda X, errors: LowRankLoss(1)(X, noise=errors),
}


@pytest.mark.parametrize("bad", [math.inf, math.nan])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.grid
def test_a_gradient_that_has_overflowed_passes_through(rng, output, name, bad):
    (given, build), data = learnable(name, rng, (4, 3)), X[:4, :3].mul(9).requires_grad_()
    found = OUTPUTS[output](data, build(*given))
    slope = torch.ones_like(found)
    slope.view(-1)[0] = bad
    assert none_is_finite(torch.autograd.grad(found, (data, *given), slope))


@pytest.mark.parametrize("model", [mltorch.parafac, mltorch.tucker])
def test_it_passes_through_a_multiway_fit(model):
    data, sd = CUBE.clone().requires_grad_(), torch.ones(4, requires_grad=True)
    fitted = model(data, 2, sd=sd).reconstruct()
    assert none_is_finite(torch.autograd.grad(fitted.sum() * math.inf, (data, sd)))


@pytest.mark.parametrize("output", ["layer", "likelihood", "low rank"])
@pytest.mark.parametrize(
    ("name", "which", "bad"),
    [
        *((name, 0, math.inf) for name in ("sd", "shared", "samples", "covariance")),
        ("sd", 0, -math.inf),
        ("sd", 1, math.nan),
        ("sd a channel", 1, math.nan),
        ("low rank", 1, math.nan),
        ("low rank", 2, math.inf),
        ("own factors", 2, math.nan),
    ],
)
def test_an_activation_that_has_overflowed_passes_through(rng, output, name, which, bad):
    given, build = learnable(name, rng, (4, 3))
    inputs = [X[:4, :3].clone().requires_grad_(), *given]
    inputs[which].detach().view(-1)[1] = bad
    found = OUTPUTS[output](inputs[0], build(*given))
    assert found.flatten()[0].isnan()
    assert none_is_finite(torch.autograd.grad(found.sum(), inputs))


@pytest.mark.parametrize("output", ["likelihood", "low rank"])
def test_a_network_that_gives_only_nan_gets_nan_back(output):
    data = torch.full((4, 3), math.nan, requires_grad=True)
    loss = OUTPUTS[output](data, None)
    assert loss.isnan() and torch.autograd.grad(loss, data)[0].isnan().all()


def test_the_low_rank_loss_of_too_few_cells_is_nan():
    data = torch.full((4, 3), math.nan).fill_diagonal_(1)
    with pytest.warns(UnderdeterminedWarning, match="The loss is NaN"):
        assert LowRankLoss(2)(data).isnan()


@pytest.mark.parametrize("how", ["eager", "compiled", "vmap"])
def test_a_sample_that_has_overflowed_spoils_no_other(how):
    layer, data, sd = MLProjection(Y[:5]), X.clone(), SD.clone()
    data[0], data[1, 0], data[1, 1:] = math.inf, -math.inf, math.nan
    data[2, 0], sd[2, 0], data[3, 0], sd[3, 0] = math.inf, math.inf, math.nan, math.nan  # gaps
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    found = {"eager": layer, "compiled": compiled, "vmap": torch.vmap(layer)}[how](data, sd)
    assert all(each[:2].isnan().all() for each in found)
    gaps = data[2:].nan_to_num(math.nan, math.nan)
    assert_close([each[2:] for each in found], list(layer(gaps, SD[2:])))


@pytest.mark.parametrize("name", ["loadings", "column_offset"])
def test_parameters_that_have_overflowed_spoil_every_sample(name):
    layer = MLProjection(Y[:5].clone(), torch.zeros(5))
    getattr(layer, name).detach().fill_(math.nan)
    assert layer(X, SD)[0].isnan().all()


@pytest.mark.parametrize("cause", ["scale", "activation"])
@pytest.mark.parametrize("output", ["layer", "likelihood", "low rank"])
def test_the_scaler_skips_the_step_and_training_goes_on(output, cause):
    torch.manual_seed(0)
    network = torch.nn.Linear(5, 3)
    optimiser, before = torch.optim.SGD(network.parameters(), 0.1), network.weight.detach().clone()
    scaler = torch.amp.GradScaler(
        "cpu", 2.0**50 if cause == "scale" else 1.0, 2, 2.0**-50 if cause == "scale" else 0.5
    )
    has_moved = []
    for size in 1e6 if cause == "activation" else 1, 1:
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = OUTPUTS[output](network(X[:4]) * size, None).square().mean()
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
        has_moved.append(not torch.equal(network.weight, before))
    assert has_moved == [False, True] and network.weight.isfinite().all()
