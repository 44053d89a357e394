"""Alternating least squares, for as long as it is quick."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, as_tensor

from mltorch._objective.problem import Point, Problem, Update
from mltorch._solvers.revival import revive
from mltorch._solvers.stopping import Status
from mltorch._utils.settings import Patience, settings
from mltorch_kernels.acceleration import extrapolate
from mltorch_kernels.host import (
    Array,
    Numbers,
    copied,
    numbers,
    per_member,
    read,
    select,
    steps_per_look,
    take,
)
from mltorch_kernels.losses import COUNTS
from mltorch_kernels.patience import (
    CONVERGED,
    HAND_OVER,
    N_POINTS,
    REVIVALS,
    RUNNING,
    VERDICT,
    Rules,
    log_size,
    review,
    row_accuracy,
)


@dataclass(frozen=True)
class ALS:
    """A stage. It hands over when it crawls, or predicts no reduction worth its while.

    A plain step overrates a precise cell, whose row will follow wherever its column goes. With
    `preconditioned`, a free matrix that has settled therefore steps on the diagonal blocks of the
    Gauss-Newton matrix, as they are at the start. Only that form ever claims convergence, since a
    step can gain almost nothing far from the optimum: the predicted reduction must be falling fast,
    and be negligible even along the flattest valley that the problem may have.
    """

    patience: Patience
    accelerated: bool = True
    preconditioned: bool = False
    enough: float = 0.0  # a predicted reduction, over chi², at which to hand over early

    @property
    def name(self) -> str:
        return "preconditioned ALS" if self.preconditioned else "ALS"

    def begin(self, problem: Problem, point: Point, tol: float) -> _Running:
        return _Running(self, problem, point, tol)


_STATUSES = {RUNNING: Status.RUNNING, HAND_OVER: Status.HAND_OVER, CONVERGED: Status.CONVERGED}


class _Running:
    def __init__(self, stage: ALS, problem: Problem, point: Point, tol: float) -> None:
        self.problem, self._stage, self._tol = problem, stage, tol
        model, point, n_members = problem.model, problem.with_gram(point), len(point.chi2)
        self._loops: Any = problem.khatri_rao and problem.loops(n_members)
        self._blocks, is_due = None, np.ones(n_members, bool)
        if stage.preconditioned:
            self._blocks, plain = point.gram, read([problem.als_step(point).predicted])[0]
            is_due = (plain < settings().settled * point.chi2) | problem.objective.cells.complete
            if problem.has_leverage and is_due.any():
                basis = model.basis(point.parameters)
                rows = problem.solved_rows(basis, point.coefficients)
                self._blocks = problem.reduced_gram(point, basis, rows)
        self.point, self._update = self._stepped(point)
        self._revives, self._rules = model.is_bounded or model.rows.nonnegative, self._own_rules()
        self._logs = np.zeros((n_members, log_size(self._rules)))
        n_components = sum(width for _, width in model.shapes) + model.n_coefficients
        self._logs[:, REVIVALS] = 2 * n_components * self._revives
        self._logs[~is_due, VERDICT] = HAND_OVER
        first = read([point.chi2, point.resolution, self._update.predicted])
        for log, *own in zip(self._logs, *(each.tolist() for each in first), strict=True):
            review(log, self._rules, own[0], own[1], own[2], True)
        self._memory, self._count = None, 0
        self._accuracy = min(map(row_accuracy, first[2].tolist(), first[0].tolist()))
        if stage.accelerated:
            shape = n_members, 2, settings().anderson_depth + 1, model.n_parameters
            self._memory = point.parameters.new_zeros(shape)

    def _own_rules(self) -> Rules:
        stage, problem, limits = self._stage, self.problem, settings()
        # While it is quick, a sweep or two more spare a second-order step.
        margins = 1.0, limits.quick_fall, limits.newton_margin / 10
        if self._loops:  # and compiled sweeps are so cheap that any pace short of a crawl does
            margins = limits.gradient_margin, 0.0, limits.gradient_margin
        if stage.preconditioned:
            margins = problem.gradient_margin, 0.0, problem.gradient_margin
        proves = stage.preconditioned and problem.hessian_cost >= limits.cheap_hessian
        # Under a loss the rows are solved only roughly here, so the next stage gives the proof.
        proves &= not problem.has_loss
        cells = problem.objective.cells
        shortens = bool(cells.limits or (cells.loss and cells.loss.kind in COUNTS))
        numbers = map(float, (*stage.patience[1:], self._tol, stage.enough, *margins))
        return Rules._make((stage.patience.window, *numbers, stage.accelerated, proves, shortens))

    @property
    def status(self) -> list[Status]:
        return [_STATUSES[each] for each in self._logs[:, VERDICT].tolist()]

    def _stepped(self, point: Point) -> tuple[Point, Update]:
        problem, gram = self.problem, point.gram
        if self._blocks is not None:  # normalising would change the coordinates of the blocks
            return point, problem.als_step(point._replace(gram=self._blocks))
        update = problem.als_step(point)
        image = problem.model.normalise(
            update.parameters, None if self._stage.accelerated else gram
        )
        return point.without_large_gram(), update._replace(parameters=image)

    def _iterate(self) -> list[Numbers]:
        """One pass over the data."""
        problem, point, update = self.problem, self.point, self._update
        target, is_mixed = update.parameters, None
        if self._memory is not None:
            metric = update.diagonal
            target, is_mixed = extrapolate(
                self._memory, self._count, target, point.parameters, metric, self._blocks is None
            )
            target, self._count = problem.model.feasible(target), self._count + 1
        trial = problem.attempt(target, point, self._accuracy)
        is_kept = trial.chi2 <= point.chi2 + point.resolution
        if isinstance(is_kept, Tensor) or is_kept.any():
            trial, stepped = self._stepped(trial)
            self.point, self._update = (
                select(is_kept, trial, point),
                select(is_kept, stepped, update),
            )
        if self._rules.shortens:
            halved = self._update.parameters.lerp(self.point.parameters, 0.5)
            image = select(is_kept, self._update.parameters, halved)
            self._update = self._update._replace(parameters=image)
            self._start_afresh(~is_kept)
        elif is_mixed is not None:
            self._forget(is_mixed & ~is_kept)
        is_idle = problem.model.may_be_idle(*self._update[:2]) if self._revives else is_kept & False
        return [self.point.chi2, self.point.resolution, self._update.predicted, is_kept, is_idle]

    def _forget(self, mask: Numbers) -> None:
        if self._memory is not None and (isinstance(mask, Tensor) or mask.any()):
            self._memory[:, :, :-1].masked_fill_(per_member(mask, self._memory), 0)

    def _start_afresh(self, mask: Numbers) -> None:
        """So that the next extrapolation of these members is their present update."""
        if self._memory is not None and (isinstance(mask, Tensor) or mask.any()):
            self._forget(mask)
            flat, latest = self._update.parameters.flatten(1), self._memory[:, :, -1]
            fresh = latest.clone()
            fresh[:, 0], fresh[:, 1] = flat, flat - self.point.parameters.flatten(1)
            latest.copy_(select(mask, fresh, latest))

    def step(self, most: int) -> list[list[float]]:
        kept, is_idle = self._step_compiled(most) if self._loops else self._step(most)
        if is_idle.any():
            self._revive(is_idle, kept)
        return kept

    def _step_compiled(self, most: int) -> tuple[list[list[float]], Array]:
        point, update = copied(self.point), copied(self._update)
        state = {**point._asdict(), **update._asdict(), "parameters": point.parameters}
        state |= {"image": update.parameters, "memory": self._memory, "logs": self._logs}
        self.point, self._update, state["blocks"] = point, update, self._blocks
        given = self.problem.objective.cells, self.problem.khatri_rao, self._rules
        return self._loops.alternate(*given, most, state)

    def _step(self, most: int) -> tuple[list[list[float]], Array]:
        device, point = self.point.parameters.device, self.point
        if (count := min(most, steps_per_look(device))) and steps_per_look(device) > 1:
            chi2, resolution = (numbers(as_tensor(a, device=device)) for a in point[2:4])
            self.point = point._replace(chi2=chi2, resolution=resolution)
        records = read([each for _ in range(count) for each in self._iterate()])
        self.point = self.point._replace(chi2=records[-5], resolution=records[-4])
        self._accuracy = min(map(row_accuracy, records[-3].tolist(), records[-5].tolist()))
        kept: list[list[float]] = [[] for _ in self._logs]
        for log, values, own in zip(self._logs, kept, np.array(records).T.tolist(), strict=True):
            for first in range(0, len(own), 5):
                chi2, resolution, predicted, is_kept, _ = own[first : first + 5]
                values += [chi2] * bool(is_kept)
                review(log, self._rules, chi2, resolution, predicted, bool(is_kept))
        return kept, records[-1].astype(bool)

    def _revive(self, is_idle: Array, kept: list[list[float]]) -> None:
        is_idle &= (self._logs[:, REVIVALS] > 0) & np.array([bool(each) for each in kept])
        point, is_better = revive(self.problem, self.point, is_idle, self._tol)
        # A component that could not be revived seldom can a few iterations later.
        self._logs[is_idle & ~is_better, REVIVALS] //= 4
        if not is_better.any():
            return
        point, update = self._stepped(point)
        self.point, self._update = point, select(is_better, update, self._update)
        self._start_afresh(is_better)
        for k in is_better.nonzero()[0]:
            log, kept[k][-1] = self._logs[k], float(point.chi2[k])
            log[VERDICT], log[N_POINTS], log[REVIVALS] = RUNNING, 0, log[REVIVALS] - 1
            review(log, self._rules, kept[k][-1], float(point.resolution[k]), np.inf, True)

    def keep(self, members: Array) -> None:
        self.problem, self.point = self.problem.take(members), self.point.take(members)
        self._update, self._blocks, self._memory, self._logs = (
            take(each, members) for each in (self._update, self._blocks, self._memory, self._logs)
        )
