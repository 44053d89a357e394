"""The Numba back end: lays tensors out for the passes, and shares members or rows among threads.

It computes in float64 whatever the data's dtype.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.cells import Cells
from mltorch_kernels.cpu import compiled, jobs, threads
from mltorch_kernels.cpu.forms import array, mask
from mltorch_kernels.cpu.grids import Array
from mltorch_kernels.cpu.jobs import LAY_OUT, VISIT, WRITE_OUT, Job, Work
from mltorch_kernels.cpu.khatri_rao import Factors
from mltorch_kernels.cpu.schur import Schur
from mltorch_kernels.cpu.workspace import source_of, work_for
from mltorch_kernels.host import from_array
from mltorch_kernels.interface import Basis, Bounded, Exact, Given, Rows, Sweep


def job_of(task: int, basis: Basis, rows: Rows | None = None, exact: Exact = False) -> Job:
    job = Job(task=task, vectors=array(basis.vectors, 3))
    if basis.shift is not None:
        job.set(shift=array(basis.shift, 2))
    if rows is not None:
        each = np.array([exact] * len(job.vectors)) if isinstance(exact, bool) else exact.numpy()
        job.set(given=array(rows.coefficients, 3), exact=each)
        if rows.inverse is not None:
            job.set(inverse=array(rows.inverse, 4))
    return job


def _run(
    cells: Cells, basis: Basis, job: Job, schur_for: Callable[[int], Schur] | None = None
) -> None:
    """With `schur_for`, which makes a thread's scratch for a band's height, it is the Hessian."""
    (b, n, q), source, m = job.vectors.shape, source_of(cells), cells.shape[0]
    run, shape = compiled.load().run, (q, basis.n_free, basis.n_pinned)
    cost = threads.sweep_cost(m, n, q, cells.loss is not None)
    if schur_for:
        run, cost = compiled.load().hessian, cost + m * job.vector.shape[1] ** 2

    def scratch(work: Work) -> tuple[Work] | tuple[Work, Schur]:
        return (work, schur_for(source.t)) if schur_for else (work,)

    n_bands = -(-m // source.t)
    if b > 1 or (n_parts := threads.worth(cost, n_bands)) == 1:
        # `cells` is named here so that its memory outlives the thread, even after an interrupt.
        def of_members(members: tuple[int, int]) -> None:
            own = scratch(work_for(cells, *shape))
            run(LAY_OUT | VISIT | WRITE_OUT, source, job, *own, members, (0, m))

        threads.share(of_members, b, cost)
        return

    first = work_for(cells, *shape)
    others = [
        Work.of(n, source.t, *shape, cells.loss is not None, first) for _ in range(n_parts - 1)
    ]
    parts = [scratch(each) for each in (first, *others)]

    def of_rows(part: int) -> None:
        start, stop = (source.t * (n_bands * each // n_parts) for each in (part, part + 1))
        run(VISIT, source, job, *parts[part], (0, 1), (start, min(stop, cells.shape[0])))

    run(LAY_OUT, source, job, *parts[0], (0, 1), (0, 0))
    threads.run_parts(of_rows, n_parts)
    # Summed in NumPy: a threaded torch operation leaves its workers spinning on our cores.
    for other in parts[1:]:
        for total, term in zip(parts[0], other, strict=True):
            for name in {"sums", "totals", "square", "symmetric"} & vars(total).keys():
                np.add(vars(total)[name], vars(term)[name], out=vars(total)[name])
    run(WRITE_OUT, source, job, *parts[0], (0, 1), (0, 0))


def _tensors(basis: Basis, *results: Array) -> list[Tensor]:
    if basis.vectors.ndim > 2:
        return list(map(from_array, results))
    return [torch.from_numpy(each[0, ...]) for each in results]


def row_equations(cells: Cells, basis: Basis, near: Tensor | None = None) -> tuple[Tensor, Tensor]:
    rows = None if cells.loss is None or near is None else Rows(near)
    assert rows or not cells.loss
    job, m = job_of(jobs.ROW_EQUATIONS, basis, rows), cells.shape[0]
    b, _, q = job.vectors.shape
    job.set(row_extra=np.empty((b, m, q * (q + 1) // 2)), row_vector=np.empty((b, m, q)))
    _run(cells, basis, job)
    gram, rhs = _tensors(basis, job.row_extra, job.row_vector)
    return gram, rhs


def sweep(cells: Cells, basis: Basis, given: Given = None) -> Sweep:
    if cells.loss and given is None:
        given = Bounded.free(basis, cells.shape[0])
    if isinstance(given, Bounded):
        job = job_of(jobs.BOUNDED_SWEEP, basis, Rows(given.start))
        if given.previous is not None:
            vectors, shift, _ = given.previous
            job.set(
                previous=array(vectors, 3),
                previous_shift=None if shift is None else array(shift, 2),
            )
        job.set(
            movable=mask(given.movable), nonnegative=given.nonnegative, keeps_sum=given.keeps_sum
        )
    elif given is None:
        job = job_of(jobs.SWEEP, basis)
    else:
        job = job_of(jobs.GIVEN_SWEEP, basis, Rows(given))
    if cells.loss:
        job.set(accuracy=np.full(1, getattr(given, "accuracy", 0.0)))
    (b, n, q), m, r = job.vectors.shape, cells.shape[0], basis.n_free
    solved = job.given if job.task == jobs.GIVEN_SWEEP else np.empty((b, m, q))
    chi2, energy, gram, rhs = map(np.empty, ((b, m, 1), b, (b, n, r, r), (b, n, r)))
    job.set(row_vector=solved, row_extra=chi2, energy=energy, gram=gram, vector=rhs)
    _run(cells, basis, job)
    return Sweep(*_tensors(basis, solved, chi2[..., 0], energy, gram, rhs))


def row_inverses(cells: Cells, basis: Basis, solved: Bounded) -> Tensor:
    """`Rows.inverse` at the start of `solved`, whose rows need not keep their sums."""
    job = job_of(jobs.ROW_INVERSES, basis, Rows(solved.start))
    b, m, q = job.given.shape
    job.set(movable=mask(solved.movable), nonnegative=solved.nonnegative)
    job.set(row_extra=np.empty((b, m, q * q)))
    _run(cells, basis, job)
    return _tensors(basis, job.row_extra.reshape(b, m, q, q))[0]


def reduced_gram(cells: Cells, basis: Basis, rows: Rows) -> Tensor:
    job, r = job_of(jobs.REDUCED_GRAM, basis, rows), basis.n_free
    job.set(gram=np.empty((*job.vectors.shape[:2], r, r)))
    _run(cells, basis, job)
    return _tensors(basis, job.gram)[0]


def hessian_product(
    cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: Exact
) -> Tensor:
    job, moves = job_of(jobs.PRODUCT, basis, rows, exact), array(direction, 3)
    job.set(direction=moves, vector=np.empty_like(moves))
    _run(cells, basis, job)
    return _tensors(basis, job.vector)[0]


def hessian(cells: Cells, basis: Basis, rows: Rows, exact: Exact) -> Tensor:
    (n, q), r = basis.vectors.shape[-2:], basis.n_free
    return _hessian(cells, basis, rows, exact, n * r, lambda t: Schur.of_matrix(n, t, q, r))


def cp_hessian(
    cells: Cells, basis: Basis, rows: Rows, exact: Exact, parameters: Tensor, starts: Array
) -> Tensor:
    """`Model.hessian` of a CP model, whose factor f is the `parameters` from ``starts[f]`` on."""
    given = array(parameters, 3)

    def schur_for(t: int) -> Schur:
        return Schur.of_cp(Factors.of(starts, given.shape[2]), given, t)

    return _hessian(cells, basis, rows, exact, given[0].size, schur_for)


def _hessian(
    cells: Cells,
    basis: Basis,
    rows: Rows,
    exact: Exact,
    size: int,
    schur_for: Callable[[int], Schur],
) -> Tensor:
    job = job_of(jobs.HESSIAN, basis, rows, exact)
    job.set(vector=np.empty((len(job.vectors), size, size)))
    _run(cells, basis, job, schur_for)
    return _tensors(basis, job.vector)[0]
