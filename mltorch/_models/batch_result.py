"""A stack of fitted models."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.labels import Axis
from mltorch._data.likelihood import Likelihood
from mltorch._data.roles import new_samples_of_each_member
from mltorch._data.tensors import narrow, with_graph
from mltorch._inference.projection import Projection
from mltorch._models.result import NO_MINIMA, EstimatesSd, Fit, ListsMinima, map_tensors, upper_tail
from mltorch._models.robust import ReportsLoss
from mltorch._utils.autocast import in_float32
from mltorch._utils.warnings import holding_warnings, warn
from mltorch.noise import Noise
from mltorch.noise._independent import check_broadcast, optional
from mltorch.noise._rebuild import rebuilt


@dataclass(frozen=True, eq=False, repr=False)
class Batch(ListsMinima, ReportsLoss, EstimatesSd):
    """The attributes of one kind of fit, each a tensor with the batch's axes in front."""

    _member: ClassVar[Any]  # the kind
    chi2: Tensor
    dof: Tensor | None
    converged: Tensor
    n_iter: Tensor
    history: Tensor
    start_chi2: Tensor
    n_agreed: Tensor
    other_minima: Tensor = dataclasses.field(default=NO_MINIMA, kw_only=True)

    @classmethod
    def _of(
        cls,
        fields: dict[str, Any],
        leading: torch.Size,
        has_errors: bool,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """From fields with one axis in front."""

        def finished(each: Tensor) -> Tensor:
            each = narrow(each, dtype) if dtype and each.is_floating_point() else each
            return each.unflatten(0, leading)

        fields = (
            fields | {"_has_errors": has_errors} | ({"_residual_sd": None} if has_errors else {})
        )
        names = {each.name for each in dataclasses.fields(cls)}
        return cls(**map_tensors({name: fields[name] for name in names & set(fields)}, finished))

    @property
    def p_value(self) -> Tensor | None:
        has_law = not (self._loss or self._sd_terms)
        return upper_tail(self.chi2, self.dof) if has_law and self.dof is not None else None

    def _shape(self) -> tuple[int, ...]:
        """Of one member's data."""
        raise NotImplementedError

    def _rank(self) -> str:
        raise NotImplementedError

    def _as_member(self, fields: dict[str, Any]) -> Any:
        return self._member(**fields)

    @in_float32
    @by_label(X=new_samples_of_each_member)
    def project(
        self, X: Any, *, sd: Any = None, noise: Noise | None = None, limits: Any = None
    ) -> Projection:
        """Each member's `project` of its own samples, (*batch, k, ...), in turn."""
        X, leading = with_graph(X, "X"), self.chi2.shape
        if X.shape[: len(leading)] != leading or X.ndim != len(leading) + len(self._shape()):
            raise ValueError(
                f"X has shape {tuple(X.shape)}, but needs an array of samples for each of the "
                f"batch's {tuple(leading)} members. For the same samples on all, expand X."
            )
        given, censoring = optional(sd, noise), Likelihood.of(None, limits, X)

        def errors_at(at: tuple[int, ...]) -> Noise | None:
            if given is None or not (given._is_cellwise and given._given):
                return given
            check_broadcast(given._given[0].shape, X.shape)
            return rebuilt(given._recipe(), [given._given[0].expand(X.shape)[at]])

        with holding_warnings() as held:
            parts = [
                fit.project(
                    X[at], noise=errors_at(at), limits=censoring and censoring.indexed(at).limits
                )
                for at, fit in zip(product(*map(range, leading)), self._members(), strict=True)
            ]
        for message, category in dict.fromkeys(held):
            warn(f"In some of the batch: {message}", category)
        stacked: dict[str, Any] = {
            name: torch.stack([getattr(part, name) for part in parts]).unflatten(0, leading)
            for name, value in vars(parts[0]).items()
            if isinstance(value, Tensor)
        }
        return dataclasses.replace(parts[0], **stacked, _shape=X.shape)

    def __len__(self) -> int:
        return len(self.chi2)

    def __getitem__(self, index: Any) -> Any:
        """The index is into the batch's axes alone."""
        places = torch.arange(self.chi2.numel(), device=self.chi2.device).view(self.chi2.shape)
        places = places[index]
        fields = map_tensors(vars(self), lambda each: each.flatten(0, self.chi2.ndim - 1)[places])
        if self._labels is not None:  # an index can mix the batch's axes, so theirs are dropped
            fields["_labels"] = {
                "X": (*map(Axis, places.shape), *self._labels["X"][self.chi2.ndim :])
            }
        if places.ndim:
            return type(self)(**fields)
        scalars = (name for name in ("dof", "converged", "n_agreed") if fields[name] is not None)
        fields |= {name: fields[name].item() for name in scalars}
        fields["history"] = fields["history"][: int(fields.pop("n_iter"))]
        fields["other_minima"] = fields["other_minima"][~fields["other_minima"].isnan()]
        if not fields["chi2"].isnan():
            fields["start_chi2"] = fields["start_chi2"][~fields["start_chi2"].isnan()]
        return self._as_member(fields)

    def _members(self) -> Iterator[Any]:
        return (self[at] for at in product(*map(range, self.chi2.shape)))

    def __repr__(self) -> str:
        shape = (*self.chi2.shape, *self._shape())
        converged = f"{int(self.converged.sum())} of {self.converged.numel()}"
        return f"{type(self).__name__}(shape={shape}, {self._rank()}, converged={converged})"


def fields_of(fit: Fit) -> dict[str, Any]:
    """As those of a batch of one."""
    fields = vars(fit) | {"n_iter": fit.n_iter}
    numbers = {
        name: torch.tensor(each, dtype=torch.float64, device="cpu")
        for name, each in fields.items()
        if isinstance(each, int | float)
    }
    return map_tensors(fields | numbers, lambda each: each[None])
