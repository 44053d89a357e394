"""Presenting torch functions and results to NumPy users."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mltorch._devices import resolve_device
from mltorch._models.miles.inner import InnerFit
from mltorch._models.result import Result
from mltorch._tensors import as_tensor


class ArrayResult:
    """A result whose tensors are read as arrays."""

    def __init__(self, result: Result, device: torch.device) -> None:
        self._result, self._device = result, device

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._result, name)
        if not callable(value):
            return _to_arrays(value, self._device)

        @functools.wraps(value)
        def method(*args: Any, **kwargs: Any) -> Any:
            return _call(value, args, kwargs, self._device)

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

    @functools.wraps(function)
    def adapted(*args: Any, device: str | torch.device = "auto", **kwargs: Any) -> Any:
        return _call(function, args, kwargs, device)

    signature = inspect.signature(function)
    device = inspect.Parameter("device", inspect.Parameter.KEYWORD_ONLY, default="auto")
    parameters = sorted([*signature.parameters.values(), device], key=lambda each: each.kind)
    vars(adapted)["__signature__"] = inspect.Signature(parameters)
    adapted.__module__ = "mltorch.numpy"  # where pickle will look for it
    return adapted


def _call(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    where: str | torch.device,
) -> Any:
    """Results follow the device of X, so that is the one argument to move."""
    call = inspect.signature(function).bind(
        *map(_unwrap, args), **{name: _unwrap(value) for name, value in kwargs.items()}
    )
    name = "x" if "x" in call.arguments else "X"
    X = None if call.arguments.get(name) is None else as_tensor(call.arguments[name], name)
    device = resolve_device(where, 0 if X is None else X.numel())
    if X is not None:
        call.arguments[name] = X.to(device)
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
