"""The low-rank models, as transformers."""

from __future__ import annotations

import copy
from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin
from sklearn.utils.validation import check_is_fitted

from mltorch import numpy as arrays
from mltorch._data.likelihood import Likelihood
from mltorch._data.tensors import as_tensor
from mltorch._data.usual_limits import UsualLimits, own_or_usual_limits, usual_limits
from mltorch._inference.projection import fitted_values
from mltorch.noise import Estimated
from mltorch.noise._independent import optional
from mltorch.noise._rebuild import given_errors
from mltorch.sklearn._base import (
    ERRORS,
    ERRORS_AND_LIMITS,
    Array,
    Estimator,
    Iterative,
    Step,
    given_limits,
)
from mltorch.sklearn._labels import (
    applying,
    as_pair,
    fitting_without_y,
    labelled,
    matched_limits,
    testing,
)


class _Decomposition(Step):
    """A sample that comes without errors is taken to have those usual in the fitted ones."""

    _method: ClassVar[str]
    _not_for_the_fit: tuple[str, ...] = ()
    _usual_limits: UsualLimits | None = None
    __metadata_request__fit = __metadata_request__transform = ERRORS_AND_LIMITS

    @fitting_without_y
    def fit(
        self, X: Any, y: Any = None, sd: Any = None, noise: Any = None, limits: Any = None
    ) -> Any:
        X, settings = self._validated(X, is_fitting=True, errors=(sd, noise)), self._settings()
        for name in self._not_for_the_fit:
            del settings[name]
        if "fit_intercept" in settings:
            settings["offset"] = "columns" if settings.pop("fit_intercept") else None
        settings |= given_limits(limits)
        self.model_ = getattr(arrays, self._method)(
            labelled(self, X), sd=sd, noise=noise, **settings
        )
        self._keep_usual_errors(X, sd, noise)
        limits = matched_limits(labelled(self, X), settings.get("limits"))
        self._usual_limits = usual_limits(limits, as_tensor(X, "X"))
        self.chi2_, self.n_iter_, self._n_features_out = (
            self.model_.chi2,
            self.model_.n_iter,
            settings["rank"],
        )
        return self

    def fit_transform(
        self, X: Any, y: Any = None, sd: Any = None, noise: Any = None, limits: Any = None
    ) -> Any:
        more = given_limits(self.limits if limits is None else limits)
        return self.fit(X, y, sd, noise, **more).transform(X, sd, noise, **more)

    def _limits_of(self, X: Array, limits: Any) -> Any:
        return own_or_usual_limits(as_pair(limits), self._usual_limits, as_tensor(X, "X"))

    def _projected(self, X: Array, sd: Any, noise: Any, limits: Any) -> Any:
        return self.model_.project(X, **self._own_or_usual(sd, noise), limits=limits)


class _Scores(ClassNamePrefixFeaturesOutMixin, _Decomposition):
    @applying
    def transform(self, X: Any, sd: Any = None, noise: Any = None, limits: Any = None) -> Array:
        """Each sample's maximum-likelihood scores."""
        X = self._validated(X, errors=(sd, noise))
        return self._put_out(X, self._projected(X, sd, noise, self._limits_of(X, limits)).scores)

    def inverse_transform(self, X: Any) -> Array:
        """The samples that have the scores X. Under the log link they are expected counts."""
        check_is_fitted(self, "model_")
        span, scores = self.model_._result._span(), as_tensor(X, "X")
        values = fitted_values(scores.to(span.loadings), span.loadings, None, span.column_offset)
        return self.model_._result._mean(values).unflatten(1, span.known.shape).cpu().numpy()

    @property
    def components_(self) -> Array:
        """(n_components, *shape of a sample)."""
        span = self.model_._result._span()
        return span.loadings.T.unflatten(1, span.known.shape).cpu().numpy()


class MLPCA(_Scores, Iterative):
    """Maximum-likelihood PCA. See `mltorch.mlpca`.

    Parameters
    ----------
    n_components : int
        The rank.
    fit_intercept : bool
        Whether to fit column offsets, the counterpart of centring.
    loss, limits
        As in `mltorch.mlpca`. Limits that differ between samples go to the methods, beside `sd`.
    n_starts, tol, max_iter
        As in `mltorch.mlpca`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    A wild cell does no harm if its sd says so.

    >>> from mltorch.sklearn import MLPCA
    >>> X, sd = [[3, 4], [6, 8], [9, 50]], [[1, 1], [1, 1], [1, 1000]]
    >>> MLPCA(1, fit_intercept=False).fit(X, sd=sd).components_.round(2)
    array([[0.6, 0.8]])
    """

    _method = "mlpca"


class MLPCAImputer(OneToOneFeatureMixin, _Decomposition, Iterative):
    """Fills missing cells from an MLPCA model, and leaves the others as they are.

    A censored cell gets its fitted value if that lies past the limit too, and else the limit.

    Parameters
    ----------
    n_components : int
        The rank.
    fit_intercept : bool
        Whether to fit column offsets, the counterpart of centring.
    loss, limits
        As in `mltorch.mlpca`. Limits that differ between samples go to the methods, beside `sd`.
    n_starts, tol, max_iter
        As in `mltorch.mlpca`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> import numpy as np
    >>> from mltorch.sklearn import MLPCAImputer
    >>> MLPCAImputer(1).fit_transform([[1, 3], [2, 5], [3, 7], [4, np.nan]])[3].round(2)
    array([4., 9.])
    """

    _method, _keeps_errors = "mlpca", True

    @applying
    def transform(self, X: Any, sd: Any = None, noise: Any = None, limits: Any = None) -> Array:
        X = self._validated(X, errors=(sd, noise))
        is_gap = np.isnan(X)
        stated = (noise.sd, None) if isinstance(noise, Estimated) else (sd, noise)
        if (errors := optional(*stated)) is not None:
            is_gap = is_gap | errors._sd(as_tensor(X, "X").shape).isinf().cpu().numpy()
        limits, values = self._limits_of(X, limits), as_tensor(X, "X")
        fitted = self._projected(X, sd, noise, limits).reconstruct()
        known = X
        if censoring := Likelihood.of(None, limits, values):
            known = censoring.as_measured(values, as_tensor(fitted, "X")).numpy()
        filled = np.where(is_gap | np.isnan(known), fitted, known)
        return self._put_out(X, filled)


class DriftCorrector(OneToOneFeatureMixin, _Decomposition):
    """Removes a polynomial drift that the fitted spectra lacked. See `mltorch.correct_drift`.

    `fit` is MLPCA, and `transform` gives the corrected spectra.

    Parameters
    ----------
    n_components : int
        The rank.
    order : int
        Of the polynomial.
    fit_intercept : bool
        Whether to fit column offsets, the counterpart of centring.
    loss, limits
        As in `mltorch.mlpca`. Limits that differ between samples go to the methods, beside `sd`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import DriftCorrector
    >>> corrector = DriftCorrector(1, order=0).fit([[1, 2, 1], [2, 4, 2], [3, 6, 3]])
    >>> corrector.transform([[14, 18, 14]]).round(2)
    array([[4., 8., 4.]])
    """

    _method, _not_for_the_fit = "mlpca", ("order",)
    _stale_errors_remedy = "Leave it out, and give the drift as noise.LowRank(sd, polynomials)."

    def __init__(
        self,
        n_components: int = 2,
        *,
        order: int = 2,
        fit_intercept: bool = True,
        loss: Any = "gaussian",
        limits: tuple[Any, Any] | None = None,
        device: str = "auto",
    ) -> None:
        self.n_components, self.order = n_components, order
        self.fit_intercept, self.device = fit_intercept, device
        self.loss, self.limits = loss, limits

    @applying
    def transform(self, X: Any, sd: Any = None, noise: Any = None, limits: Any = None) -> Array:
        X = self._validated(X, errors=(sd, noise))
        errors = self._own_or_usual(sd, noise) | {"limits": self._limits_of(X, limits)}
        found = arrays.correct_drift(self.model_, X, self.order, **errors, device=self.device)
        return self._put_out(X, found.corrected)


class TargetFactorAnalysis(Estimator):
    """Tests spectra against the components of X, which it keeps. See `mltorch.target_test`.

    Parameters
    ----------
    n_components : int
        The rank.
    n_starts
        As in `mltorch.mlpca`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import TargetFactorAnalysis
    >>> analysis = TargetFactorAnalysis(1).fit([[1, 2, 3], [2, 4, 6], [3, 6, 9]], sd=0.1)
    >>> analysis.test([[10, 20, 30], [3, 2, 1]]).p_value > 0.01
    array([ True, False])
    """

    __metadata_request__fit = ERRORS

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_starts: int | str = "auto",
        random_state: Any = 0,
        device: str = "auto",
    ) -> None:
        self.n_components, self.n_starts = n_components, n_starts
        self.random_state, self.device = random_state, device

    @fitting_without_y
    def fit(self, X: Any, y: Any = None, sd: Any = None, noise: Any = None) -> TargetFactorAnalysis:
        """``model_`` is the MLPCA of X, whose `p_value` says whether the rank and errors hold."""
        self._X = self._validated(X, is_fitting=True, errors=(sd, noise)).copy()
        self._errors = copy.deepcopy(given_errors(sd, noise))
        if isinstance(noise, Estimated):
            raise noise._refusal()
        self.model_ = arrays.mlpca(labelled(self, self._X), noise=self._errors, **self._settings())
        return self

    @testing
    def test(self, X: Any, target_sd: Any = 0.0) -> Any:
        """A `TargetTest` of the targets in the rows of X."""
        targets = self._validated(X)
        settings = self._settings() | {"init": self.model_, "n_starts": 1}
        return arrays.target_test(
            self._X, targets, noise=self._errors, target_sd=target_sd, **settings
        )


class _Constrained(_Scores):
    def __init__(
        self,
        n_components: int = 2,
        *,
        constraints: Any = None,
        loss: Any = "gaussian",
        limits: tuple[Any, Any] | None = None,
        n_starts: int | str = "auto",
        tol: float = 1e-10,
        max_iter: int = 1000,
        random_state: Any = 0,
        device: str = "auto",
    ) -> None:
        self.n_components, self.constraints, self.n_starts = n_components, constraints, n_starts
        self.loss, self.limits = loss, limits
        self.tol, self.max_iter, self.random_state, self.device = (
            tol,
            max_iter,
            random_state,
            device,
        )


class PARAFAC(_Constrained):
    """PARAFAC of samples that have two or more ways each. See `mltorch.parafac`.

    Parameters
    ----------
    n_components : int
        The rank.
    constraints, n_starts, tol, max_iter
        As in `mltorch.parafac`.
    loss, limits
        As in `mltorch.parafac`. Limits that differ between samples go to the methods, beside `sd`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    The scores are in proportion to the amounts.

    >>> import numpy as np
    >>> from mltorch.sklearn import PARAFAC
    >>> X = np.multiply.outer([1, 2, 5], np.outer([1, 2], [3, 1]))
    >>> scores = PARAFAC(1).fit_transform(X)[:, 0]
    >>> (scores / scores[0]).round(2)
    array([1., 2., 5.])
    """

    _method, _is_multiway = "parafac", True


class MCR(_Constrained):
    """Curve resolution, whose scores are the concentrations. See `mltorch.mcr`.

    Parameters
    ----------
    n_components : int
        The rank.
    constraints, n_starts, tol, max_iter
        As in `mltorch.mcr`.
    loss, limits
        As in `mltorch.mcr`. Limits that differ between samples go to the methods, beside `sd`.
    random_state : int, RandomState or None
        Seeds the random starts.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import MCR
    >>> X = [[8, 4, 0], [0, 2, 4], [6, 3.5, 1]]
    >>> MCR(2, constraints={0: "closure"}).fit_transform(X)[2].round(2)
    array([0.75, 0.25])
    """

    _method = "mcr"
