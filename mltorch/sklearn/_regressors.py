"""The calibrations."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from mltorch import numpy as arrays
from mltorch.sklearn._base import (
    ERRORS,
    ERRORS_AND_LIMITS,
    Array,
    Estimator,
    Iterative,
    given_limits,
)
from mltorch.sklearn._labels import applying, fitting, fitting_a_line, labelled


class _Predictor(RegressorMixin, Estimator):
    _method: ClassVar[str]
    __metadata_request__fit = __metadata_request__predict = __metadata_request__score = ERRORS

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = self._method != "pls"  # unless X has a low rank
        return tags

    @fitting
    def fit(self, X: Any, y: Any, sd: Any = None, noise: Any = None) -> Any:
        return self._fit(X, y, sd=sd, noise=noise)

    def _fit(self, X: Any, y: Any, **errors: Any) -> Any:
        of_x = errors["sd"], errors["noise"]
        X, y = self._validated(X, y, True, errors=of_x, multi_output=True, y_numeric=True)
        self.model_ = getattr(arrays, self._method)(
            labelled(self, X), labelled(self, y, "y"), **self._settings() | errors
        )
        return self

    @applying
    def predict(self, X: Any, sd: Any = None, noise: Any = None) -> Any:
        X = self._validated(X, errors=(sd, noise))
        return self.model_.predict(X, sd=sd, noise=noise)

    @applying
    def score(
        self, X: Any, y: Any, sample_weight: Any = None, sd: Any = None, noise: Any = None
    ) -> float:
        """R² of `predict`."""
        return r2_score(y, self.predict(X, sd, noise), sample_weight=sample_weight)


class _Regressor(_Predictor):
    """After `fit`, ``model_`` is a `Calibration`, and ``coef_`` and ``intercept_`` are its own."""

    def _fit(self, X: Any, y: Any, **errors: Any) -> Any:
        super()._fit(X, y, **errors)
        self.coef_, self.intercept_ = self.model_.coefficients.T, self.model_.intercept
        self.n_components_, self.n_iter_ = self.model_.rank, self.model_.n_iter
        return self

    @applying
    def predict(self, X: Any, sd: Any = None, noise: Any = None, return_std: bool = False) -> Any:
        """With `return_std`, also the sd of each prediction."""
        if not return_std:
            return super().predict(X, sd, noise)
        found = self.assess(X, sd, noise)
        return found.y, found.sd

    @applying
    def assess(self, X: Any, sd: Any = None, noise: Any = None) -> Any:
        """A `Prediction`: intervals, leverage, and the test for samples outside the calibration."""
        X = self._validated(X, errors=(sd, noise))
        return self.model_.assess(X, sd=sd, noise=noise)


class _TakesLimits(_Predictor):
    """Limits that are given to a method take the place of the parameter's."""

    __metadata_request__fit = __metadata_request__predict = ERRORS_AND_LIMITS
    __metadata_request__score = ERRORS_AND_LIMITS

    @fitting
    def fit(self, X: Any, y: Any, sd: Any = None, noise: Any = None, limits: Any = None) -> Any:
        return self._fit(X, y, sd=sd, noise=noise, **given_limits(limits))

    @applying
    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        sd: Any = None,
        noise: Any = None,
        limits: Any = None,
    ) -> float:
        """R² of `predict`."""
        predicted = self.predict(X, sd, noise, **given_limits(limits))
        return r2_score(y, predicted, sample_weight=sample_weight)

    def _applied(self, method: str, X: Any, sd: Any, noise: Any, limits: Any) -> Any:
        X = self._validated(X, errors=(sd, noise))
        return getattr(self.model_, method)(X, sd=sd, noise=noise, **given_limits(limits))


class _Latent(_TakesLimits, _Regressor, Iterative):
    @applying
    def predict(
        self,
        X: Any,
        sd: Any = None,
        noise: Any = None,
        return_std: bool = False,
        limits: Any = None,
    ) -> Any:
        """With `return_std`, also the sd of each prediction."""
        found = self._applied("assess" if return_std else "predict", X, sd, noise, limits)
        return (found.y, found.sd) if return_std else found

    @applying
    def assess(self, X: Any, sd: Any = None, noise: Any = None, limits: Any = None) -> Any:
        """A `Prediction`: intervals, leverage, and the test for samples outside the calibration."""
        return self._applied("assess", X, sd, noise, limits)


class MLPCR(_Latent):
    """Maximum-likelihood principal component regression. See `mltorch.mlpcr`.

    Parameters
    ----------
    n_components : int
        The rank.
    fit_intercept
        As in `mltorch.mlpcr`.
    loss, limits
        As in `mltorch.mlpcr`. Limits that differ between samples go to the methods, beside `sd`.
    n_starts, tol, max_iter
        As in `mltorch.mlpca`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    A prediction leans on the channels that are well measured.

    >>> from mltorch.sklearn import MLPCR
    >>> X, y = [[1, 2], [2, 4], [3, 6]], [10, 20, 30]
    >>> MLPCR(1).fit(X, y, sd=0.1).predict([[4, 50]], sd=[[0.1, 100]]).round(1)
    array([40.])
    """

    _method = "mlpcr"


class MLLRR(_Latent):
    """Maximum-likelihood latent root regression. See `mltorch.mllrr`.

    Parameters
    ----------
    n_components : int
        The rank.
    fit_intercept
        As in `mltorch.mllrr`.
    loss, limits
        As in `mltorch.mllrr`. Limits that differ between samples go to the methods, beside `sd`.
    n_starts, tol, max_iter
        As in `mltorch.mlpca`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    A doubtful reference value hardly counts.

    >>> from mltorch.sklearn import MLLRR
    >>> X, y = [[1, 2], [2, 4], [3, 6], [4, 8]], [10, 20, 30, 45]
    >>> MLLRR(1).fit(X, y, sd=0.1, y_sd=[1, 1, 1, 100]).predict([[5, 10]]).round(1)
    array([50.])
    """

    _method = "mllrr"
    __metadata_request__fit = ERRORS_AND_LIMITS | {"y_sd": True}

    @fitting
    def fit(  # type: ignore[override]  # y_sd has had this place since the first release
        self,
        X: Any,
        y: Any,
        sd: Any = None,
        noise: Any = None,
        y_sd: Any = None,
        limits: Any = None,
    ) -> Any:
        """Without `y_sd` the references are error-free."""
        return self._fit(X, y, sd=sd, noise=noise, y_sd=y_sd, **given_limits(limits))


class _Linear(_Regressor):
    _takes_gaps = False

    def __init__(
        self,
        n_components: int | None = 2,
        *,
        fit_intercept: bool = True,
        scale: Any = False,
        device: str = "auto",
    ) -> None:
        self.n_components, self.fit_intercept, self.scale, self.device = (
            n_components,
            fit_intercept,
            scale,
            device,
        )


class PLS(_Linear):
    """Partial least squares. See `mltorch.pls`. Unlike scikit-learn's, it scales only if asked.

    Parameters
    ----------
    n_components : int
        The rank.
    fit_intercept, scale
        As in `mltorch.pls`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import PLS
    >>> X, y = [[1, 2], [2, 4], [3, 6]], [10, 20, 30]
    >>> PLS(1).fit(X, y).coef_.round(2)
    array([2., 4.])
    """

    _method = "pls"


class PCR(_Linear):
    """Principal component regression. See `mltorch.pcr`.

    Parameters
    ----------
    n_components : int or None
        The rank. None is inverse least squares.
    fit_intercept, scale
        As in `mltorch.pcr`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import PCR
    >>> X, y = [[1, 2], [2, 4], [3, 6]], [10, 20, 30]
    >>> PCR(1).fit(X, y).predict([[4, 8]]).round(2)
    array([40.])
    """

    _method = "pcr"


class CLS(_Regressor):
    """Classical least squares. See `mltorch.cls`.

    Parameters
    ----------
    fit_intercept
        As in `mltorch.cls`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import CLS
    >>> X, y = [[2, 1, 0], [0, 1, 2], [2, 2, 2]], [[1, 0], [0, 1], [1, 1]]
    >>> CLS(fit_intercept=False).fit(X, y).predict([[4, 5, 6]]).round(2)
    array([[2., 3.]])
    """

    _method = "cls"

    def __init__(self, *, fit_intercept: bool = True, device: str = "auto") -> None:
        self.fit_intercept, self.device = fit_intercept, device


class LWR(_TakesLimits):
    """Locally weighted regression. See `mltorch.lwr`.

    Parameters
    ----------
    n_components : int
        The rank.
    n_local_components : int, optional
        The `local_rank` of `mltorch.lwr`.
    n_neighbors, distance, kernel
        As in `mltorch.lwr`.
    loss, limits
        As in `mltorch.lwr`. Limits that differ between samples go to the methods, beside `sd`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    It follows a bend that one straight line cannot.

    >>> import numpy as np
    >>> from mltorch.sklearn import LWR
    >>> t = np.arange(-10.0, 11)
    >>> LWR(1, 5).fit(np.c_[t, 2 * t], abs(t)).predict([[-6.5, -13], [6.5, 13]]).round(2)
    array([6.5, 6.5])
    """

    _method = "lwr"

    def __init__(
        self,
        n_components: int = 2,
        n_neighbors: int = 10,
        *,
        n_local_components: int | None = None,
        distance: str = "mahalanobis",
        kernel: str = "tricube",
        loss: Any = "gaussian",
        limits: tuple[Any, Any] | None = None,
        device: str = "auto",
    ) -> None:
        self.n_components, self.n_neighbors = n_components, n_neighbors
        self.n_local_components, self.distance = n_local_components, distance
        self.kernel, self.loss, self.limits, self.device = kernel, loss, limits, device

    @applying
    def predict(self, X: Any, sd: Any = None, noise: Any = None, limits: Any = None) -> Any:
        return self._applied("predict", X, sd, noise, limits)

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        settings["local_rank"] = settings.pop("n_local_components")
        return settings


class Line(RegressorMixin, Estimator):
    """A line with errors in both axes, for X of one column. See `mltorch.fit_line`.

    Parameters
    ----------
    fit_intercept : bool
        False puts the line through the origin.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    With equal errors in both axes the slope is 1, where least squares gives 0.8.

    >>> from mltorch.sklearn import Line
    >>> Line().fit([[0], [1], [2], [3]], [0, 2, 1, 3], sd=0.5, y_sd=0.5).coef_.round(2)
    array([1.])
    """

    __metadata_request__fit: ClassVar = {"sd": True, "y_sd": True}

    def __init__(self, *, fit_intercept: bool = True, device: str = "auto") -> None:
        self.fit_intercept, self.device = fit_intercept, device

    @fitting_a_line
    def fit(self, X: Any, y: Any, sd: Any = None, y_sd: Any = None) -> Line:
        X, y = self._validated(X, y, True, errors=(sd,), y_numeric=True)
        if X.shape[1] != 1:
            raise ValueError(f"Line takes X of one column, not {X.shape[1]}. For more, use MLLRR.")
        self.model_ = arrays.fit_line(
            X[:, 0], y, x_sd=None if sd is None else np.ravel(sd), y_sd=y_sd, **self._settings()
        )
        self.coef_, self.intercept_ = np.array([self.model_.slope]), self.model_.intercept
        return self

    @applying
    def predict(self, X: Any) -> Array:
        return self._validated(X) @ self.coef_ + self.intercept_
