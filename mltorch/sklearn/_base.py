"""What the estimators share."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from mltorch._calibration.unequal import loss_without_errors, warn_of_missing_errors
from mltorch._data.containers import as_array, dense, is_sparse
from mltorch._data.labels import Labels
from mltorch._data.tensors import as_tensor
from mltorch.noise import Estimated, Noise
from mltorch.noise._independent import optional
from mltorch.noise._usual import usual_errors
from mltorch.sklearn._labels import as_pair
from mltorch.sklearn._pipelines import check_errors_are_current, note_output, note_routed_errors

Array = np.ndarray[Any, Any]
ERRORS = {"sd": True, "noise": True}
ERRORS_AND_LIMITS = ERRORS | {"limits": True}


class Estimator(BaseEstimator):
    _takes_gaps, _takes_sparse, _is_multiway = True, True, False
    _loss_without_errors = 1.0
    _usual: Noise | None
    _labels: Labels | None = None
    model_: Any
    # For the pickles of estimators that had no such attributes yet.
    loss: Any = "gaussian"
    limits: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._takes_sparse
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
        if not is_fitting:
            check_is_fitted(self, "model_")
        X = dense(X, "X") if self._takes_sparse and is_sparse(X) else X
        X = np.ma.filled(X.astype(float), np.nan) if np.ma.is_masked(X) else X
        X = as_array(X) if isinstance(X, np.ndarray) and X.dtype == object else X  # for pd.NA
        checked = validate_data(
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
        if errors:
            values = checked[0] if isinstance(checked, tuple) else checked
            check_errors_are_current(self, X, values, errors, is_fitting)
        return checked

    def _keep_usual_errors(self, X: Array, sd: Any, noise: Any) -> None:
        """Those to assume for a later sample that comes without any."""
        errors, values = optional(sd, noise), as_tensor(X, "X")
        errors = None if isinstance(errors, Estimated) else errors  # the fit itself has those
        self._usual = None if errors is None else usual_errors(errors, values)
        self._loss_without_errors = loss_without_errors(errors, values)

    def _own_or_usual(self, sd: Any, noise: Any) -> dict[str, Any]:
        if sd is None and noise is None:
            warn_of_missing_errors(self._loss_without_errors)
            noise = self._usual
        return {"sd": sd, "noise": noise}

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


def given_limits(limits: Any) -> dict[str, Any]:
    """Nothing if there are none, since a subclass's methods may not take them."""
    return {} if limits is None else {"limits": as_pair(limits)}


class Step(TransformerMixin, Estimator):
    """A transformer. It notes what it puts out, so that later steps can tell stale errors."""

    _keeps_errors = False
    _stale_errors_remedy: str | None = None

    def _put_out(self, X: Array, Z: Array) -> Array:
        return note_output(self, X, Z)


class ErrorBlindStep(Step):
    """It has no use for errors, and makes them wrong. It asks only so that later steps can tell."""

    __metadata_request__fit = __metadata_request__transform = ERRORS

    def _note_errors(self, sd: Any, noise: Any, is_fitting: bool = False) -> None:
        note_routed_errors(self, (sd, noise), is_fitting)

    def fit_transform(self, X: Any, y: Any = None, sd: Any = None, noise: Any = None) -> Any:
        # Only what was given is passed on, since a subclass's `fit` may take no errors.
        errors = {name: each for name, each in (("sd", sd), ("noise", noise)) if each is not None}
        return self.fit(X, y, **errors).transform(X)


class Iterative(Estimator):
    """The parameters are those of `mltorch.mlpca`, with `random_state` for its seed."""

    def __init__(
        self,
        n_components: int = 2,
        *,
        fit_intercept: bool = True,
        loss: Any = "gaussian",
        limits: tuple[Any, Any] | None = None,
        n_starts: int | str = "auto",
        tol: float = 1e-10,
        max_iter: int = 1000,
        random_state: Any = 0,
        device: str = "auto",
    ) -> None:
        self.n_components, self.fit_intercept, self.n_starts = n_components, fit_intercept, n_starts
        self.loss, self.limits = loss, limits
        self.tol, self.max_iter, self.random_state, self.device = (
            tol,
            max_iter,
            random_state,
            device,
        )
