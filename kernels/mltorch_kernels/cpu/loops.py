"""Lays tensors out for the compiled loops, which take a member through many passes in one call."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from mltorch_kernels.cells import Cells
from mltorch_kernels.coordinates import Coordinates
from mltorch_kernels.cpu import compiled, jobs, threads
from mltorch_kernels.cpu.alternation import Batch, Trial
from mltorch_kernels.cpu.backend import job_of
from mltorch_kernels.cpu.forms import array, coordinate_arrays, mask
from mltorch_kernels.cpu.khatri_rao import Factors
from mltorch_kernels.cpu.newton import Steps
from mltorch_kernels.cpu.workspace import kept, source_of, work_for
from mltorch_kernels.host import Array, from_array
from mltorch_kernels.interface import Basis, Exact, KhatriRao, Rows
from mltorch_kernels.iterative import Solved, Tolerance
from mltorch_kernels.patience import Rules

# A call is cut short after so many multiply-adds a member, about 0.1 s, to allow an interrupt.
_LONGEST_CALL = 10**9


def is_quicker(cells: Cells, q: int, n_members: int) -> bool:
    """Than the general loop, in which threads can share one member's rows."""
    m, n = cells.shape
    return n_members > 1 or m < 256 or threads.worth(threads.sweep_cost(m, n, q) // 3, 2) == 1


def alternate(
    cells: Cells, model: KhatriRao, rules: Rules, most: int, state: dict[str, Any]
) -> tuple[list[list[float]], Array]:
    """Up to `most` iterations, in place of the `state`, which has fields of `alternation.Batch`.

    It returns each member's chi² after those that it kept, and `Batch.is_idle`.
    """
    arrays = {k: array(a, a.ndim) if isinstance(a, Tensor) else a for k, a in state.items()}
    (m, n), q, batch = cells.shape, model.n_coefficients, Batch(**arrays)
    (b, _, r), cost = batch.parameters.shape, threads.sweep_cost(m, n, q, cells.loss is not None)
    most, source = max(1, min(most, _LONGEST_CALL // cost)), source_of(cells, 2)
    batch.set(most=most, history=np.empty((b, most)), n_kept=np.zeros(b, np.int64))
    batch.set(is_idle=np.zeros(b, bool), n_observed=model.n_observed, kinds=model.kinds)
    batch.set(weights=array(model.weights, 2), scalable=model.scalable, movable=mask(model.movable))
    if model.box is not None:
        batch.set(lower=array(model.box[0], 3), upper=array(model.box[1], 3))
    depth = 1 if state["memory"] is None else batch.memory.shape[2] - 1
    rows, key = model.rows, (m, q, r, model.n_pinned, depth, model.starts.tobytes())

    def of_members(members: tuple[int, int]) -> None:
        work = work_for(cells, q, r, model.n_pinned)
        trial = kept(
            key,
            (m + n * r) * q,
            lambda: Trial.of(work, m, Factors.of(model.starts, r), depth),
            cells,
        )
        is_free = rows.movable is None and not rows.nonnegative
        trial.job.set(task=jobs.SWEEP if is_free else jobs.BOUNDED_SWEEP, given=batch.coefficients)
        trial.job.set(movable=mask(rows.movable), nonnegative=rows.nonnegative)
        trial.job.set(keeps_sum=rows.keeps_sum)
        compiled.load().alternate(source, batch, rules, work, trial, members)

    threads.share(of_members, b, cost * min(most, 10))
    pairs = zip(batch.history.tolist(), batch.n_kept.tolist(), strict=True)
    return [each[:count] for each, count in pairs], batch.is_idle


def newton_steps(
    cells: Cells,
    at: tuple[Basis, Rows, Exact],
    coordinates: Coordinates,
    rhs: Tensor,
    damping: tuple[Array, Tensor | None],
    preconditioner: Tensor | None,
    tolerance: Tolerance,
    most: int,
) -> Solved:
    """`damping` is each member's size, and the blocks that it multiplies, if any."""
    (b, n, r), basis, source = rhs.shape, at[0], source_of(cells, 2)
    inverse, along, measure, is_gauge = coordinate_arrays(coordinates)
    steps = Steps(inverse=inverse, along=along, measure=measure, mask=is_gauge, rhs=array(rhs, 3))
    steps.set(n_gauges=len(is_gauge), damping=damping[0], most=most)
    steps.set(tolerances=np.stack(tolerance, 1), numbers=np.empty((b, 3)))
    steps.set(solution=np.empty((b, n, r)), direction=np.empty((b, n, r)))
    steps.set(is_indefinite=np.zeros(b, bool), is_unfinished=np.zeros(b, bool))
    for name, blocks in ("metric", damping[1]), ("preconditioner", preconditioner):
        steps.set(**{name: None if blocks is None else array(blocks, 4)})
    q = basis.vectors.shape[2]

    def of_members(members: tuple[int, int]) -> None:
        job, work = job_of(jobs.PRODUCT, *at), work_for(cells, q, r, basis.n_pinned)
        job.set(direction=np.empty((1, n, r)), vector=np.empty((1, n, r)))
        spare = np.empty((4, max(n, len(is_gauge)) * r))
        compiled.load().newton_steps(source, job, work, steps, spare, members)

    threads.share(of_members, b, threads.sweep_cost(*cells.shape, q) * min(most, 10))
    reduction, squares, curvature = steps.numbers.T
    converged = ~(steps.is_unfinished | steps.is_indefinite) & np.isfinite(squares)
    solution, direction = from_array(steps.solution), from_array(steps.direction)
    return Solved(
        solution, converged, reduction, squares, steps.is_indefinite, direction, curvature
    )
