"""What the estimators share."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from mltorch._tensors import as_tensor
from mltorch.noise import Noise
from mltorch.noise._independent import optional
from mltorch.noise._usual import usual_errors
from mltorch.sklearn._pipelines import check_errors_are_current

Array = np.ndarray[Any, Any]
ERRORS = {"sd": True, "noise": True}


def usual_of(X: Array, sd: Any, noise: Any) -> Noise | None:
    """The errors to assume for a later sample that comes without any."""
    errors = optional(sd, noise)
    return None if errors is None else usual_errors(errors, as_tensor(X, "X"))


class Estimator(BaseEstimator):
    _takes_gaps, _is_multiway = True, False
    model_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._takes_gaps
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = (
            not self._is_multiway,
            self._is_multiway,
        )
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validated(
        self,
        X: Any,
        y: Any = "no_validation",
        is_fitting: bool = False,
        *,
        errors: tuple[Any, ...] = (),
        least_samples: int = 2,
        **checks: Any,
    ) -> Any:
        """`errors` holds whatever was passed as the errors of X."""
        if any(each is not None for each in errors):
            check_errors_are_current(self)
        if not is_fitting:
            check_is_fitted(self, "model_")
        X = np.ma.filled(X.astype(float), np.nan) if np.ma.is_masked(X) else X
        return validate_data(
            self,
            X,
            y,
            reset=is_fitting,
            dtype=(np.float64, np.float32),
            allow_nd=self._is_multiway,
            ensure_all_finite="allow-nan" if self._takes_gaps else True,
            ensure_min_samples=least_samples if is_fitting else 1,
            **checks,
        )

    def _settings(self) -> dict[str, Any]:
        """The parameters under the library's names."""
        settings = self.get_params(deep=False)
        if "n_components" in settings:
            settings["rank"] = settings.pop("n_components")
        if "random_state" in settings:
            state = settings.pop("random_state")
            is_number = isinstance(state, int | np.integer)
            settings["seed"] = state if is_number else check_random_state(state).randint(2**31 - 1)
        return settings


class Iterative(Estimator):
    """The parameters are those of `mltorch.mlpca`, with `random_state` for its seed."""

    def __init__(
        self,
        n_components: int = 2,
        *,
        fit_intercept: bool = True,
        n_starts: int = 1,
        tol: float = 1e-10,
        max_iter: int = 1000,
        random_state: Any = 0,
        device: str = "auto",
    ) -> None:
        self.n_components, self.fit_intercept, self.n_starts = n_components, fit_intercept, n_starts
        self.tol, self.max_iter, self.random_state, self.device = (
            tol,
            max_iter,
            random_state,
            device,
        )
