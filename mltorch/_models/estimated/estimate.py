"""An sd on its way to the fixed point at which it agrees with the residuals of its own fit."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mltorch._data.validation import Observations
from mltorch._models.estimated.residuals import Fitted, signal_sums, slice_sums, spreads
from mltorch._models.estimated.variances import Groups, signal_step, slice_step
from mltorch._models.method import Solved, TooFewCells
from mltorch._models.short import name_slices
from mltorch._objective.choice import solving
from mltorch._utils.warnings import UnderdeterminedWarning, warn
from mltorch.noise._unknown import Estimated, SdTerms
from mltorch_kernels.acceleration import extrapolate
from mltorch_kernels.cells import Cells, Index, Pair, Stacked
from mltorch_kernels.host import Array
from mltorch_kernels.losses import HUBER, STUDENT

_DEPTH, _MIXED_BELOW = 5, 0.3  # Anderson mixing, and the change of a log sd at which it begins
_PATIENCE = 5  # rounds in which the change should halve
# Of the spread. From the whole of it, a component more often took a spike in simulations.
_ROBUST_START = 0.25
_EXACT = 1e4  # chi², in units of its own rounding error
_UNDAMPED, _LEAST_STEP = 4, 0.05  # rounds under "signal", and the share of a step after them
_SWING = 0.8  # a step that undoes this share of the last is shortened


def term_shapes(kind: str, shape: torch.Size) -> list[tuple[int, ...]]:
    """Of the rows' factors, the columns' factors and the proportion."""
    ones = (1,) * len(shape)
    return [
        (shape[0], *ones[1:]) if kind in ("rows", "both") else ones,
        (1, *shape[1:]) if kind in ("columns", "both") else ones,
        ones if kind == "signal" else (0,),
    ]


def reweighted(cells: Cells, terms: SdTerms, fitted: Fitted | None) -> Cells:
    """With the estimated sd in place of the stated one. Without a fit, the data are the signal."""
    lead = int(isinstance(cells, Stacked))

    def change(rows: Index, values: Tensor, stated: Tensor) -> Pair:
        own, signal = terms._replace(stated=stated), None
        if terms.rows.shape[lead] > 1:
            own = own._replace(rows=terms.rows[(slice(None),) * lead + (rows,)])
        if terms.proportion.numel() and fitted is None:
            signal = values.to(cells.dtype, copy=True).nan_to_num_(0, 0, 0)
        elif terms.proportion.numel() and fitted is not None:
            signal = fitted.values(rows).mul_(cells.value_unit).view(values.shape)
        return values, own.sd(signal).expand(values.shape)

    return cells.mapped(change)


def in_unit(cells: Cells, sd_unit: float) -> Cells:
    loss = cells.loss and cells.loss._replace(ratio=cells.value_unit / sd_unit)
    return replace(cells, sd_unit=sd_unit, loss=loss)


class Estimate:
    """Each member's log variances lie in a row: the rows', the columns', the proportional one."""

    def __init__(self, noise: Estimated, given: Observations, batch: torch.Size, init: Any) -> None:
        cells = self._stated = given.cells
        self._kind, self._batch, self.value_unit = noise.kind, batch, cells.value_unit
        self._shapes = term_shapes(noise.kind, cells.values.shape)
        self._sizes = m, n, k = list(map(math.prod, self._shapes))
        self._rows, self._columns, self._signal = slice(m), slice(m, m + n), slice(m, m + n + k)
        counts = given.row_counts, given.column_counts.flatten(len(batch))
        self._counts = counts[0].to(cells.dtype), counts[1].to(cells.dtype)
        n_modes, stated = cells.values.ndim, () if noise.sd is None else noise.sd.shape
        in_rows, *in_columns = ((1,) * n_modes + tuple(stated))[-n_modes:]
        self._is_separable = cells.complete and min(in_rows, max(in_columns)) == 1
        self._logs, self._spreads = np.zeros((2, cells.n_sources, m + n + k))
        self._memory = torch.from_numpy(np.zeros((cells.n_sources, 2, _DEPTH + 1, m + n + k)))
        self._weighted_by: Fitted | None = None
        self._move: Tensor | None = None
        self._last_move: Array | None = None
        self.is_exact, self._step = np.zeros(cells.n_sources, bool), np.ones(cells.n_sources)
        self._n_mixed, self._changes = 0, [np.full(cells.n_sources, math.inf)]
        self.is_resumed = False
        self._begin()
        self._logs[:, self._columns] += 2 * math.log(_ROBUST_START if cells.loss else 1)
        earlier = None if batch else getattr(init, "_sd_terms", None)
        if earlier and SdTerms(*earlier).serves(noise, cells.values.shape[1:]):
            self._resume(SdTerms(*earlier))

    def _begin(self) -> None:
        """Start from the spread of the values, so that no noisy slice can take a component."""
        if self._kind == "signal":
            rows = spreads(self._stated, -1, self._counts[0])
            spread = self._on_host(
                rows.where(rows > 0, math.nan).nanmedian(-1).values.nan_to_num(0)
            )
            self._spreads[:] = self._logs[:, self._columns] = np.log(np.where(spread, spread, 1))
            return
        sides = [(self._columns, -2)] * (self._kind != "rows")
        for side, axis in sides + [(self._rows, -1)] * (self._kind != "columns"):
            cells = self.cells() if self._logs.any() else self._stated
            logs = np.log(self._on_host(spreads(cells, axis, self._counts[axis == -2])))
            varies = np.isfinite(logs)
            usual = np.where(varies, logs, 0).sum(1) / np.maximum(varies.sum(1), 1)
            self._spreads[:, side], self._logs[:, side] = (
                logs,
                np.where(varies, logs, usual[:, None]),
            )

    def _resume(self, earlier: SdTerms) -> None:
        """From the sd of a fit that is given as the start. It may have been of other samples."""
        rows, *others = (2 * np.log(self._on_host(each)[0]) for each in earlier[:3])
        if len(rows) != self._sizes[0]:
            rows = np.full(self._sizes[0], np.median(rows))
        if np.isfinite(logs := np.concatenate((rows, *others))).all():
            self._logs[0], self.is_resumed = logs, True

    def _on_host(self, tensor: Tensor) -> Array:
        n_members = len(self._logs)
        return (
            tensor.detach().cpu().double().numpy().reshape(n_members, tensor.numel() // n_members)
        )

    def _on_device(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._stated.device, self._stated.dtype)

    def terms(self) -> SdTerms:
        parts = self._on_device(np.exp(self._logs / 2)).split([*self._sizes, 0], 1)
        pairs = zip(parts, [*self._shapes, (0,)], strict=True)
        return SdTerms(*(each.reshape(*self._batch, *shape) for each, shape in pairs))

    def cells(self, is_early: bool = False) -> Cells:
        """Under the sd as it now stands.

        Early on, Student's loss stands in for Huber's. Under too large an sd, Huber's gives way to
        outliers, and the residuals that it then leaves keep the sd large.
        """
        typical = math.exp(
            (self._logs[:, self._rows].mean() + self._logs[:, self._columns].mean()) / 2
        )
        cells = reweighted(self._stated, self.terms(), self._weighted_by)
        if is_early and cells.loss is not None and cells.loss.kind == HUBER:
            cells = replace(cells, loss=cells.loss._replace(kind=STUDENT, size=4.0))
        return in_unit(cells, cells.sd_unit * typical)

    def assess(self, weighted: Observations, fitted: Fitted, solved: Solved) -> Array:
        """Work out the next sd. Returns each member's largest change of a log sd."""
        self._dof = self._on_host(torch.as_tensor(solved.error_dof, device="cpu"))
        if (self._dof <= 0).any():
            raise TooFewCells(
                "The model has as many parameters as X has observed cells, so no residuals are "
                "left to estimate the errors from. Lower the rank."
            )
        with solving(weighted.cells):
            changes = self.assess_roughly(weighted.cells, fitted)
        # Residuals that are only rounding errors have no pattern, and get one sd of their size.
        point, cells = solved.solution.point, self._stated
        is_new = (point.chi2 <= _EXACT * point.resolution) & ~self.is_exact
        rounding = 2 * math.log(_EXACT * torch.finfo(cells.dtype).eps)
        self._next[is_new, self._rows], self._next[is_new, self._signal] = 0, rounding
        self._next[is_new, self._columns] += 2 * math.log(cells.value_unit / cells.sd_unit)
        changes[self.is_exact], changes[is_new] = 0, math.inf
        self.is_exact |= is_new
        return changes

    def assess_roughly(self, cells: Cells, fitted: Fitted) -> Array:
        """`assess`, of values that are not quite the fit's."""
        logs, drift = self._logs, np.zeros(len(self._logs))
        expected = None
        if cells.loss is not None:
            expected = (self._on_device(self._dof[:, 0]) / self._counts[0].sum(-1)).view(
                *self._batch, 1, 1
            )
        self._next, self._is_floored = logs.copy(), np.zeros(logs.shape, bool)
        if self._kind == "signal":
            proportion, side = self.terms().proportion.view(self._batch), self._signal
            sums, squared, moved = signal_sums(
                cells, fitted, self._weighted_by, proportion, expected
            )
            arrays, drift = list(map(self._on_host, sums)), np.log1p(self._on_host(moved)[:, 0])
            given = Groups.of(arrays, self._dof), arrays[1], self._on_host(squared)
            found = signal_step(logs[:, side], *given, self._spreads[:, :1])
            self._next[:, side], self._is_floored[:, side] = found
        else:
            by_rows = self._kind != "columns"
            rows, columns = slice_sums(
                cells, fitted, self._counts, by_rows, self._is_separable, expected
            )
            sides = [(self._columns, columns)] * (self._kind != "rows")
            for k, (side, own) in enumerate(sides + ([(self._rows, rows)] if rows else [])):
                groups = Groups.of(list(map(self._on_host, own)), self._dof)
                found = slice_step(logs[:, side], groups, self._spreads[:, side], k == 0)
                self._next[:, side], self._is_floored[:, side] = found
        self._changes.append(np.maximum(abs(self._next - logs).max(1), drift) / 2)
        return self._changes[-1]

    def advance(self, fitted: Fitted, is_moving: Array) -> None:
        """To the sd last worked out, or beyond. Members that have settled keep theirs."""
        is_signal = self._kind == "signal"
        image = self._damped(fitted, is_moving) if is_signal else self._shortened()
        if not is_signal and self._changes[-1].max() < _MIXED_BELOW:
            pair = torch.from_numpy(image), torch.from_numpy(self._logs)
            with solving(self._stated):
                mixed = extrapolate(self._memory, self._n_mixed, *pair, None, False)[0].numpy()
            image, self._n_mixed = image + np.clip(mixed - image, -1, 1), self._n_mixed + 1
        else:
            self._n_mixed = 0
        self._logs = np.where(is_moving[:, None], image, self._logs)

    def has_stalled(self) -> bool:
        """Whether the last rounds have gained little. If so, mixing begins afresh."""
        recent = [each.max() for each in self._changes[-_PATIENCE:]]
        if has_stalled := not recent[-1] < recent[0] / 2:
            self._n_mixed = 0
        return has_stalled

    def _shortened(self) -> Array:
        """Constraints lower the leverages, and steps that do not know it swing to and fro."""
        move, last = self._next - self._logs, self._last_move
        self._last_move = move
        if last is not None:
            is_back = (move * last).sum(1) < -_SWING * (last * last).sum(1)
            self._step = np.maximum(self._step * np.where(is_back, 0.5, 1), _LEAST_STEP)
            self._step[self.is_exact] = 1
        image: Array = self._logs + self._step[:, None] * move
        return image

    def _damped(self, fitted: Fitted, is_moving: Array) -> Array:
        """Where fitted values lie near zero, full steps can swing to and fro for ever."""
        if (before := self._weighted_by) is None:
            self._weighted_by = fitted.turned_to(fitted)
            return self._next
        fitted, last = fitted.turned_to(before), self._move
        self._move = (fitted.scores - before.scores) / before.scores.norm(dim=-1, keepdim=True)
        if last is not None and len(self._changes) > _UNDAMPED:
            is_back = self._on_host((self._move * last).nansum((-2, -1)))[:, 0] < 0
            is_back &= self._changes[-1] > 0.5 * self._changes[-2]
            self._step = np.clip(self._step * np.where(is_back, 0.5, 1.2), _LEAST_STEP, 1)
            self._step[self.is_exact] = 1
        share = self._on_device(self._step * is_moving).view(*self._batch, 1, 1)
        self._weighted_by = fitted._replace(
            scores=before.scores.lerp(fitted.scores, share),
            vectors=before.vectors.lerp(fitted.vectors, share),
        )
        image: Array = self._logs + self._step[:, None] * (self._next - self._logs)
        return image

    def warn_of_exact_fits(self) -> None:
        if self._batch:  # an exact member is fitted again on its own
            where = "some members of the batch" * bool(self._is_floored[~self.is_exact].any())
        elif self.is_exact[0]:
            where = "X"
        elif self._kind == "signal":
            where = "the cells without signal" * bool(self._is_floored.any())
        else:
            marks = torch.from_numpy(self._is_floored[0])
            where = name_slices("column", marks[self._columns])
            where = where or name_slices("row", marks[self._rows])
        if where:
            warn(
                f"The model leaves next to no residuals in {where}, so the estimated sd there is "
                "only a floor. Leave out values that are copies of others or were computed from "
                "them, or lower the rank.",
                UnderdeterminedWarning,
            )
