"""The pretreatments, and the estimator that carries errors through them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from sklearn.base import OneToOneFeatureMixin, clone
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from mltorch import numpy as arrays
from mltorch import pretreatment
from mltorch.sklearn._base import ERRORS, Array, ErrorBlindStep, Estimator, Step
from mltorch.sklearn._decompositions import MLPCA
from mltorch.sklearn._labels import applying, fitting, fitting_without_y, labelled
from mltorch.sklearn._regressors import CLS, LWR, MLLRR, MLPCR


class _Pretreatment(OneToOneFeatureMixin, ErrorBlindStep):
    _method: ClassVar[str]
    _stale_errors_remedy = "Use mltorch.sklearn.WithPretreatment(steps, estimator) in its place."
    device: str

    @fitting_without_y
    def fit(self, X: Any, y: Any = None, sd: Any = None, noise: Any = None) -> Any:
        """Errors are not used. A later step that is given the same ones refuses them."""
        X = self._validated(X, is_fitting=True, least_samples=1)
        self._note_errors(sd, noise, is_fitting=True)
        self.model_ = arrays.fit_pretreatment(labelled(self, X), self._step(), device=self.device)
        return self

    @applying
    def transform(self, X: Any, sd: Any = None, noise: Any = None) -> Array:
        X = self._validated(X)
        self._note_errors(sd, noise)
        return self._put_out(X, self.model_.apply(X))

    def _step(self) -> Any:
        settings = {name: each for name, each in self._settings().items() if name != "device"}
        return getattr(pretreatment, self._method)(**settings)


class MSC(_Pretreatment):
    """Multiplicative scatter correction. See `mltorch.pretreatment.msc`.

    Parameters
    ----------
    reference, channels
        As in `mltorch.pretreatment.msc`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import MSC
    >>> MSC(reference=[1, 2, 4]).fit_transform([[12, 14, 18]]).round(2)
    array([[1., 2., 4.]])
    """

    _method = "msc"

    def __init__(
        self, reference: Any = None, *, channels: Any = None, device: str = "auto"
    ) -> None:
        self.reference, self.channels, self.device = reference, channels, device


class UnitArea(_Pretreatment):
    """Division of each spectrum by its sum. See `mltorch.pretreatment.unit_area`.

    Parameters
    ----------
    channels
        As in `mltorch.pretreatment.unit_area`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import UnitArea
    >>> UnitArea().fit_transform([[1, 3], [20, 60]]).round(2)
    array([[0.25, 0.75],
           [0.25, 0.75]])
    """

    _method = "unit_area"

    def __init__(self, *, channels: Any = None, device: str = "auto") -> None:
        self.channels, self.device = channels, device


class Baseline(_Pretreatment):
    """Removal of a polynomial baseline. See `mltorch.pretreatment.baseline`.

    Parameters
    ----------
    order, channels
        As in `mltorch.pretreatment.baseline`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import Baseline
    >>> Baseline(1, channels=[0, 4]).fit_transform([[1, 3, 8, 5, 5]])[0, 1:4].round(2)
    array([1., 5., 1.])
    """

    _method = "baseline"

    def __init__(self, order: int = 1, *, channels: Any = None, device: str = "auto") -> None:
        self.order, self.channels, self.device = order, channels, device


class SavitzkyGolay(_Pretreatment):
    """Smoothing and derivatives. See `mltorch.pretreatment.savitzky_golay`.

    Parameters
    ----------
    window, order, derivative, spacing
        As in `mltorch.pretreatment.savitzky_golay`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import SavitzkyGolay
    >>> SavitzkyGolay(3, derivative=1).fit_transform([[1, 4, 9, 16, 25]]).round(2)
    array([[ 2.,  4.,  6.,  8., 10.]])
    """

    _method = "savitzky_golay"

    def __init__(
        self,
        window: int = 11,
        order: int = 2,
        *,
        derivative: int = 0,
        spacing: float = 1.0,
        device: str = "auto",
    ) -> None:
        self.window, self.order, self.derivative = window, order, derivative
        self.spacing, self.device = spacing, device


class FourierFilter(_Pretreatment):
    """Keeps a band of frequencies. See `mltorch.pretreatment.fourier`.

    Parameters
    ----------
    low, high, taper
        As in `mltorch.pretreatment.fourier`.
    device : str
        Where to compute, as in `mltorch.numpy`.

    Examples
    --------
    >>> from mltorch.sklearn import FourierFilter
    >>> FourierFilter(high=0.05).fit_transform([[1, 3, 1, 3, 1, 3]]).round(2)
    array([[2., 2., 2., 2., 2., 2.]])
    """

    _method = "fourier"

    def __init__(
        self, *, low: float = 0.0, high: float = 0.5, taper: float = 0.0, device: str = "auto"
    ) -> None:
        self.low, self.high, self.taper, self.device = low, high, taper, device


def _if_it_has(method: str) -> Callable[..., Any]:
    return available_if(lambda self: hasattr(self.estimator, method))


class WithPretreatment(Step):
    """Pretreatments and then a maximum-likelihood estimator, with the errors carried between.

    Every method takes raw spectra and their errors. If `fit` is given none, this is a Pipeline.

    Parameters
    ----------
    steps : a pretreatment, or a list or Pipeline of them
        From `MSC`, `UnitArea`, `Baseline`, `SavitzkyGolay` and `FourierFilter`. A search reaches
        the parameters of a single one as ``steps__window``, and those in a Pipeline by its names.
    estimator : MLPCA, MLPCR, MLLRR, CLS or LWR
        It is cloned, and the clone is fitted.

    Attributes
    ----------
    model_ : Pretreatment
    estimator_
        The fitted estimator. Given errors, it sees the coordinates of `Pretreatment.reduce`.

    Examples
    --------
    >>> from mltorch.sklearn import MLPCR, Baseline, WithPretreatment
    >>> X, y = [[5, 6, 5], [0, 2, 0], [2, 5, 2]], [1, 2, 3]
    >>> model = WithPretreatment(Baseline(0), MLPCR(1)).fit(X, y, sd=0.1)
    >>> model.predict([[50, 54, 50]], sd=0.1).round(2)
    array([4.])
    """

    __metadata_request__fit = ERRORS | {"y_sd": True}
    __metadata_request__predict = __metadata_request__transform = ERRORS
    __metadata_request__score = ERRORS

    def __init__(self, steps: Any = (), estimator: Any = None) -> None:
        self.steps, self.estimator = steps, estimator

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.estimator, Estimator):
            inner = get_tags(self.estimator)
            for name in "estimator_type", "target_tags", "regressor_tags", "transformer_tags":
                setattr(tags, name, getattr(inner, name))
        return tags

    @fitting
    def fit(
        self, X: Any, y: Any = None, sd: Any = None, noise: Any = None, y_sd: Any = None
    ) -> WithPretreatment:
        """`y_sd` is for `MLLRR`."""
        X, steps = self._validated(X, is_fitting=True, errors=(sd, noise)), self._steps()
        self._keep_usual_errors(X, sd, noise)
        is_closed = self._usual is not None and any(isinstance(s, MSC | UnitArea) for s in steps)
        if is_closed and not getattr(self.estimator, "fit_intercept", True):
            raise ValueError(
                "MSC and UnitArea give all samples a constant part, so the estimator needs "
                "fit_intercept=True."
            )
        self.model_ = arrays.fit_pretreatment(
            labelled(self, X),
            *(each._step() for each in steps),
            sd=sd,
            noise=noise,
            device=self.estimator.device,
        )
        Z, errors = self._carried(X, sd, noise)
        more = {} if y_sd is None else {"y_sd": y_sd}
        self.estimator_ = clone(self.estimator)
        self.estimator_.fit(Z, y, noise=errors, **more)
        return self

    def fit_transform(self, X: Any, y: Any = None, sd: Any = None, noise: Any = None) -> Any:
        return self.fit(X, y, sd, noise).transform(X, sd, noise)

    @applying
    def transform(self, X: Any, sd: Any = None, noise: Any = None) -> Array:
        """Each sample's maximum-likelihood scores."""
        return self._through("transform", X, sd, noise)

    @_if_it_has("transform")
    def get_feature_names_out(self, input_features: Any = None) -> Array:
        check_is_fitted(self, "estimator_")
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)  # checks them
        return self.estimator_.get_feature_names_out()

    @_if_it_has("predict")
    @applying
    def predict(self, X: Any, sd: Any = None, noise: Any = None) -> Array:
        return self._through("predict", X, sd, noise)

    @_if_it_has("assess")
    @applying
    def assess(self, X: Any, sd: Any = None, noise: Any = None) -> Any:
        """A `Prediction`: intervals, leverage, and the test for samples outside the calibration."""
        return self._through("assess", X, sd, noise)

    @_if_it_has("predict")
    @applying
    def score(
        self, X: Any, y: Any, sample_weight: Any = None, sd: Any = None, noise: Any = None
    ) -> float:
        """R² of `predict`."""
        return r2_score(y, self.predict(X, sd, noise), sample_weight=sample_weight)

    def _steps(self) -> list[Any]:
        given = self.steps
        given = [step for _, step in given.steps] if isinstance(given, Pipeline) else given
        given = given if isinstance(given, list | tuple) else [given]
        steps = [each for each in given if not (each is None or each == "passthrough")]
        if not steps or not all(isinstance(each, _Pretreatment) for each in steps):
            raise TypeError(
                "steps must be one or more of MSC, UnitArea, Baseline, SavitzkyGolay and "
                f"FourierFilter, not {self.steps!r}. The estimator centres, and needs no scaling."
            )
        if not isinstance(self.estimator, MLPCA | MLPCR | MLLRR | CLS | LWR):
            raise TypeError(
                f"estimator must be MLPCA, MLPCR, MLLRR, CLS or LWR, not {self.estimator!r}. One "
                "that takes no errors can follow the pretreatments in a Pipeline."
            )
        if self.estimator.loss not in (None, "gaussian") or self.estimator.limits is not None:
            raise ValueError(
                "The estimator has a loss or limits, which are of single cells, but a pretreatment "
                "mixes the cells of a sample. Mark outlying and censored cells as NaN in X, or use "
                "the estimator without WithPretreatment."
            )
        return steps

    def _carried(self, X: Array, sd: Any, noise: Any) -> tuple[Array, Any]:
        if self._usual is not None:
            return self.model_.reduce(X, **self._own_or_usual(sd, noise))
        if sd is not None or noise is not None:
            raise ValueError("Errors can be used here only if fit was given some too. Refit.")
        return self.model_.apply(X), None

    def _through(self, method: str, X: Any, sd: Any, noise: Any) -> Any:
        X = self._validated(X, errors=(sd, noise))
        Z, errors = self._carried(X, sd, noise)
        found = getattr(self.estimator_, method)(Z, noise=errors)
        return self._put_out(X, np.asarray(found)) if method == "transform" else found


# Only now, because set_output's wrappers would hide the condition.
for _name in "transform", "fit_transform":
    setattr(WithPretreatment, _name, _if_it_has("transform")(getattr(WithPretreatment, _name)))
