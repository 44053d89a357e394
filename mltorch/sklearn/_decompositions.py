"""The low-rank models, as transformers."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mltorch import numpy as arrays
from mltorch._models.projection import fitted_values
from mltorch._tensors import as_tensor
from mltorch.noise._independent import resolve
from mltorch.noise._usual import usual_errors
from mltorch.sklearn._base import Array, Estimator, Iterative

_ERRORS = {"sd": True, "noise": True}


class _Decomposition(TransformerMixin, Estimator):
    """A sample that comes without errors is taken to have those usual in the fitted ones."""

    _method: ClassVar[str]
    __metadata_request__fit = __metadata_request__transform = _ERRORS

    def fit(self, X: Any, y: Any = None, sd: Any = None, noise: Any = None) -> Any:
        X, settings = self._validated(X, is_fitting=True), self._settings()
        if "fit_intercept" in settings:
            settings["offset"] = "columns" if settings.pop("fit_intercept") else None
        self.model_ = getattr(arrays, self._method)(X, sd=sd, noise=noise, **settings)
        is_plain = sd is None and noise is None
        self._usual = None if is_plain else usual_errors(resolve(sd, noise), as_tensor(X, "X"))
        self.chi2_, self.n_iter_, self._n_features_out = (
            self.model_.chi2,
            self.model_.n_iter,
            settings["rank"],
        )
        return self

    def fit_transform(self, X: Any, y: Any = None, sd: Any = None, noise: Any = None) -> Any:
        return self.fit(X, y, sd, noise).transform(X, sd, noise)

    def _projected(self, X: Array, sd: Any, noise: Any) -> Any:
        return self.model_.project(
            X, sd=sd, noise=self._usual if sd is None and noise is None else noise
        )


class _Scores(ClassNamePrefixFeaturesOutMixin, _Decomposition):
    def transform(self, X: Any, sd: Any = None, noise: Any = None) -> Array:
        """Each sample's maximum-likelihood scores."""
        return self._projected(self._validated(X), sd, noise).scores

    def inverse_transform(self, X: Any) -> Array:
        """The samples that have the scores X."""
        check_is_fitted(self, "model_")
        span, scores = self.model_._result._span(), as_tensor(X, "X")
        values = fitted_values(scores.to(span.loadings), span.loadings, None, span.column_offset)
        return values.unflatten(1, span.known.shape).cpu().numpy()

    @property
    def components_(self) -> Array:
        """(n_components, *shape of a sample)."""
        span = self.model_._result._span()
        return span.loadings.T.unflatten(1, span.known.shape).cpu().numpy()


class MLPCA(_Scores, Iterative):
    """Maximum-likelihood PCA. `fit_intercept` fits column offsets, the counterpart of centring."""

    _method = "mlpca"


class MLPCAImputer(OneToOneFeatureMixin, _Decomposition, Iterative):
    """Fills missing cells from an MLPCA model, and leaves the others as they are."""

    _method = "mlpca"

    def transform(self, X: Any, sd: Any = None, noise: Any = None) -> Array:
        X = self._validated(X)
        is_gap = np.isnan(X)
        if sd is not None or noise is not None:
            is_gap = is_gap | resolve(sd, noise)._sd(as_tensor(X, "X").shape).isinf().cpu().numpy()
        return np.where(is_gap, self._projected(X, sd, noise).reconstruct(), X)


class _Constrained(_Scores):
    def __init__(
        self,
        n_components: int = 2,
        *,
        constraints: Any = None,
        n_starts: int = 1,
        tol: float = 1e-10,
        max_iter: int = 1000,
        random_state: Any = 0,
        device: str = "auto",
    ) -> None:
        self.n_components, self.constraints, self.n_starts = n_components, constraints, n_starts
        self.tol, self.max_iter, self.random_state, self.device = (
            tol,
            max_iter,
            random_state,
            device,
        )


class PARAFAC(_Constrained):
    """PARAFAC of samples that have two or more ways each. See `mltorch.parafac`."""

    _method, _is_multiway = "parafac", True


class MCR(_Constrained):
    """Curve resolution, whose scores are the concentrations. See `mltorch.mcr`."""

    _method = "mcr"
