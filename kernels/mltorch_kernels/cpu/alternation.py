"""Many iterations of ALS in one call, a member at a time, for a matrix or a CP model.

The reference is the general loop in `mltorch._solvers.als`, whose state this shares.
"""

from __future__ import annotations

import sys

from numba import typeof

from mltorch_kernels import patience
from mltorch_kernels.cpu import anderson, gauges, khatri_rao, passes
from mltorch_kernels.cpu.bands import Source
from mltorch_kernels.cpu.grids import B1, B2, B3, F1, F2, F3, F4, I1, helper
from mltorch_kernels.cpu.jobs import Job, Work
from mltorch_kernels.cpu.khatri_rao import Factors
from mltorch_kernels.cpu.lanes import LANES
from mltorch_kernels.cpu.products import add_scaled, copy, fill, packed, triangle
from mltorch_kernels.cpu.records import Record, zeros
from mltorch_kernels.cpu.signatures import span
from mltorch_kernels.cpu.systems import Systems
from mltorch_kernels.patience import N_EXTRAPOLATIONS, REVIVALS, RUNNING, VERDICT, Rules

_EPS = sys.float_info.epsilon
for _shared in patience.negligible, patience.rounding_error, patience.row_accuracy, patience.review:
    helper(_shared)


class Batch(Record):
    """All members' state, which is updated in place, and what is needed of their model."""

    parameters: F3  # these six as in `Point`
    coefficients: F3
    chi2: F1
    resolution: F1
    gram: F4
    rhs: F3
    image: F3  # these three as in `Update`
    diagonal: F3
    predicted: F1
    memory: F4  # as in `extrapolate`
    logs: F2  # as in `patience`
    blocks: F4  # to step on, in place of `gram`; the parameters are then not normalised

    most: int  # iterations
    history: F2  # (members, most): chi² after those that were kept
    n_kept: I1
    is_idle: B1  # whether a member has paused because a component may have fallen to zero

    n_observed: int
    weights: F2  # these as in `Model`
    lower: F3
    upper: F3
    movable: B3
    kinds: B2
    scalable: B2  # empty if the factor may rotate


class Trial(Record):
    """One thread's scratch arrays."""

    job: Job  # its sweep, whose arrays stand for any member
    factors: Factors
    mixing: Systems
    target: F2  # (N, r)
    moments: F2  # (r, r); this and the rest are for `gauges.orthonormalise`
    none: F2
    vectors: F2
    small: F2
    spare: F2

    @staticmethod
    def of(work: Work, m: int, factors: Factors, depth: int) -> Trial:
        n, q, r, shifts = factors.n, work.q, work.r, work.r + work.n_pinned - work.q
        job = Job(vectors=zeros(1, n, q), shift=zeros(shifts, n), row_vector=zeros(1, m, q))
        job.set(previous=zeros(1, n, q), previous_shift=zeros(shifts, n), accuracy=zeros(1))
        trial = Trial(job=job, factors=factors, mixing=Systems.of(depth, LANES))
        trial.set(target=zeros(len(factors.rows), r))
        if factors.count == 1:
            trial.set(moments=zeros(r, r), vectors=job.vectors[0], small=zeros(3 * q, q))
            trial.set(spare=zeros(q + 5, max(n, q)))
        return trial


def alternate(
    source: Source, batch: Batch, rules: Rules, work: Work, trial: Trial, members: tuple[int, int]
) -> None:
    job, target, n, r = trial.job, trial.target, source.n, work.r
    size = trial.factors.starts[trial.factors.count] * r
    for k in range(members[0], members[1]):
        log, image, memory = batch.logs[k], batch.image[k], batch.memory[k]
        for _ in range(batch.most):
            if log[VERDICT] != RUNNING or batch.is_idle[k]:
                break
            is_mixed = False
            if rules.accelerated:
                iterates = image[0], batch.parameters[k, 0], batch.diagonal[k, 0]
                count, momentum = int(log[N_EXTRAPOLATIONS]), not batch.blocks.exists
                is_mixed = anderson.extrapolate(
                    memory, count, iterates, size, momentum, trial.mixing, target[0]
                )
                log[N_EXTRAPOLATIONS] += 1
                flat, lower, upper = target[0], batch.lower[0, 0], batch.upper[0, 0]
                for i in range(size * batch.lower.exists):
                    flat[i] = lower[i] if flat[i] < lower[i] else min(flat[i], upper[i])
            else:
                copy(target[0], image[0], size)

            _set_basis(trial.factors, work, target, job.vectors[0], job.shift)
            if source.loss.exists:
                _set_basis(
                    trial.factors, work, batch.parameters[k], job.previous[0], job.previous_shift
                )
                job.accuracy[0] = patience.row_accuracy(batch.predicted[k], batch.chi2[k])
            passes.lay_out(job, k, work, n)
            passes.sweep(source, job, k, work, (0, source.m))
            chi2, energy = work.totals[0], work.totals[1]
            is_kept = chi2 <= batch.chi2[k] + batch.resolution[k]
            if is_kept:
                batch.chi2[k] = batch.history[k, batch.n_kept[k]] = chi2
                batch.resolution[k] = patience.rounding_error(chi2, energy, _EPS, batch.n_observed)
                batch.n_kept[k] += 1
                copy(batch.parameters[k, 0], target[0], size)
                copy(batch.coefficients[k, 0], job.row_vector[0, 0], source.m * work.q)
                passes.write_out(work, n, batch.gram, batch.rhs, k)
                _step(batch, k, work, trial, rules.accelerated)
                batch.is_idle[k] = log[REVIVALS] > 0 and _may_be_idle(batch, k, size // r, r)
            is_shortened = rules.shortens and not is_kept
            for half in range(2 * (memory.exists and (is_shortened or (is_mixed and not is_kept)))):
                fill(memory[half, 0], 0.0, trial.mixing.order * size)
            if is_shortened:
                log[N_EXTRAPOLATIONS], start = 0, batch.parameters[k, 0]
                for i in range(size):
                    image[0, i] = (image[0, i] + start[i]) / 2
            numbers = batch.chi2[k], batch.resolution[k], batch.predicted[k]
            patience.review(log, rules, numbers[0], numbers[1], numbers[2], is_kept)


@helper
def _set_basis(factors: Factors, work: Work, parameters: F2, vectors: F2, shift: F2) -> None:
    if factors.count > 1:
        khatri_rao.basis(factors, parameters, vectors)
        return
    for j in range(factors.n):
        vectors[j, 0] = 1.0
        for a in range(work.q - work.n_pinned):
            vectors[j, work.n_pinned + a] = parameters[j, a]
        if shift.exists:
            shift[0, j] = parameters[j, work.r - 1]


@helper
def _step(batch: Batch, k: int, work: Work, trial: Trial, accelerated: bool) -> None:
    factors, image, weight, r = trial.factors, batch.image[k], batch.weights[k], work.r
    if batch.blocks.exists:
        khatri_rao.pack_gram(batch.blocks[k], factors.n, r, work.sums)
    batch.predicted[k] = khatri_rao.als_step(
        factors,
        work.sums,
        batch.parameters[k],
        batch.movable[k],
        batch.kinds,
        image,
        batch.diagonal[k],
    )
    if batch.blocks.exists:
        return
    if batch.scalable.exists:
        gauges.unit_columns(image, weight, factors.starts, batch.scalable, factors.count, r)
        return
    if not accelerated:
        _mean_shape(work.sums, factors.n, r, factors.spare[0], trial.moments)
    rank, moments = work.q - work.n_pinned, trial.none if accelerated else trial.moments
    shape = factors.n, rank, work.n_pinned, r - rank
    gauges.orthonormalise(image, weight, moments, shape, trial.vectors, trial.small, trial.spare)


@helper
def _mean_shape(sums: F2, n: int, r: int, total: F1, out: F2) -> None:
    """`coordinates.mean_shape`, up to a constant factor."""
    fill(total, 0.0, triangle(r))
    for j in range(n):
        trace = 0.0
        for a in range(r):
            trace += sums[j, packed(a, a)]
        add_scaled(total, 1.0 / trace, sums[j], triangle(r) * (trace > 0))
    for a in range(r):
        for b in range(r):
            out[a, b] = total[packed(a, b)]


@helper
def _may_be_idle(batch: Batch, k: int, height: int, r: int) -> bool:
    for a in range(r):
        size = 0.0
        for j in range(height):
            size += batch.diagonal[k, j, a] * abs(batch.image[k, j, a])
        if size == 0:
            return True
    return False


_RULES = typeof(Rules(0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False, False, False))
SIGNATURES = {alternate: (Source.kind, Batch.kind, _RULES, Work.kind, Trial.kind, span)}
OPTIONS = {"_nrt": False}
