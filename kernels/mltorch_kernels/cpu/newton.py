"""A damped Newton step of a matrix by conjugate gradients, in one call.

The reference is `iterative.conjugate_gradients`, on the operator of `Quadratic`.
"""

from __future__ import annotations

from mltorch_kernels.cpu import passes
from mltorch_kernels.cpu.bands import Source
from mltorch_kernels.cpu.grids import B1, B2, F1, F2, F3, F4, Array, grid, helper, matrix
from mltorch_kernels.cpu.jobs import Job, Work
from mltorch_kernels.cpu.products import add_scaled, copy, dot, fill
from mltorch_kernels.cpu.records import Record
from mltorch_kernels.cpu.signatures import f2, span


class Steps(Record):
    """All members' systems and results."""

    inverse: F4  # these four as in `Coordinates`
    along: F3
    measure: F3
    mask: B2
    n_gauges: int
    rhs: F3
    damping: F1
    metric: F4  # what the damping multiplies, if not the identity
    preconditioner: F4
    tolerances: F2  # (members, 3), as in `iterative.Tolerance`
    most: int

    solution: F3  # these as in `Solved`
    direction: F3
    numbers: F2  # (members, 3): the reduction, the last squared residual and the curvature
    is_indefinite: B1
    is_unfinished: B1


def newton_steps(
    source: Source, job: Job, work: Work, steps: Steps, scratch: Array, members: tuple[int, int]
) -> None:
    """`job` is a product whose direction and result stand for any member. `scratch` is (4, n r)."""
    n, r, spare = source.n, work.r, grid(scratch)
    size, residual, image, rest, amounts = n * r, spare[0], spare[1], spare[2], matrix(spare[3], r)
    for k in range(members[0], members[1]):
        solution, direction, limits = (
            steps.solution[k, 0],
            steps.direction[k, 0],
            steps.tolerances[k],
        )
        fill(solution, 0.0, size)
        copy(residual, steps.rhs[k, 0], size)
        _multiply(steps.preconditioner[k], False, residual, n, r, direction)
        squares, reduction, curvature = dot(direction, residual, size), 0.0, 0.0
        for step in range(steps.most + 1):
            steps.is_unfinished[k] = squares > limits[0 if reduction > limits[2] else 1]
            if step == steps.most or not steps.is_unfinished[k]:
                break
            move = job.direction[0, 0]
            _multiply(steps.inverse[k], True, direction, n, r, move)
            _remove_gauge(steps, steps.along[k], steps.measure[k], move, n, r, amounts)
            passes.lay_out(job, k, work, n)
            passes.differentiate(source, job, k, work, (0, source.m))
            passes.write_out(work, n, job.gram, job.vector, k)
            _remove_gauge(steps, steps.measure[k], steps.along[k], job.vector[0, 0], n, r, amounts)
            _multiply(steps.inverse[k], False, job.vector[0, 0], n, r, image)
            _multiply(steps.metric[k], False, direction, n, r, rest)
            add_scaled(image, steps.damping[k], rest, size)

            along = dot(direction, image, size)
            if not along > 0:
                steps.is_indefinite[k], steps.is_unfinished[k], curvature = True, False, along
                break
            add_scaled(solution, squares / along, direction, size)
            add_scaled(residual, -squares / along, image, size)
            _multiply(steps.preconditioner[k], False, residual, n, r, rest)
            reduction += squares * squares / along
            squares, previous = dot(rest, residual, size), squares
            add_scaled(rest, squares / previous, direction, size)
            copy(direction, rest, size)
        steps.numbers[k, 0], steps.numbers[k, 1], steps.numbers[k, 2] = (
            reduction,
            squares,
            curvature,
        )


@helper
def _multiply(blocks: F3, transposed: bool, vector: F1, n: int, r: int, out: F1) -> None:
    """By a block diagonal matrix, or by the identity if there is none."""
    if not blocks.exists:
        copy(out, vector, n * r)
        return
    down, across = (1, r) if transposed else (r, 1)
    for j in range(n):
        block = blocks[j, 0]
        for a in range(r):
            entry = 0.0
            for b in range(r):
                entry += block[a * down + b * across] * vector[j * r + b]
            out[j * r + a] = entry


@helper
def _remove_gauge(
    steps: Steps, along: F2, measure: F2, moves: F1, n: int, r: int, amounts: F2
) -> None:
    for g in range(steps.n_gauges):
        for a in range(r):
            amount = 0.0
            for j in range(n * steps.mask[g, a]):
                amount += measure[j, g] * moves[j * r + a]
            amounts[g, a] = amount
    for j in range(n):
        for a in range(r):
            entry = moves[j * r + a]
            for g in range(steps.n_gauges):
                entry -= along[j, g] * amounts[g, a]
            moves[j * r + a] = entry


SIGNATURES = {newton_steps: (Source.kind, Job.kind, Work.kind, Steps.kind, f2, span)}
OPTIONS = {"_nrt": False}
