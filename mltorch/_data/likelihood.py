"""The ``loss=`` and ``limits=`` of a call: checking them, and attaching them to the cells."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from mltorch._data.tensors import as_tensor
from mltorch._data.validation import Observations, refuse, validate
from mltorch._utils.warnings import UnderdeterminedWarning, warn
from mltorch.losses import Huber, Poisson, StudentT, _Gaussian, _resolve
from mltorch_kernels.cells import Block, Cells, Index, Pair, distinct
from mltorch_kernels.streamed import Streamed

# A fitted count below this share of the mean one gets no more weight in a step; measured.
_FLOOR = 0.3
_BARRIER = 1e4  # deviance for each count; a mean of 1e-10 times the count has under 50
_GLIMPSE = 40  # slices
LIMITS_NEED_SD = "A censored likelihood needs the size of the errors. Give sd with limits."
_NEGATIVE = (
    "X is negative in {cells}, first at {position}, but counts cannot be. If a background was "
    "subtracted, add it back. If it is read noise, give its sd as losses.Poisson(read_sd=...)."
)


class Likelihood(NamedTuple):
    """Any but the plain Gaussian one."""

    loss: _Gaussian
    limits: Pair | None  # views in the shape of X, wherever the caller keeps them

    @staticmethod
    def of(loss: Any, limits: Any, X: Tensor) -> Likelihood | None:
        """Of `X`, only the shape and dtype are used."""
        loss, limits = _resolve(loss), _checked_limits(limits, X)
        if limits is not None and isinstance(loss, Poisson):
            raise ValueError(
                "limits do not go with the Poisson loss. Mark saturated cells as missing with NaN, "
                "or give sd and use another loss."
            )
        return None if limits is None and type(loss) is _Gaussian else Likelihood(loss, limits)

    def __str__(self) -> str:
        name = "Gaussian" if type(self.loss) is _Gaussian else repr(self.loss)
        return name + " with limits" * (self.limits is not None)

    @property
    def is_robust(self) -> bool:
        return isinstance(self.loss, Huber | StudentT)

    def check_errors(self, has_errors: bool, is_independent: bool) -> None:
        if isinstance(self.loss, Poisson) and has_errors:
            raise ValueError(
                "The Poisson loss takes the errors from the counts, so give no sd or noise. Give "
                "any gain and read_sd to losses.Poisson, and mark missing cells with NaN."
            )
        if not is_independent:
            raise ValueError(
                f"The loss, {self}, is of each cell on its own, and cannot go with correlated "
                "errors. Give each cell's sd in place of noise, or leave out loss and limits."
            )

    def check_model(self, is_nonnegative: bool, title: str) -> None:
        if isinstance(self.loss, Poisson) and is_nonnegative != (self.loss.link == "identity"):
            can = "cannot" if is_nonnegative else "can"
            raise ValueError(
                f'The Poisson loss has link="{self.loss.link}", but this {title} {can} be '
                "negative. The identity link needs a non-negative model: mcr, or parafac or tucker "
                'with constraints="nonnegative". The log link, losses.Poisson(link="log"), serves '
                "the others."
            )

    def refuse_gradients(self) -> NoReturn:
        raise ValueError(
            f"Gradients are not computed under the loss {self}. Detach X and sd, or use "
            "torch.no_grad(). For a differentiable stand-in for a robust fit, fit again with the "
            "Gaussian loss and sd / fit.cell_weights(X, sd=sd).sqrt()."
        )

    def indexed(self, index: Any, shape: Sequence[int] | None = None) -> Likelihood:
        """For ``X[index]``, or for ``X.reshape(shape)[index]``."""
        if self.limits is None:
            return self
        lower, upper = ((a if shape is None else a.reshape(shape))[index] for a in self.limits)
        return self._replace(limits=(lower, upper))

    def censored(self, X: Tensor) -> Tensor:
        if self.limits is None:
            return torch.zeros_like(X, dtype=torch.bool)
        lower, upper = (distinct(each).to(X.device) for each in self.limits)
        return (lower >= X) | (upper <= X)

    def as_measured(self, X: Tensor, fitted: Tensor) -> Tensor:
        """A censored cell is NaN if `fitted` lies past its limit too, and else is at the limit."""
        if self.limits is None:
            return X
        lower, upper = (distinct(each).to(X) for each in self.limits)
        X = X.clamp(lower, upper)
        return X.masked_fill(self.censored(X) & (fitted.clamp(lower, upper) == X), math.nan)

    def attached(self, given: Observations, modes: Sequence[int] = ()) -> Observations:
        """A slice of one of the `modes` in which every cell is censored counts as missing."""
        cells, loss = given.cells, self.loss._for_kernels()
        if isinstance(self.loss, Poisson):
            if not self.loss.read_sd:
                refuse(cells, lambda values, _: values < 0, _NEGATIVE)
            total = torch.stack([x.clamp(min=0).sum() for _, _, x in cells.blocks()]).sum()
            mean = float(cells.team.sum(total)) * cells.value_unit / max(given.n_observed, 1)
            loss = loss._replace(floor=_FLOOR * mean / self.loss.gain or 1.0)
            if self.loss.link == "log":
                cells = replace(cells, value_unit=1.0)
            else:
                most = _BARRIER * (1 + given.n_observed * mean / self.loss.gain)
                loss = loss._replace(barrier=most / cells.value_unit / cells.value_unit)
        if self.limits is not None:
            cells = replace(cells, limits=_laid_out_like(cells, self.limits))
            if modes and (masked := _without_unmeasured(cells, modes)) is not None:
                cells = (given := validate(masked)).cells
        loss = loss._replace(value_unit=cells.value_unit, ratio=cells.value_unit / cells.sd_unit)
        return given._replace(cells=replace(cells, loss=loss))


def as_arguments(likelihood: Likelihood | None) -> dict[str, Any]:
    """For a fit."""
    return {} if likelihood is None else likelihood._asdict()


def refuse_counts(loss: Any, what: str, remedy: str) -> None:
    if isinstance(_resolve(loss), Poisson):
        raise ValueError(f"{what} does not go with the Poisson loss. {remedy}")


def _checked_limits(limits: Any, X: Tensor) -> Pair | None:
    if limits is None:
        return None
    if not (isinstance(limits, tuple | list) and len(limits) == 2):
        raise TypeError(
            "limits must be a pair, (lower, upper). For detection limits alone, pass (lower, None)."
        )
    if limits[0] is None and limits[1] is None:
        return None
    sides = []
    for given, name, none in zip(limits, ("lower", "upper"), (-math.inf, math.inf), strict=True):
        # In the dtype of X, so that a value that was set to its limit equals it.
        side = as_tensor(none if given is None else given, f"the {name} limit").detach().to(X.dtype)
        side = side.nan_to_num(none, math.inf, -math.inf) if side.isnan().any() else side
        pairs = zip(reversed(side.shape), reversed(X.shape), strict=False)
        if side.ndim > X.ndim or any(size not in (1, needed) for size, needed in pairs):
            raise ValueError(
                f"The {name} limit has shape {tuple(side.shape)}, which does not broadcast to X's "
                f"{tuple(X.shape)}. Give one for each cell or each column, one number, or None."
            )
        sides.append(side)
    if not (sides[0] < sides[1].to(sides[0].device)).all():
        raise ValueError(
            "A lower limit is not below its upper limit. The order is limits=(lower, upper), with "
            "None, or an infinite or NaN entry, where there is none."
        )
    return sides[0].expand(X.shape), sides[1].expand(X.shape)


def _laid_out_like(cells: Cells, limits: Pair) -> Cells:
    def read(rows: Index) -> Pair:
        lower, upper = (a[rows if isinstance(rows, slice) else rows.to(a.device)] for a in limits)
        dtype = lower.dtype if lower.dtype == torch.float32 else cells.dtype
        lower, upper = (distinct(a).to(cells.device, dtype).expand(a.shape) for a in (lower, upper))
        return lower, upper

    if isinstance(cells, Streamed):
        return replace(cells, read=read, changes=())
    return Cells(*read(slice(None)), cells.dtype)


def blocks_of(cells: Cells, n_members: int = 1) -> Iterator[tuple[slice, Block]]:
    """All of this process's rows in turn."""
    for rows, part in cells.parts():
        for own in part.spans(4, n_members):
            yield slice(rows.start + own.start, rows.start + own.stop), part.block(own)


def _is_plainly_measured(cells: Cells) -> bool:
    """Whether a few of the rows and a few of the columns show that no slice is wholly censored."""
    if not cells.is_whole or cells.limits is None:
        return False
    parts = cells.values, cells.sd, cells.limits.values, cells.limits.sd
    for axis in 0, 1:
        step = (slice(None),) * axis + (slice(None, None, -(-parts[0].shape[axis] // _GLIMPSE)),)
        values, sd, lower, upper = (each[step] for each in parts)
        is_measured = (values > lower) & (values < upper) & (sd < math.inf)
        if not (is_measured.flatten(1).any(1) if axis else is_measured.any(0)).all():
            return False
    return True


def _without_unmeasured(cells: Cells, modes: Sequence[int]) -> Cells | None:
    """A slice with only censored cells has no finite optimum. None if there is no such slice."""
    shape = cells.values.shape
    if _is_plainly_measured(cells):
        return None
    by_row, by_column = (torch.zeros(2, size, device=cells.device) for size in cells.shape)
    for rows, (w, _, side, _) in blocks_of(cells):
        assert side is not None
        kinds = torch.stack((side != 0, (w > 0) & (side == 0)))
        by_row[:, rows], by_column = kinds.any(2), by_column + kinds.any(1)
    by_column, masks = cells.team.sum(by_column).view(2, *shape[1:]), {}
    for mode in modes:
        counts = by_column.movedim(mode, 1)[..., None].flatten(2).sum(2) if mode else by_row
        is_lost = (counts[0] > 0) & (counts[1] == 0)
        if cells.team.count(is_lost.any()):
            masks[mode] = is_lost.view(-1, *[1] * (len(shape) - 1 - mode))
    if not masks:
        return None
    warn(
        "Some samples or variables lie past their limits in every cell, which bounds their values "
        "but does not determine them. They count as not observed.",
        UnderdeterminedWarning,
    )

    def masked(rows: Index, values: Tensor, sd: Tensor) -> Pair:
        for mode, mask in masks.items():
            sd = distinct(sd).where(~(mask if mode else mask[rows]), math.inf).expand(sd.shape)
        return values, sd

    return cells.mapped(masked)
