"""Matching by label at the public boundary, so that the code behind it sees only plain arrays.

A function under ``@by_label()`` has each argument matched as `roles.ROLES` says for its name, also
within ``**options``. Keywords give an argument another role, as in ``@by_label(X=new_samples)``.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from mltorch._data.call import Call, Role
from mltorch._data.labels import Labels, is_labelled_array, refuse_unheeded_limits
from mltorch._data.matching import Mode
from mltorch._data.roles import ROLES, LabelledGroup

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False, repr=False)
class RemembersLabels:
    """The base of results. `_labels` is None if no input had any."""

    _labels: Labels | None = field(default=None, kw_only=True)

    def _with_labels(self, labels: Labels | None) -> Self:
        """Results within it get them too. Override this if those are of other data."""

        def passed_on(value: Any) -> Any:
            if type(value) is dict:
                return {key: passed_on(each) for key, each in value.items()}
            return value._with_labels(labels) if isinstance(value, RemembersLabels) else value

        public = (each.name for each in fields(self) if not each.name.startswith("_"))
        inner = {name: passed_on(getattr(self, name)) for name in public}
        return replace(self, **inner, _labels=labels)


def by_label(**roles: Role) -> Callable[[Function], Function]:
    """Match a function's arguments by their labels, and have its result remember them."""

    def decorate(function: Function) -> Function:
        # Kept on the function, because torch.compile cannot trace a closure that holds it.
        vars(function)["_matcher"] = _Matcher(function, roles)

        @functools.wraps(function)
        def matching(*args: Any, **kwargs: Any) -> Any:
            # A compiled graph has no use for a model's labels, since tensors have none to match.
            is_compiling = torch.compiler.is_compiling()
            if not _carries_labels((*args, *kwargs.values()), not is_compiling):
                return function(*args, **kwargs)
            run = cast(Any, function)._matcher.run
            return (torch.compiler.disable(run) if is_compiling else run)(args, kwargs)

        return cast(Function, matching)

    return decorate


def by_label_later(**roles: Role) -> Callable[[Function], Function]:
    """For a function whose result meets the data later, and is then made again in their order.

    That result is a dataclass with the field `_remake`.
    """

    def decorate(function: Function) -> Function:
        vars(function)["_matcher"] = _Matcher(function, roles)

        @functools.wraps(function)
        def making(*args: Any, **kwargs: Any) -> Any:
            if not _carries_labels((*args, *kwargs.values())):
                return function(*args, **kwargs)
            remake = functools.partial(_remade, making, args, kwargs)
            return replace(_remade(making, args, kwargs, {}), _remake=remake)

        return cast(Function, making)

    return decorate


def _remade(
    making: Any, args: tuple[Any, ...], kwargs: dict[str, Any], modes: dict[str, list[Mode]]
) -> Any:
    return making._matcher.matched(args, kwargs, dict(modes))[0]


def _carries_labels(value: Any, counts_models: bool = True) -> bool:
    if value is None or isinstance(value, Tensor | np.ndarray | str | int | float):
        return False
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        # Factors and constraints come in short lists. A long one is itself an array.
        return len(items) <= 64 and any(_carries_labels(each, counts_models) for each in items)
    if is_labelled_array(value) or getattr(value, "_remake", None) is not None:
        return True
    if isinstance(value, Mapping) and not hasattr(value, "factors"):  # TensorLy's only claim to be
        return _carries_labels(dict(value), counts_models)
    counts = counts_models or hasattr(value, "_matched")
    return counts and getattr(value, "_labels", None) is not None


class _Matcher:
    def __init__(self, function: Callable[..., Any], roles: dict[str, Role]) -> None:
        self._function, self._signature = function, inspect.signature(function)
        # A name that is not in the table goes after X, and before all that may be matched to it.
        others = {name: role for name, role in roles.items() if name not in ROLES}
        self._roles = {"X": ROLES["X"]} | others | ROLES | roles

    def run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result, call = self.matched(args, kwargs, {})
        return result._with_labels(call.labels()) if hasattr(result, "_with_labels") else result

    def matched(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], modes: dict[str, list[Mode]]
    ) -> tuple[Any, Call]:
        try:
            bound = self._signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{self._function.__name__}() {error}") from None
        parameters = self._signature.parameters
        rest = next((key for key, each in parameters.items() if each.kind == each.VAR_KEYWORD), "")
        options = bound.arguments.pop(rest, {})
        call = Call(bound.arguments | options, modes)
        try:
            if not self._function.__module__.startswith("mltorch.plot."):  # which fits nothing
                refuse_unheeded_limits(call.arguments)
            for name, role in self._roles.items():
                if call.arguments.get(name) is not None:
                    call.arguments[name] = role(call, name, call.arguments[name])
        except ValueError as error:
            if (group := call.arguments.get("group")) is None:
                raise
            # The fit raises it on all processes, which would otherwise wait for this one.
            call.arguments["group"] = LabelledGroup(group, refusal=error)
        bound.arguments = {key: each for key, each in call.arguments.items() if key not in options}
        if rest:
            bound.arguments[rest] = {key: call.arguments[key] for key in options}
        return self._function(*bound.args, **bound.kwargs), call
