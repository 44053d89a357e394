"""Calibration transfer."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from mltorch import numpy as arrays
from mltorch.sklearn._base import Array, Iterative


class MLTransfer(TransformerMixin, Iterative):
    """Turns a secondary instrument's spectra into a primary's. See `mltorch.transfer`."""

    __metadata_request__fit: ClassVar = {"sd": True, "y_sd": True}
    __metadata_request__transform: ClassVar = {"sd": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sd: Any = None, y_sd: Any = None) -> MLTransfer:
        """X is the secondary's spectra, with rows of NaN where only the primary's, y, exist."""
        if y is None:
            raise ValueError(
                "MLTransfer requires y to be passed, but the target y is None. Pass the primary's "
                "spectra."
            )
        X = self._validated(X, is_fitting=True)
        names, primary = (
            getattr(y, "columns", None),
            check_array(y, ensure_2d=False, ensure_all_finite="allow-nan", dtype=float),
        )
        primary = primary.reshape(len(primary), -1)
        self.model_ = arrays.transfer(primary, X, sd=y_sd, secondary_sd=sd, **self._settings())
        self._names = (
            [f"mltransfer{k}" for k in range(primary.shape[1])]
            if names is None
            else list(map(str, names))
        )
        self.n_iter_ = self.model_.fit.n_iter
        return self

    def fit_transform(self, X: Any, y: Any = None, sd: Any = None, y_sd: Any = None) -> Any:
        return self.fit(X, y, sd, y_sd).transform(X, sd)

    def transform(self, X: Any, sd: Any = None) -> Array:
        X = self._validated(X)
        return self.model_.to_primary(X, sd=sd)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The primary's channels."""
        check_is_fitted(self, "model_")
        return np.array(self._names, dtype=object)
