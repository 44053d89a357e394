"""Calling the least-squares function of a MILES fit, and checking what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._data.tensors import as_tensor
from mltorch._models.miles.balance import checked_modes
from mltorch._models.miles.inner import InnerFit, unscaled_start
from mltorch._solvers.majorisation import Trial
from mltorch._utils.warnings import ConvergenceWarning, Held, holding_warnings, warn

_SLACK = 0.01  # of the misfit: how far the last call may be from the fit that it should reproduce


class Call(NamedTuple):
    """What is kept of one inner fit."""

    state: Any
    n_parameters: int | None
    converged: bool
    warnings: list[Held]
    number: int
    target: Tensor | None = None  # only if the call may have to be repeated


# The fitted values, a function that gives them again, the call, and its rounding unit.
Answer = tuple[Tensor, Callable[[], Tensor], Call, float]


class Caller:
    """The solver's targets are divided by `unit`. The function sees them as it would see X."""

    def __init__(self, function: Any, warm_start: bool, X: Tensor, unit: float) -> None:
        if not callable(function):
            raise TypeError(
                "least_squares must be a function from a target to its fitted values, but is of "
                f"type {type(function).__name__}. Ready-made ones are in mltorch.least_squares."
            )
        self._function, self._warm_start, self._like, self._unit = function, warm_start, X, unit
        self._n_calls, self._is_ready_made = 0, isinstance(function, InnerFit)
        self._track = function.track if self._is_ready_made else None
        self.is_warm = warm_start and not self._is_ready_made  # those always finish their fit

    def scalable_modes(self, scalable: Any) -> list[int]:
        modes = checked_modes(scalable, self._like.ndim)
        if self._is_ready_made:
            return [mode for mode in range(self._like.ndim) if self._function.is_scalable(mode)]
        if modes and self.is_warm:
            raise ValueError(
                "scalable cannot go with warm_start, because the state would be that of rescaled "
                "data. Drop one, or divide X and sd by the same scales yourself."
            )
        return modes

    def finish(self, best: Trial, fitted: Tensor, misfit: float, scales: dict[int, Tensor]) -> Call:
        """Leave the function and the state at the final model, which is `misfit` from the data."""
        call: Call = best.state
        for held in call.warnings:
            warn(*held)
        if not (scales or self._track):
            if call.target is not None and call.number != self._n_calls:
                self(call.target, None)
            return call
        again, _, last, eps = self._refit(fitted, unscaled_start(call.state, scales))
        is_kept = again.dist(fitted) <= _SLACK * misfit + eps**0.5 * fitted.norm()
        if not is_kept:
            warn(
                "MILES did not converge: least_squares cannot reproduce the fitted values once the "
                f"scaling is undone, so its model is not scalable in modes {list(scales)}. Drop "
                "scalable, or name fewer modes.",
                ConvergenceWarning,
            )
        return last._replace(converged=call.converged and bool(is_kept))

    def __call__(self, target: Tensor, last: Call | None) -> Answer:
        state = None if last is None else last.state
        if self._track is None:
            return self._refit(target, state)
        with holding_warnings() as held:
            result = self._track(target, state)
        call = Call(result.state, None, result.converged, held, self._n_calls)
        return result.values(), result.values, call, torch.finfo(target.dtype).eps

    def _refit(self, target: Tensor, state: Any) -> Answer:
        self._n_calls += 1
        if not self._is_ready_made:
            return self._call_users(target, state)
        with holding_warnings() as held:  # only those of the last fit are worth a word
            result = self._function.refit(target * self._unit, state)
        values = self._checked(result.values())
        call = Call(result.state, result.n_parameters, result.converged, held, self._n_calls)
        eps = torch.finfo(values.dtype).eps
        return values.div_(self._unit), lambda: result.values().div_(self._unit), call, eps

    def _call_users(self, target: Tensor, state: Any) -> Answer:
        given = (target * self._unit).to(self._like.dtype)
        if not self._warm_start:
            call = Call(None, None, True, [], self._n_calls, target.clone())
            values = self._function(given)
        elif isinstance(result := self._function(given, state), tuple) and len(result) == 2:
            values, call = result[0], Call(result[1], None, True, [], self._n_calls)
        else:
            raise TypeError(
                "With warm_start=True, least_squares(target, state) must return the pair "
                f"(fitted, state), not a {type(result).__name__}."
            )
        values = self._checked(values)
        eps = max(torch.finfo(each.dtype).eps for each in (values, self._like))
        fitted = (values.to(target) / self._unit).contiguous()
        return fitted, lambda: fitted, call, eps

    def _checked(self, values: Any) -> Tensor:
        values = values.detach() if isinstance(values, Tensor) else values
        values = as_tensor(values, "What least_squares returns")
        if values.shape != self._like.shape:
            raise ValueError(
                f"least_squares returned shape {tuple(values.shape)}. It must return the fitted "
                f"values in the shape of its target, {tuple(self._like.shape)}."
            )
        if not values.sum().isfinite() and (count := int((~values.isfinite()).sum())):
            raise ValueError(
                f"least_squares returned NaN or infinity in {count} cells on call {self._n_calls}. "
                "Its target is always finite, so look for a division by zero in the function."
            )
        return values
