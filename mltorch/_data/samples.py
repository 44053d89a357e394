"""A caller's data and errors, and how they reach the device."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mltorch._data.likelihood import Likelihood
from mltorch._data.limit import checked_limit, rows_per_part, rows_within
from mltorch._data.tensors import as_tensor, working_dtype
from mltorch._data.validation import Observations, counting_from, validate
from mltorch._utils.devices import resolve_device
from mltorch.noise import Independent, Noise
from mltorch.noise._base import for_kernels, observed_cells
from mltorch.noise._independent import check_broadcast, resolve
from mltorch.noise._rowwise import RowwisePrecision
from mltorch_kernels.cells import Cells, Index, Pair
from mltorch_kernels.streamed import Streamed
from mltorch_kernels.team import ALONE, Team


class Samples:
    """X and its errors. With a `limit`, they are converted only a chunk of rows at a time.

    `like` has the shape and dtype of X and lies on the device of the fit. It holds no data.
    """

    def __init__(
        self, X: Any, sd: Any, noise: Noise | None, device: Any = None, limit: Any = None
    ) -> None:
        self.limit = None if limit is None else checked_limit(limit)
        self.has_errors = sd is not None or noise is not None
        self.team: Team = ALONE
        self.likelihood: Likelihood | None = None
        self._X = X if self.limit and _can_be_cut(X) else as_tensor(X, "X")
        self._sd_by_row = None
        if self.limit and noise is None and _can_be_cut(sd) and sd.ndim == self._X.ndim:
            self._sd_by_row, sd = (sd, 1.0) if len(sd) > 1 else (None, sd)
        self._errors = resolve(sd, noise)
        self.shape = torch.Size(self._X.shape)
        none = self._X if isinstance(self._X, Tensor) and not self.limit else self._values(slice(0))
        self.home = none.device
        place = self.home if device is None else resolve_device(device, self.shape.numel())
        self.like = torch.empty((), dtype=none.dtype, device=place).expand(self.shape)

    def under(self, likelihood: Likelihood | None) -> Samples:
        if likelihood is not None:
            likelihood.check_errors(self.has_errors, self.is_independent)
            self.likelihood = likelihood
        return self

    @property
    def whole_shape(self) -> torch.Size:
        """The shape of X with the rows of all processes."""
        return torch.Size((self.shape[0] + self.team.other_rows, *self.shape[1:]))

    @property
    def is_independent(self) -> bool:
        return isinstance(self._errors, Independent)

    def refuse_tied_rows(self, option: str) -> None:
        if self._errors._ties_rows(len(self.shape)):
            raise ValueError(
                f"{option} takes the rows of X apart, but {self._errors!r} can tie their errors "
                "together. Describe errors within a row by Correlated, LowRank or Kronecker, put "
                f"an independent mode first, or fit without {option}."
            )

    def whole(self) -> tuple[Tensor, Noise]:
        """All of X and its errors, with X on the device of the fit."""
        everything = slice(None)
        errors = self._errors if self._sd_by_row is None else self._errors_of(everything)
        return self._values(everything).to(self.like.device), errors

    def of_rows(self, rows: Index) -> tuple[Tensor, Noise]:
        """Some rows and their errors, on the device where the caller keeps them."""
        return self._values(rows), self._errors_of(rows)

    def rows_at_once(self) -> int:
        if self.limit is None:
            return self.shape[0]
        noise_per_row = None
        if not isinstance(self._errors, Independent):
            own = (each for each in self._errors._given if each.ndim > len(self.shape))
            noise_per_row = sum(each[0].numel() for each in own)
        row_size = self.shape[1:].numel()
        allowed = rows_within(self.limit, row_size, noise_per_row)
        if allowed >= self.shape[0]:
            return self.shape[0]
        return rows_per_part(allowed, row_size, self.like.device)

    @property
    def is_whole(self) -> bool:
        return self.team.size == 1 and self.rows_at_once() == self.shape[0]

    def observe(self) -> Observations:
        observations, modes = self._validated(), range(len(self.shape))
        return self.likelihood.attached(observations, modes) if self.likelihood else observations

    def _validated(self) -> Observations:
        if self.is_whole:
            X, errors = self.whole()
            return errors._observe(X)
        self._errors._check_use()
        if not isinstance(self._errors, Independent):  # a marginal sd can hide a bad one
            for rows, X, errors in self.chunks():
                with counting_from(rows.start):
                    errors._observe(X)
        observations = validate(self.cells())
        cells = observations.cells
        first = None
        if not isinstance(self._errors, Independent):
            rows, chunk = next(cells.parts())
            first = self._errors_of(rows)._precision(observed_cells(chunk))
        coupled = -1 if first is None else sum(2**mode for mode in first.coupled)
        if len(set(self.team.table([coupled])[0])) > 1:
            raise ValueError(
                "The processes' errors are not all correlated along the same modes. Give each the "
                "same kind of noise."
            )
        if first is None:
            return observations
        return observations._replace(precision=RowwisePrecision(self._errors, cells, first))

    def cells(self) -> Cells:
        """The data in the kernels' form, not yet validated."""
        device, step = self.like.device, self.rows_at_once()
        dtype, shape = working_dtype(device), self.like.to("meta")
        streamed = Streamed(shape, shape, dtype, read=self._read, target=device, part_rows=step)
        cells = streamed if step < self.shape[0] else Cells(*streamed.fetch(slice(None)), dtype)
        return replace(cells, team=self.team)

    def chunks(self) -> Iterator[tuple[slice, Tensor, Noise]]:
        """``(rows, X, errors)``, with X on the device."""
        for rows, chunk in self.cells().parts():
            errors = self._errors_of(rows)
            # Independent sd have come along already.
            yield (
                rows,
                chunk.values,
                Independent(chunk.sd) if type(errors) is Independent else errors,
            )

    def _read(self, rows: Index) -> Pair:
        X, errors = self.of_rows(rows if isinstance(rows, slice) else rows.cpu())
        return for_kernels(X, errors._sd(X.shape), working_dtype(self.like.device))

    def _values(self, rows: Index) -> Tensor:
        return as_tensor(_cut(self._X, rows), "X")

    def _errors_of(self, rows: Index) -> Noise:
        if self._sd_by_row is None:
            return self._errors._of_rows(rows, self.shape)
        check_broadcast(self._sd_by_row.shape, self.shape)
        return Independent(as_tensor(_cut(self._sd_by_row, rows), "sd", masked_as=math.inf))


def _can_be_cut(data: Any) -> bool:
    is_plain = type(data) is Tensor and data.layout == torch.strided and not data.requires_grad
    return (is_plain or isinstance(data, np.ndarray)) and data.ndim > 0


def _cut(data: Any, rows: Index) -> Any:
    if isinstance(rows, slice):
        return data if rows == slice(None) else data[rows]
    return data[rows.to(data.device) if isinstance(data, Tensor) else rows.numpy()]
