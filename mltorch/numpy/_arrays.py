"""Presenting torch functions and results to NumPy users."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from mltorch._data.labels import Labelled, Labels, axes_of, refuse_unheeded_limits
from mltorch._data.limit import explaining_shortage
from mltorch._data.tensors import as_tensor
from mltorch._models.miles.inner import InnerFit
from mltorch._models.result import Result
from mltorch._utils.devices import resolve_device


class ArrayResult:
    """A result whose tensors are read as arrays."""

    def __init__(self, result: Result, device: torch.device) -> None:
        self._result, self._device = result, device

    @property
    def _labels(self) -> Labels | None:
        return self._result._labels

    def _with_labels(self, labels: Labels | None) -> ArrayResult:
        return ArrayResult(self._result._with_labels(labels), self._device)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._result, name)
        if not callable(value):
            return _to_arrays(value, self._device)

        @functools.wraps(value)
        def method(*args: Any, **kwargs: Any) -> Any:
            return _call(value, inspect.signature(value), args, kwargs, self._device)

        return method

    def __getitem__(self, index: Any) -> Any:
        result: Any = self._result
        return _to_arrays(result[index], self._device)

    def __dir__(self) -> list[str]:
        return [name for name in dir(self._result) if not name.startswith("_")]

    def __repr__(self) -> str:
        return repr(self._result)


def for_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as `mltorch.numpy` offers it."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def adapted(*args: Any, device: str | torch.device = "auto", **kwargs: Any) -> Any:
        return _call(function, signature, args, kwargs, device)

    device = inspect.Parameter("device", inspect.Parameter.KEYWORD_ONLY, default="auto")
    parameters = (signature.parameters | {"device": device}).values()
    ordered = sorted(parameters, key=lambda each: each.kind)
    vars(adapted)["__signature__"] = inspect.Signature(ordered)
    adapted.__module__ = "mltorch.numpy"  # where pickle will look for it
    return adapted


def _call(
    function: Callable[..., Any],
    signature: inspect.Signature,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    where: str | torch.device,
) -> Any:
    """Results follow the device of X, so that is the one argument to move."""
    args, kwargs = tuple(map(_unwrap, args)), {key: _unwrap(each) for key, each in kwargs.items()}
    if "device" in signature.parameters:
        where = kwargs.pop("device", None) or where
    if any(kwargs.get(name) is not None for name in ("memory_limit", "group")):
        # Such data are large, and the function moves them itself.
        device = resolve_device(where, math.inf)
        return _to_arrays(function(*args, **kwargs, device=device), device)
    call = signature.bind(*args, **kwargs)
    refuse_unheeded_limits(call.arguments | kwargs)
    name = "x" if "x" in call.arguments else "X"
    X = None if call.arguments.get(name) is None else as_tensor(call.arguments[name], name)
    device = resolve_device(where, 0 if X is None else X.numel())
    if X is not None:
        axes = axes_of(call.arguments[name]) if hasattr(function, "_matcher") else None
        with (
            explaining_shortage(False) if "memory_limit" in signature.parameters else nullcontext()
        ):
            call.arguments[name] = Labelled(X.to(device), axes) if axes else X.to(device)
    callback = call.arguments.get("least_squares")
    if callable(callback) and not isinstance(callback, InnerFit):
        call.arguments["least_squares"] = lambda target, *state: callback(
            target.cpu().numpy(), *state
        )
    return _to_arrays(function(*call.args, **call.kwargs), device)


def _unwrap(value: Any) -> Any:
    return value._result if isinstance(value, ArrayResult) else value


def _to_arrays(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.item() if value.ndim == 0 else value.detach().cpu().numpy()
    if isinstance(value, Result):
        return ArrayResult(value, device)
    if type(value) in (tuple, list):
        return type(value)(_to_arrays(each, device) for each in value)
    if isinstance(value, dict):
        return {key: _to_arrays(each, device) for key, each in value.items()}
    return value
