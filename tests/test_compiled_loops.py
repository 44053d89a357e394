"""The loops that run inside compiled code, against the general ones and against dense algebra."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import mltorch
from mltorch._constraints.constraint import Constraint
from mltorch._models.bilinear import Bilinear, Layout
from mltorch._models.cp import CP
from mltorch._objective.choice import objective_of, solving
from mltorch._objective.problem import Problem
from mltorch._solvers.als import ALS
from mltorch._solvers.driver import minimise
from mltorch._solvers.linearisation import Linearisation
from mltorch._solvers.quadratic import Damping, Quadratic
from mltorch._solvers.solution import Solution
from mltorch._utils.settings import Patience
from mltorch_kernels import coordinates
from mltorch_kernels.cells import Cells
from mltorch_kernels.cpu import threads
from mltorch_kernels.serial import allowed_threads, using_threads
from tests.multiway import trilinear
from tests.test_compiled_forms import assert_forms_agree, normal

FREE, POSITIVE = Constraint(), Constraint(True)
PINNED = Constraint(True, known=torch.tensor([[torch.nan, torch.nan, 0.5]], dtype=torch.float64))
ONES = torch.ones(1, 24, dtype=torch.float64)
MATRICES = {
    "matrix": lambda: Bilinear(Layout(3, False, False), ONES),
    "offsets": lambda: Bilinear(Layout(2, True, True), ONES),
    "bounded matrix": lambda: Bilinear(Layout(3, False, False), ONES, POSITIVE, [POSITIVE]),
    "known scores": lambda: Bilinear(Layout(3, False, False), ONES, PINNED, [POSITIVE]),
}
MODELS = MATRICES | {
    "cp": lambda: CP((4, 3, 2), 3, FREE, [FREE] * 3, ONES[:, :9]),
    "bounded cp": lambda: CP((4, 3, 2), 3, POSITIVE, [POSITIVE, FREE, POSITIVE], ONES[:, :9]),
}


def on_each_back_end(monkeypatch, name, work):
    """`work` gets a problem, and a point of two members."""
    results = []
    for kernels in "torch", "numba":
        monkeypatch.setenv("MLTORCH_KERNELS", kernels)
        rng, model = np.random.default_rng(0), MODELS[name]()
        X, sd = map(torch.tensor, trilinear(rng, (21, 4, 3, 2), 4, missing=0.05)[:2])
        problem = Problem(model, objective_of(Cells(X, sd)), X.numel())
        with solving(problem.objective.cells):
            assert bool(problem.loops(2)) == (kernels == "numba")
            start = model.stack([torch.tensor(rng.random((2, *each))) for each in model.shapes])
            results.append(work(problem, problem.at(start)))
    return results


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_compiled_als_takes_the_steps_of_the_general_loop(monkeypatch, name, accelerated):
    def history(problem, point):
        stage = ALS(Patience(12, 1.0, 0.0), accelerated)
        return minimise(Solution.at(problem, point), [stage], 0.0, 8).history

    general, compiled = on_each_back_end(monkeypatch, name, history)
    assert np.shape(general) == (2, 8)
    np.testing.assert_allclose(compiled, general, rtol=1e-6)


@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_compiled_conjugate_gradients_find_the_dense_step(monkeypatch, tune, name, even):
    def moves(problem, point):
        both, at = np.ones(2, bool), Linearisation(problem, point)
        damping = Damping(np.array([0.1, 1000.0]), np.array([False, True]), both & even, both)
        quadratic = Quadratic(at, not problem.loops(2))
        steps = quadratic.solve(damping, 1e10 * point.chi2)
        assert quadratic.dense != bool(problem.loops(2)) and steps.is_minimum.all()
        return steps.moves

    tune(gradient_margin=1e-28, cheap_hessian=0)
    monkeypatch.setattr(Problem, "hessian_cost", 300)
    monkeypatch.setattr("mltorch._solvers.quadratic.within_bounds", lambda *_: None)
    assert_close(*on_each_back_end(monkeypatch, name, moves), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_hessian_from_packed_products(monkeypatch, name, exact):
    expected, found = on_each_back_end(
        monkeypatch, name, lambda problem, point: Linearisation(problem, point).hessian(exact)
    )
    assert_close(found, expected, rtol=1e-7, atol=1e-9 * float(expected.abs().max()))


@pytest.mark.parametrize(("pinned", "shifts"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_orthonormalising(rng, pinned, shifts):
    parameters, weights = normal(rng, 2, 9, 3 + shifts), normal(rng, 2, 9).abs()
    root = normal(rng, 2, 3 + shifts, 7)
    for moments in None, root @ root.mT:
        assert_forms_agree(coordinates.orthonormalise, parameters, weights, moments, 3, pinned)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_one_thread_is_only_for_a_while(three_threads):
    with pytest.raises(ZeroDivisionError), using_threads(False):
        assert (torch.get_num_threads(), allowed_threads()) == (1, 3)
        with using_threads(True):
            assert torch.get_num_threads() == 3
        raise ZeroDivisionError
    assert (torch.get_num_threads(), allowed_threads()) == (3, 3)


def test_a_small_fit_has_one_thread_but_its_starts_have_all(rng, monkeypatch, three_threads):
    counts, run_parts = set(), threads.run_parts

    def spy(work, n_parts):
        counts.add((torch.get_num_threads(), n_parts > 1))
        return run_parts(work, n_parts)

    monkeypatch.setattr(threads, "run_parts", spy)
    X, sd = map(torch.tensor, (rng.random((200, 40)), 1 + rng.random((200, 40))))
    mltorch.mcr(X, 4, sd=sd, n_starts=1)
    assert counts == {(1, False)}
    mltorch.mcr(X, 4, sd=sd, n_starts=9)
    assert counts == {(1, False), (1, True)} and torch.get_num_threads() == 3
