"""Easier problems that lead starts to the right valley when most cells are missing.

From a random start, components run off into the gaps, or settle on a few large cells. So a start is
first fitted to data whose gaps hold the mean, at a low weight.
"""

from __future__ import annotations

from dataclasses import replace

from mltorch._objective.choice import objective_of
from mltorch._objective.problem import Problem
from mltorch._utils.settings import settings
from mltorch_kernels.cells import Cells, Stacked


def is_sparse(problem: Problem) -> bool:
    return problem.n_observed < settings().search.sparse * problem.objective.cells.n_cells


def filled(problem: Problem, share: float, power: float) -> Problem:
    """The gaps together weigh about `share` of the observed cells, which are raised to `power`.

    A low power tames the large cells, and leaves a single component an outer product.
    """
    cells = problem.objective.cells
    w, x = cells.load(slice(None))
    # A column of a tensor's unfolding may have no observation at all.
    axes = (-2,) if problem.model.is_matrix else (-2, -1)
    if power != 1:
        tamed = x.sign() * x.abs() ** power
        sizes = [(w * each.square()).sum(axes, keepdim=True) for each in (x, tamed)]
        x = tamed * (sizes[0] / sizes[1]).sqrt().nan_to_num(0)
    weight = w.mean(axes, keepdim=True)
    mean = ((w * x).mean(axes, keepdim=True) / weight).nan_to_num(0)
    shape = *x.shape[:-1], *cells.values.shape[1:]
    values, sd = x.where(w > 0, mean), w.where(w > 0, share * weight).rsqrt()
    easier = Cells(values.reshape(shape), sd.reshape(shape), x.dtype)
    easier = Stacked.of(easier) if isinstance(cells, Stacked) else easier
    return replace(problem, objective=objective_of(easier))
