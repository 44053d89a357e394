"""Calibration transfer."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from mltorch import numpy as arrays
from mltorch.sklearn._base import Array, ErrorBlindStep, Step
from mltorch.sklearn._labels import applying, fitting, labelled


class _Transfer(Step):
    """X is the secondary instrument's spectra, and y the primary's."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def _pair(self, X: Any, y: Any, *errors: Any) -> tuple[Array, Array]:
        name = type(self).__name__
        if y is None:
            raise ValueError(
                f"{name} requires y to be passed, but the target y is None. Pass the primary's "
                "spectra."
            )
        X = self._validated(X, is_fitting=True, errors=errors)
        primary = check_array(y, ensure_2d=False, ensure_all_finite="allow-nan", dtype=float)
        primary, names = primary.reshape(len(primary), -1), getattr(y, "columns", None)
        self._names = (
            [f"{name.lower()}{k}" for k in range(primary.shape[1])]
            if names is None
            else list(map(str, names))
        )
        return X, primary

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The primary's channels."""
        check_is_fitted(self, "model_")
        return np.array(self._names, dtype=object)


class MLTransfer(_Transfer):
    """Turns a secondary instrument's spectra into a primary's. See `mltorch.transfer`.

    Parameters
    ----------
    n_components : int
        The rank.
    fit_intercept, loss
        As in `mltorch.transfer`.
    n_starts, tol, max_iter
        As in `mltorch.mlpca`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import MLTransfer
    >>> secondary, primary = [[3, 5], [5, 9], [7, 13]], [[1, 2, 3], [2, 4, 6], [3, 6, 9]]
    >>> MLTransfer(1).fit(secondary, primary).transform([[9, 17]]).round(2)
    array([[ 4.,  8., 12.]])
    """

    __metadata_request__fit: ClassVar = {"sd": True, "y_sd": True}
    __metadata_request__transform: ClassVar = {"sd": True}

    def __init__(
        self,
        n_components: int = 2,
        *,
        fit_intercept: bool = True,
        loss: Any = "gaussian",
        n_starts: int | str = "auto",
        tol: float = 1e-10,
        max_iter: int = 1000,
        random_state: Any = 0,
        device: str = "auto",
    ) -> None:
        self.n_components, self.fit_intercept, self.loss = n_components, fit_intercept, loss
        self.n_starts, self.tol, self.max_iter = n_starts, tol, max_iter
        self.random_state, self.device = random_state, device

    @fitting
    def fit(self, X: Any, y: Any, sd: Any = None, y_sd: Any = None) -> MLTransfer:
        """X is the secondary's spectra, with rows of NaN where only the primary's, y, exist."""
        X, primary = self._pair(X, y, sd)
        self.model_ = arrays.transfer(
            labelled(self, primary, "y"),
            labelled(self, X),
            sd=y_sd,
            secondary_sd=sd,
            **self._settings(),
        )
        self.n_iter_ = self.model_.fit.n_iter
        return self

    def fit_transform(self, X: Any, y: Any = None, sd: Any = None, y_sd: Any = None) -> Any:
        return self.fit(X, y, sd, y_sd).transform(X, sd)

    @applying
    def transform(self, X: Any, sd: Any = None) -> Array:
        X = self._validated(X, errors=(sd,))
        return self._put_out(X, self.model_.to_primary(X, sd=sd))


class PDS(_Transfer, ErrorBlindStep):
    """Piecewise direct standardisation. See `mltorch.pds`.

    Parameters
    ----------
    window, fit_intercept
        As in `mltorch.pds`.
    n_components : int or None
        The `rank` of `mltorch.pds`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> import numpy as np
    >>> from mltorch.sklearn import PDS
    >>> primary = np.outer([1, 2, 3], [1, 2, 1])
    >>> PDS(3).fit(2 * primary + 1, primary).transform([[9, 17, 9]]).round(2)
    array([[4., 8., 4.]])
    """

    _takes_sparse = False  # its windows need whole spectra
    _stale_errors_remedy = (
        "Transform first, drop window // 2 channels at each end, and get their errors from "
        "noise.propagate with the same rows of pds.model_.matrix."
    )

    def __init__(
        self,
        window: int = 5,
        n_components: int | None = 1,
        *,
        fit_intercept: bool = True,
        device: str = "auto",
    ) -> None:
        self.window, self.n_components = window, n_components
        self.fit_intercept, self.device = fit_intercept, device

    @fitting
    def fit(self, X: Any, y: Any, sd: Any = None, noise: Any = None) -> PDS:
        """X and y are the standards on the secondary and on the primary instrument.

        Errors are not used. A later step that is given the same ones refuses them.
        """
        X, primary = self._pair(X, y)
        self._note_errors(sd, noise, is_fitting=True)
        self.model_ = arrays.pds(
            labelled(self, X), labelled(self, primary, "y"), **self._settings()
        )
        if not hasattr(y, "columns") and hasattr(self, "feature_names_in_"):
            self._names = list(self.feature_names_in_)  # the instruments share their channels
        return self

    @applying
    def transform(self, X: Any, sd: Any = None, noise: Any = None) -> Array:
        X = self._validated(X)
        self._note_errors(sd, noise)
        return self._put_out(X, self.model_.to_primary(X))
