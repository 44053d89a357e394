"""Catching errors that have gone stale on their way through a Pipeline.

A Pipeline hands each step the sd that it was given, whatever the earlier steps have done to X, and
tells no step about the others. A mark on X would not survive a foreign step, so a step that is
given errors looks among its callers for a Pipeline instead.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from mltorch._warnings import warn


def check_errors_are_current(estimator: Any) -> None:
    """Refuse errors after a step of ours that changes them, and warn after any other that may."""
    name = type(estimator).__name__
    earlier = [step for each in _calling_pipelines() for step in _steps_before(estimator, each)]
    for part in (part for step in earlier for part in _parts(step)):
        if remedy := getattr(part, "_stale_errors_remedy", None):
            raise ValueError(
                f"{name} is given errors in a Pipeline, after {type(part).__name__} has changed "
                f"X. A Pipeline passes them on unchanged, so they would be wrong. {remedy}"
            )
    if suspects := [type(step).__name__ for step in earlier if not _keeps_errors(step)]:
        warn(
            f"{name} is given errors in a Pipeline, after {', '.join(suspects)}. A Pipeline passes "
            f"them on unchanged, so they are right only if they are those of the X that {name} "
            "receives. A maximum-likelihood fit needs no scaling."
        )


def _calling_pipelines() -> list[Any]:
    found, frame = {}, inspect.currentframe()
    while frame:
        if str(frame.f_globals.get("__name__")).endswith(".pipeline"):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Pipeline):
                found[id(caller)] = caller
        frame = frame.f_back
    return list(found.values())


def _steps_before(estimator: Any, pipeline: Any) -> list[Any]:
    """A search or a cache works on a clone, which only its type gives away."""
    steps = [step for _, step in pipeline.steps]
    for is_it in (lambda part: part is estimator, lambda part: type(part) is type(estimator)):
        if places := [k for k, step in enumerate(steps) if any(map(is_it, _parts(step)))]:
            return steps[: places[-1]]
    return []


def _parts(value: Any) -> Iterator[Any]:
    """It, and every estimator within it."""
    if isinstance(value, list | tuple):
        for each in value:
            yield from _parts(each)
    elif isinstance(value, BaseEstimator):
        yield value
        yield from _parts([*value.get_params(deep=False).values(), vars(value).get("estimator_")])


def _keeps_errors(step: Any) -> bool:
    if isinstance(step, StandardScaler):
        return not step.with_std
    return step is None or isinstance(step, str) or getattr(step, "_keeps_errors", False)
