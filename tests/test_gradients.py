"""Gradients of whole fits, against finite differences and against torch's SVD."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import mltorch
from mltorch import ConvergenceWarning, UnderdeterminedWarning, least_squares, noise
from tests.brute_force import OFFSETS
from tests.learnable import NAMES, check, learnable
from tests.multiway import compose, trilinear
from tests.simulated import noisy


def data(rng, shape, rank=2, n_gaps=2):
    factors = [rng.normal(size=(size, rank)) * [3, 2][:rank] for size in shape]
    X = 5 * compose(factors) + rng.normal(size=shape)
    X.flat[(np.arange(n_gaps) * (X[0].size + 1))] = np.nan
    return torch.tensor(X, requires_grad=True)


def tracked(*arrays):
    return [torch.tensor(each, requires_grad=True) for each in arrays]


def everything(fit):
    names = (
        "scores",
        "loadings",
        "singular_values",
        "row_offset",
        "column_offset",
        "weights",
        "core",
    )
    return (
        fit.chi2,
        fit.reconstruct(),
        *(getattr(fit, name, None) for name in names),
        *getattr(fit, "factors", ()),
    )


@pytest.mark.parametrize("shape", [(8, 6), (6, 9)])
@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.grid
def test_mlpca(rng, name, offset, shape):
    given, build = learnable(name, rng, shape)
    check(
        lambda X, *each: everything(
            mltorch.mlpca(X, 2, noise=build(*each), offset=offset, n_starts=1)
        ),
        data(rng, shape),
        *given,
    )


@pytest.mark.parametrize("shape", [(8, 6), (6, 9)])
@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.grid
def test_mlpca_with_an_sd_for_each_cell(rng, offset, shape, is_large, tune):
    if is_large:
        tune(largest_hessian=0)
    sd = tracked(rng.lognormal(0, 0.5, shape))[0]
    check(
        lambda X, sd: everything(mltorch.mlpca(X, 2, sd=sd, offset=offset)),
        data(rng, shape),
        sd,
    )


@pytest.mark.parametrize("model", [mltorch.parafac, mltorch.tucker])
@pytest.mark.parametrize(("shape", "n_gaps"), [((5, 4, 3), 0), ((3, 5, 4), 2)])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.grid
def test_multiway(rng, name, model, shape, n_gaps):
    given, build = learnable(name, rng, shape)
    check(
        lambda X, *each: everything(model(X, 2, noise=build(*each), n_starts=1)),
        data(rng, shape, n_gaps=n_gaps),
        *given,
    )


@pytest.mark.parametrize("model", [mltorch.parafac, mltorch.tucker])
def test_multiway_without_weights_or_a_formed_hessian(rng, model, tune):
    tune(largest_hessian=0)
    check(lambda X: everything(model(X, 2, n_starts=1)), data(rng, (4, 3, 5, 3), n_gaps=0))


@pytest.mark.parametrize(
    ("name", "offset"),
    [("shared", "columns"), ("shared", "rows"), ("kronecker", None), ("variances", None)],
)
def test_mlpca_in_closed_form(rng, name, offset):
    given, build = learnable(name, rng, (8, 6))
    check(
        lambda X, *each: everything(mltorch.mlpca(X, 2, noise=build(*each), offset=offset)),
        data(rng, (8, 6), n_gaps=0),
        *given,
    )


@pytest.mark.parametrize(
    ("model", "shape", "rank"),
    [
        (mltorch.mlpca, (7, 3), 3),
        (mltorch.mlpca, (3, 7), 3),
        (mltorch.tucker, (4, 2, 2), (4, 2, 2)),
    ],
)
def test_at_full_rank_the_fit_is_the_identity(rng, model, shape, rank):
    X, probe = tracked(*rng.normal(size=(2, *shape)))
    fitted = model(X, rank, sd=rng.uniform(0.5, 2, shape)).reconstruct()
    assert_close(torch.autograd.grad(fitted, X, probe)[0], probe)


def test_every_entry_of_the_jacobian(rng):
    X, sd = data(rng, (5, 4), 1, 1), tracked(rng.uniform(0.5, 2, (5, 4)))[0]
    assert torch.autograd.gradcheck(lambda X, sd: mltorch.mlpca(X, 1, sd=sd).reconstruct(), (X, sd))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_equal_errors_give_the_gradient_of_the_svd(rng, dtype):
    X = data(rng, (400, 60), n_gaps=0).detach().to(dtype).requires_grad_()
    probe = torch.as_tensor(rng.normal(size=X.shape), dtype=dtype)
    left, values, right = torch.linalg.svd(X.double(), full_matrices=False)
    fit = mltorch.mlpca(X, 2)
    assert fit.chi2.dtype == fit.scores.dtype == dtype
    losses = (
        (fit.reconstruct() * probe).sum() + fit.chi2,
        (left[:, :2] * values[:2] @ right[:2] * probe).sum() + values[2:].square().sum(),
    )
    assert_close(
        *(torch.autograd.grad(each, X)[0] for each in losses),
        rtol=0,
        atol=1e-8 if dtype == torch.float64 else 1e-3,
    )


def test_columns_in_wildly_different_units(rng):
    X, sd, units = data(rng, (9, 6)), rng.uniform(0.5, 2, (9, 6)), torch.logspace(-6, 6, 6).double()
    probe = torch.as_tensor(rng.normal(size=X.shape))
    fits = (
        mltorch.mlpca(X, 2, sd=sd).reconstruct(),
        mltorch.mlpca(X * units, 2, sd=sd * units.numpy()).reconstruct() / units,
    )
    assert_close(*(torch.autograd.grad(each, X, probe)[0] for each in fits), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["sd", "sd a channel", "shared"])
@pytest.mark.parametrize("outputs", [everything, lambda fit: [fit.chi2]])
def test_a_batch(rng, name, outputs):
    X = torch.stack([data(rng, (7, 5)) for _ in range(2)]).detach().requires_grad_()
    given, build = learnable(name, rng, X.shape if name == "sd" else (7, 5))
    check(
        lambda X, *each: outputs(mltorch.mlpca(X, 2, noise=build(*each), offset="columns")),
        X,
        *given,
    )


def test_a_projection_on_a_fit_reaches_the_training_data(rng):
    def projected(X, new):
        found = mltorch.mlpca(X, 2, offset="both").project(new)
        return found.scores, found.covariance, found.reconstruction_sd()

    check(projected, data(rng, (9, 6)), data(rng, (3, 6)))


@pytest.mark.parametrize("model", [mltorch.mlpca, mltorch.parafac, mltorch.tucker])
def test_missing_cells_and_empty_slices_get_zero_and_the_values_are_unchanged(rng, model):
    values, errors = (
        noisy(rng, missing=0.1) if model is mltorch.mlpca else trilinear(rng, missing=0.1)[:2]
    )
    values[3] = values[:, 1] = np.nan
    errors[np.isnan(values)] = np.nan
    errors[0, 0] = np.inf
    X, sd = tracked(values, errors)
    with pytest.warns(UnderdeterminedWarning, match="No observation"):
        fit, plain = model(X, 2, sd=sd), model(values, 2, sd=errors)
    assert_close(fit.reconstruct(), plain.reconstruct(), equal_nan=True, rtol=0, atol=1e-7)
    (fit.reconstruct().square().nansum() + fit.chi2 + fit.scores.nansum()).backward()
    is_gap = X.isnan() | sd.isinf()
    for grad in X.grad, sd.grad:
        assert (grad[is_gap] == 0).all() and grad.isfinite().all() and (grad[~is_gap] != 0).all()
    assert "chi2=" in repr(fit)


def test_a_short_row_spoils_only_a_loss_that_depends_on_it(rng):
    values, sd = noisy(rng, 9, 6)
    values[0, 1:] = np.nan
    (X,) = tracked(values)
    with pytest.warns(UnderdeterminedWarning, match="Too few"):
        fitted = mltorch.mlpca(X, 2, sd=sd).reconstruct()
    expected = torch.autograd.grad(
        mltorch.mlpca(X[1:], 2, sd=sd[1:]).reconstruct().square().sum(), X
    )[0]
    assert_close(
        torch.autograd.grad(fitted[1:].square().sum(), X, retain_graph=True)[0],
        expected,
        rtol=0,
        atol=1e-5,
    )
    with pytest.warns(UnderdeterminedWarning, match="not defined"):
        fitted.sum().backward()


def test_equal_singular_values_leave_the_fitted_values_their_gradient():
    X = torch.diag(torch.tensor([3.0, 3.0, 1.0, 0.5], dtype=torch.float64)).requires_grad_()
    with pytest.warns(UnderdeterminedWarning, match="equal in size"):
        fitted = mltorch.mlpca(X, 2).reconstruct()
    (fitted[0, 1] + fitted[0, 2]).backward()
    assert X.grad[0, 1].item() == pytest.approx(1) and X.grad[0, 2].item() == pytest.approx(9 / 8)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, sd: mltorch.parafac(X, 2, sd=sd, constraints={1: "nonnegative"}),
        lambda X, sd: mltorch.mcr(X[0], 1, sd=sd[0]),
        lambda X, sd: mltorch.miles(
            X[0], lambda target: target.mean(0).expand_as(target), sd=sd[0]
        ),
        lambda X, sd: mltorch.miles(X[0], least_squares.pca(1), noise=noise.Independent(sd[0])),
        lambda X, sd: mltorch.mcr(X[0].detach(), 1).project(X[0], sd=sd[0]),
    ],
)
@pytest.mark.parametrize("which", [0, 1])
def test_what_has_no_gradient_says_so(rng, fit, which):
    inputs = [torch.as_tensor(each) for each in trilinear(rng, spread=0.1)[:2]]
    inputs[which].requires_grad_()
    with pytest.warns(UserWarning, match="No gradient will flow"):
        assert not fit(*inputs).chi2.requires_grad


def test_an_unconverged_fit_has_no_gradient(rng):
    X, sd = tracked(*noisy(rng))
    with pytest.warns(ConvergenceWarning) as caught:
        assert not mltorch.mlpca(X, 2, sd=sd, max_iter=1).chi2.requires_grad
    assert "No gradient" in str(caught[-1].message)


@pytest.mark.parametrize(
    "loss", [lambda fit: fit.chi2.nansum(), lambda fit: fit.reconstruct().nansum()]
)
def test_a_bad_member_of_a_batch_leaves_the_others_their_gradient(rng, loss):
    values, sd = noisy(rng)
    (X,) = tracked(np.stack((values, values * np.nan)))
    with pytest.warns((ConvergenceWarning, UnderdeterminedWarning)):
        fits = mltorch.mlpca(X, 2, sd=sd)
    assert_close(
        *(torch.autograd.grad(loss(each), X)[0] for each in (fits, mltorch.mlpca(X[0], 2, sd=sd))),
        rtol=1e-3,
        atol=1e-3,
    )


def test_second_derivatives_are_refused(rng):
    X = data(rng, (8, 6))
    for loss in mltorch.mlpca(X, 2).chi2, mltorch.mlpca(X.detach(), 2).project(X).chi2.sum():
        with pytest.raises(RuntimeError, match=r"twice|second"):
            torch.autograd.grad(loss.square(), X, create_graph=True)[0].sum().backward()


def test_a_covariance_changed_since_it_was_factored_is_refused():
    covariance = torch.eye(3, requires_grad=True)
    errors = noise.Correlated(covariance)
    with torch.no_grad():
        covariance *= 2
    with pytest.raises(ValueError, match="again"):
        mltorch.mlpca(torch.rand(5, 3), 1, noise=errors)


def test_a_tracked_fit_can_start_a_plain_one(rng):
    for model, X in (mltorch.mlpca, data(rng, (8, 6))), (mltorch.parafac, data(rng, (5, 4, 3))):
        assert not model(X.detach(), 2, init=model(X, 2)).chi2.requires_grad


def test_the_constant_and_proportional_terms_can_be_learnt(rng):
    def chi2(X, constant, proportion):
        return [
            mltorch.mlpca(
                X, 2, noise=noise.constant_plus_proportional(X, constant, proportion)
            ).chi2
        ]

    check(chi2, data(rng, (8, 6)), *tracked(np.array(1.0), np.full(6, 0.02)))
