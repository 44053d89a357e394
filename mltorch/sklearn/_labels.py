"""Matching by label in the estimators.

It is the library's own, with one exception. scikit-learn itself keeps the names of a DataFrame's
columns if they are text, and has every estimator refuse new samples that differ in them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import get_config

from mltorch._data.boundary import by_label
from mltorch._data.call import Call, remembered
from mltorch._data.containers import is_pandas
from mltorch._data.keys import holds
from mltorch._data.labels import Labelled, axes_of
from mltorch._data.roles import ROLES, broadcast_to, data, new_samples, per_sample, responses
from mltorch._utils.warnings import warn


def _has_feature_names(X: Any) -> bool:
    return is_pandas(X) and X.ndim == 2 and all(isinstance(each, str) for each in X.columns)


def _with_feature_names(X: Any, values: Any) -> Any:
    return type(X)(values, columns=X.columns, copy=False) if _has_feature_names(X) else values


def _fitted_data(call: Call, name: str, X: Any) -> Any:
    values = data(call, name, X)
    call.arguments["self"]._labels = call.labels()
    return _with_feature_names(X, values)


def _fitted_responses(call: Call, name: str, y: Any) -> Any:
    values = responses(call, name, y)
    call.arguments["self"]._labels = call.labels()
    is_frame = is_pandas(y) and y.ndim == 2  # whose columns name a transfer's output
    return type(y)(values, columns=y.columns, copy=False) if is_frame else values


def _new_samples(call: Call, name: str, X: Any) -> Any:
    estimator = call.arguments["self"]
    if not (_has_feature_names(X) and hasattr(estimator, "feature_names_in_")):
        return new_samples(call, name, X)
    call.fitted = remembered(estimator)
    return _with_feature_names(X, data(call, name, X))


def _passed_on(call: Call, name: str, y: Any) -> Any:
    """A Pipeline hands y to its last step, which can match it only if X still has labels there."""
    samples, axes = call.mode(0), axes_of(y)
    output = getattr(call.arguments["self"], "_sklearn_output_config", {}).get("transform")
    keeps_labels = (output or get_config()["transform_output"]) == "pandas"
    if keeps_labels or samples is None or not axes or not holds(axes[0], samples.axis):
        return y
    if replace(samples, is_loose=True).order_of(axes[0], name, "row") is not None:
        warn(
            "y has the samples of X in another order, and a later step of a Pipeline would pair "
            'them by position. Pass y.loc[X.index], or call set_output(transform="pandas").'
        )
    return y


def as_pair(limits: Any) -> Any:
    """scikit-learn cuts an array into folds but not a pair, so they may come stacked."""
    if not isinstance(limits, np.ndarray):
        return limits
    if limits.ndim < 3 or limits.shape[-1] != 2:
        raise ValueError(
            f"limits is an array of shape {limits.shape}. Pass (lower, upper) or, to have them cut "
            "into folds, np.stack((lower, upper), -1) with both in the shape of X."
        )
    return limits[..., 0], limits[..., 1]


def _limits(call: Call, name: str, limits: Any) -> Any:
    return ROLES["limits"](call, name, as_pair(limits))


@by_label()
def matched_limits(X: Any, limits: Any) -> Any:
    """In the order of X."""
    return limits


fitting = by_label(X=_fitted_data, y=_fitted_responses, limits=_limits)
fitting_without_y = by_label(X=_fitted_data, y=_passed_on, limits=_limits)
fitting_a_line = by_label(X=_fitted_data, y=_fitted_responses, sd=per_sample)
applying = by_label(X=_new_samples, limits=_limits)
testing = by_label(X=_new_samples, target_sd=broadcast_to("X"))


def labelled(estimator: Any, values: Any, name: str = "X") -> Any:
    """Validated data of a fit with their labels again, for the library to match and remember."""
    axes = remembered(estimator).get(name, ())
    return Labelled(values, axes) if len(axes) == values.ndim else values
