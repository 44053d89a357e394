"""The engine's own promises: few calls, members that keep to themselves, any loss, the Hessian."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.testing import assert_close

import mltorch
from bench.calls import count
from mltorch._constraints.constraint import Constraint
from mltorch._models.bilinear import Bilinear, Layout
from mltorch._models.cp import CP
from mltorch._models.tucker import Tucker
from mltorch._objective.choice import objective_of, solving
from mltorch._objective.problem import Problem
from mltorch._solvers.driver import minimise
from mltorch._solvers.multistart import default_stages
from mltorch._solvers.refit import reweighted_fits
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch_kernels.cells import Cells
from mltorch_kernels.losses import HUBER, Loss
from tests.multiway import trilinear
from tests.simulated import noisy

FREE, POSITIVE = Constraint(), Constraint(nonnegative=True)


def ones(count):
    return torch.ones(1, count, dtype=torch.float64)


MODELS = {
    "matrix": lambda: Bilinear(Layout(2, False, False), ones(20)),
    "offsets": lambda: Bilinear(Layout(1, True, True), ones(20)),
    "cp": lambda: CP((5, 4), 2, FREE, [FREE] * 2, ones(9)),
    "tucker": lambda: Tucker((5, 4), (2, 2, 1), FREE, [FREE] * 3, ones(11)),
}
BOUNDED = {"bounded": lambda: CP((5, 4), 2, POSITIVE, [POSITIVE] * 2, ones(9))}


def problem_of(rng, model, loss=None, spike=0.0):
    X, sd = map(torch.tensor, trilinear(rng, (9, 5, 4), missing=0.05)[:2])
    X[2, 1, 1] += spike * sd[2, 1, 1]
    return Problem(model, objective_of(Cells(X, sd, loss=loss)), X.numel())


def drawn(rng, model, members):
    return model.stack([torch.tensor(rng.random((members, *shape))) for shape in model.shapes])


def solved(problem, start, max_iter=500):
    with solving(problem.objective.cells):
        begun = Solution.at(problem, problem.at(start))
        return minimise(begun, default_stages(problem), 1e-12, max_iter)


@pytest.mark.parametrize("members", [1, 16])
@pytest.mark.parametrize("model", ["mlpca", "mcr", "parafac", "tucker"])
def test_an_iteration_takes_few_torch_calls(model, members):
    assert count(model, members).marginal <= 80


@pytest.mark.parametrize("name", MODELS | BOUNDED)
def test_a_member_goes_the_same_way_in_any_company(rng, kernels, name):
    problem = problem_of(rng, (MODELS | BOUNDED)[name]())
    starts = drawn(rng, problem.model, 4)
    starts[1] = torch.nan
    together = solved(problem, starts)
    assert together.status[1] is Status.STALLED
    for member in 0, 2, 3:
        alone = solved(problem, starts[member : member + 1])
        assert together.status[member] is alone.status[0] is Status.CONVERGED
        assert together.route[member] == alone.route[0]
        assert together.history[member][:4] == pytest.approx(alone.history[0][:4], rel=1e-6)
        assert together.point.chi2[member] == pytest.approx(alone.point.chi2[0], rel=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_the_derivatives_are_those_of_chi2(rng, kernels, name):
    """By central differences, with one member's Hessian exact and the other's Gauss-Newton."""
    problem = problem_of(rng, MODELS[name]())
    with solving(problem.objective.cells):
        point = problem.at(drawn(rng, problem.model, 2))
        move, step = drawn(rng, problem.model, 2), 1e-6
        at, up, down = (
            Solution.at(problem, problem.evaluate(point.parameters + size * move)).linearisation
            for size in (0, step, -step)
        )
        slope = (up.point.chi2 - down.point.chi2) / (4 * step)
        assert slope == pytest.approx(-(at.rhs * move).sum((1, 2)).numpy(), rel=1e-6)
        exact = torch.tensor([True, False])
        product = at.hessian_product(move, exact)
        scale = 1e-6 * float(product.abs().max())
        assert_close(product[0], (down.rhs - up.rhs)[0] / (2 * step), rtol=1e-5, atol=scale)
        assert_close(product[1], at.hessian_product(move, False)[1])
        assert_close((at.hessian(exact) @ move.view(2, -1, 1)).view(move.shape), product)


@pytest.mark.parametrize("route", ["Cholesky", "conjugate gradients"])
@pytest.mark.parametrize("name", MODELS)
def test_a_solution_solves_with_its_hessian(rng, tune, name, route):
    problem = problem_of(rng, MODELS[name]())
    solution = solved(problem, drawn(rng, problem.model, 1))
    routes = tune(cheap_hessian=np.inf) if route == "Cholesky" else tune(largest_hessian=0)
    solution = replace(solution, problem=replace(solution.problem))
    with solving(problem.objective.cells):
        at = solution.linearisation
        move = at.to_move(drawn(rng, problem.model, 1))
        found = solution.solve_hessian(at.hessian_product(move, True))
    assert set(routes) == {route}
    assert_close(found, move, rtol=1e-4, atol=1e-5 * float(move.abs().max()))


@pytest.mark.parametrize("name", ["cp", "bounded"])
def test_another_loss_reaches_the_optimum_of_a_general_optimiser(rng, name):
    problem = problem_of(rng, (MODELS | BOUNDED)[name](), Loss(HUBER, 2.0), spike=30)
    solution = solved(problem, drawn(rng, problem.model, 2))
    X, sd = (each.numpy() for each in problem.objective.cells.fetch(slice(None)))

    def residuals(unknowns):
        fitted = np.einsum("ia,ja,ka->ijk", *np.split(unknowns.reshape(-1, 2), [9, 14]))
        return ((X - fitted) / sd)[~np.isnan(X)]

    start = torch.cat((solution.point.coefficients[0], solution.point.parameters[0])).numpy()
    bounds = (0 if name == "bounded" else -np.inf, np.inf)
    best = least_squares(
        residuals, 1.05 * start.ravel() + 1e-3, bounds=bounds, loss="huber", f_scale=2, ftol=1e-13
    )
    assert solution.status == [Status.CONVERGED] * 2
    assert solution.point.chi2 == pytest.approx(2 * best.cost, rel=1e-7)


@pytest.mark.parametrize(("steps", "largest_hessian"), [(150, 2048), (150, 0), (1, 2048)])
def test_a_row_weight_counts_the_row_so_many_times(rng, kernels, tune, steps, largest_hessian):
    X, sd = map(torch.tensor, noisy(rng))
    counts = torch.tensor(rng.poisson(1.5, (3, len(X))))
    problem = Problem(Bilinear(Layout(2, False, False), ones(12)), objective_of(Cells(X, sd)), 360)
    start = mltorch.mlpca(X, 2, sd=sd).loadings[None]
    routes = tune(most_quasi_newton_steps=steps, largest_hessian=largest_hessian)
    found = {}
    for fits, solution in reweighted_fits(problem, start, counts.double(), 1e-10, 200):
        assert solution.has(Status.CONVERGED).all()
        found |= dict(zip(fits, solution.point.chi2, strict=True))
    assert "L-BFGS" in routes and ("ALS" in routes) == (steps == 1)
    for k, own in enumerate(counts):
        values, errors = (each.repeat_interleave(own, 0) for each in (X, sd))
        assert found[k] == pytest.approx(float(mltorch.mlpca(values, 2, sd=errors).chi2), rel=1e-9)
