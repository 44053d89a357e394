"""A fitted calibration, whatever its method, and what it says of new samples."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mltorch._calibration.inputs import as_references
from mltorch._calibration.merit import FiguresOfMerit, figures_of_merit
from mltorch._calibration.outliers import Reference, tested_misfit
from mltorch._calibration.scoring import Projector, Rotation, Scored
from mltorch._calibration.unequal import warn_of_missing_errors
from mltorch._data.boundary import by_label
from mltorch._data.likelihood import LIMITS_NEED_SD, Likelihood
from mltorch._data.roles import new_samples
from mltorch._data.tensors import as_matrix, narrow, upper_quantile, working_dtype
from mltorch._data.usual_limits import UsualLimits, own_or_usual_limits
from mltorch._inference.new_errors import new_errors
from mltorch._models.result import Result
from mltorch._utils.warnings import warn
from mltorch.noise import Estimated, Independent, Noise
from mltorch.noise._low_rank import independent_sd
from mltorch.noise._rebuild import given_errors


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """What `Calibration.assess` returns.

    Attributes
    ----------
    y, sd : (m,) or (m, k), like the references
        The predictions, and the sd of their difference from a new reference value.
    scores : (m, p)
    leverage : (m,)
    p_value : (m,)
        The chance of so large a residual in X for a sample like the calibration's, judged by
        their residuals when each is left out. A small one says that the sample lies outside the
        calibration, so that neither `y` nor `sd` is to be trusted.
    f_ratio : (m,)
        The sample's residual variance over the calibration's (Sjöström and others 1983).
    """

    y: Tensor
    sd: Tensor
    scores: Tensor
    leverage: Tensor
    f_ratio: Tensor
    p_value: Tensor
    _dof: int
    _is_f_test: bool = True  # whether p_value is the tail of f_ratio, as in format version 1

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper prediction limits, by Student's t."""
        from scipy.special import stdtrit

        reach = float(stdtrit(max(self._dof, 1), upper_quantile(level))) * self.sd
        return self.y - reach, self.y + reach

    def __repr__(self) -> str:
        outside = int((self.p_value < 0.01).sum())
        test = " of the F test" if self._is_f_test else ""
        return f"Prediction(samples={len(self.y)}, with p_value{test} below 0.01: {outside})"


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """What `pls`, `pcr`, `cls`, `mlpcr` and `mllrr` return.

    A shape with k, the number of responses, lacks that axis if y was a vector.

    Attributes
    ----------
    method : str
    rank : int
        The number of components in use.
    scores : (m, p)
    loadings : (n, p)
        In the units of X. For `cls` they are the pure spectra.
    coefficients : (n, k), intercept : (k,)
        ``y ≈ X @ coefficients + intercept``. For the methods that weight each sample by its own
        errors, this holds for a complete sample with the usual ones.
    fitted : (m, k), rmsec : (k,)
        The predictions of the calibration samples, and the root mean square of their errors.
    leverage : (m,), studentised_residuals : (m, k)
    explained_x : (p,), explained_y : (p,)
        For `pls` and `pcr`, the fractions of the scaled sums of squares that the first components
        explain. Otherwise None.
    converged : bool, n_iter : int
    """

    method: str
    scores: Tensor
    loadings: Tensor
    fitted: Tensor
    rmsec: Tensor
    leverage: Tensor
    studentised_residuals: Tensor
    explained_x: Tensor | None
    explained_y: Tensor | None
    converged: bool
    n_iter: int
    _scoring: Rotation | Projector
    _slopes: Tensor  # (p, k): y = _level + scores @ _slopes
    _level: Tensor
    _usual: Noise | None
    _spread: Tensor  # (p + 1, p + 1): the leverage is |_spread @ (1, scores)|²
    _variance: Tensor  # (k,), of the residuals in y
    _unexplained: Tensor  # the part of that which the errors in X do not account for
    _dof: int
    _x_variance: float  # of the residuals in X, scaled or weighted
    _x_dof: int
    # The fields of a `Reference` for samples with errors, and for those without. Format version 1
    # has none.
    _references: list[tuple[Any, ...]] | None = None
    _loss_without_errors: float = 1.0
    _usual_limits: UsualLimits | None = None

    @property
    def rank(self) -> int:
        return self.scores.shape[1]

    @cached_property
    def _coefficients(self) -> Tensor:
        return self._scoring.gain(self._usual) @ self._slopes

    @property
    def coefficients(self) -> Tensor:
        return self._shaped(self._coefficients, self.scores.dtype)

    @property
    def intercept(self) -> Tensor:
        centre = self._scoring.centre * torch.ones_like(self._coefficients[:, 0])
        return self._shaped(self._level - centre @ self._coefficients, self.scores.dtype)

    @by_label(X=new_samples)
    def predict(
        self, X: Any, *, sd: Any = None, noise: Noise | None = None, limits: Any = None
    ) -> Tensor:
        """The responses of new samples, (m, n).

        `mlpcr`, `mllrr` and `cls` weight each by its own errors and gaps. With neither `sd` nor
        `noise` they assume the usual errors of the calibration. `pls` and `pcr` ignore both.

        The loss is that of the calibration, and so by default are the `limits`, if all its samples
        had the same.
        """
        X, errors = self._with_errors(X, sd, noise)
        return self._shaped(self._responses(self._see(X, errors, limits).scores), X.dtype)

    @by_label(X=new_samples)
    def rmsep(
        self, X: Any, y: Any, *, sd: Any = None, noise: Noise | None = None, limits: Any = None
    ) -> Tensor:
        """The root mean square error of `predict`, for each response."""
        predicted = self.predict(X, sd=sd, noise=noise, limits=limits)
        y = as_references(y, len(predicted)).to(predicted)
        if y.numel() != predicted.numel():
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but the predictions have {tuple(predicted.shape)}."
            )
        return (predicted - y.view_as(predicted)).square().mean(0).sqrt()

    @by_label(X=new_samples)
    def assess(
        self, X: Any, *, sd: Any = None, noise: Noise | None = None, limits: Any = None
    ) -> Prediction:
        """`predict`, with uncertainties and a test of whether each sample fits the calibration."""
        X, errors = self._with_errors(X, sd, noise)
        scored = self._see(X, errors, limits)
        leverage = leverage_of(scored.scores, self._spread.to(X.device))
        variance = self._unexplained.to(X.device) + leverage[:, None] * self._variance.to(X.device)
        # The residuals in X give the level of the errors if nothing else does.
        is_in_sd = errors is not None and self._usual is None and scored.covariance is not None
        if scored.covariance is not None:
            level = self._x_variance if errors is None and self._usual is None else 1.0
            variance = variance + level * propagated(scored.covariance, self._slopes.to(X.device))
        ratio = scored.misfit / scored.dof / (1.0 if is_in_sd else self._x_variance)
        ratio = ratio.masked_fill((scored.dof == 0) | (scored.misfit == 0) | (self._x_dof == 0), 0)
        if is_f_test := self._references is None:
            p_value = self._f_test(ratio, scored)
        else:
            p_value = self._outlier_test(X, errors, scored, leverage)
        return Prediction(
            self._shaped(self._responses(scored.scores), X.dtype),
            self._shaped(variance.sqrt().nan_to_num(math.inf, math.inf), X.dtype),
            narrow(scored.scores, X.dtype),
            narrow(leverage, X.dtype),
            narrow(ratio, X.dtype),
            p_value.to(X),
            self._dof,
            is_f_test,
        )

    def _outlier_test(
        self, X: Tensor, errors: Noise | None, scored: Scored, leverage: Tensor
    ) -> Tensor:
        assert self._references is not None
        reference = Reference(*self._references[errors is None])
        if isinstance(self._scoring, Rotation):
            return reference.p_value(scored.misfit, scored.dof)
        assert reference.loading_variance is not None
        variance = reference.loading_variance.to(scored.scores)
        if errors is not None and self._usual is None:  # the calibration took its sd to be 1
            variance, reference = variance * self._x_variance, reference._replace(level=1.0)
        errors = errors or self._usual or Independent(1.0)
        X = X.to(scored.scores) if scored.cleaned is None else scored.cleaned
        # The loadings' errors grow with the leverage. That matters only as far as they exceed the
        # sample's own, and it is capped so that no outlier can hide behind its leverage.
        fitted = self.leverage.to(X).nan_to_num(0)
        growth = (leverage.clamp(max=fitted.max()) / fitted.mean()).nan_to_num(1).clamp(min=1)
        share = variance / (variance + independent_sd(errors, X) ** 2)
        variance = variance * (1 + share * (growth[:, None] - 1))
        tested = tested_misfit(self._scoring, X, errors, variance, reference.is_cellwise)
        return reference.p_value(*tested)

    def _f_test(self, ratio: Tensor, scored: Scored) -> Tensor:
        from scipy.special import fdtrc

        warn(
            "This calibration was saved in format version 1, without its left-out residuals. So "
            "p_value is that of the F test on f_ratio, which flags many ordinary samples. Fit it "
            "again for a calibrated p_value; nothing else changes."
        )
        dof = scored.dof.clamp(min=1).cpu().numpy()
        return torch.from_numpy(fdtrc(dof, max(self._x_dof, 1), ratio.cpu().numpy()))

    @by_label(X=new_samples)
    def figures_of_merit(
        self, X: Any, *, sd: Any = None, noise: Noise | None = None
    ) -> FiguresOfMerit:
        """For complete samples X. The errors are those of one sample, so `sd` is (n,) or ()."""
        X, errors = self._checked(X), given_errors(sd, noise) or self._usual
        coefficients = (self._scoring.gain(errors) @ self._slopes).to(X.device)
        residual_sd = None
        if errors is None:
            scale = self._scoring.inverse_scale if isinstance(self._scoring, Rotation) else 1.0
            scale = scale * torch.ones_like(self._coefficients[:, 0])
            residual_sd = (math.sqrt(self._x_variance) / scale).nan_to_num(posinf=0)
        responses = self._responses(self._see(X, errors).scores)
        figures = figures_of_merit(X.to(responses), responses, coefficients, errors, residual_sd)
        return FiguresOfMerit(*(self._shaped(each, X.dtype) for each in figures))

    def _checked(self, X: Any) -> Tensor:
        X = as_matrix(X)
        if X.shape[1] != len(self.loadings):
            raise ValueError(
                f"X has {X.shape[1]} columns, but the calibration has {len(self.loadings)}. "
                "Samples are rows."
            )
        return X

    def _with_errors(self, X: Any, sd: Any, noise: Noise | None) -> tuple[Tensor, Noise | None]:
        """X, checked, and its own errors if it has any."""
        X, scoring = self._checked(X), self._scoring
        if isinstance(scoring, Projector) and (estimated := new_errors(scoring.span, sd, noise)):
            if estimated.follows_signal or getattr(noise, "sd", None) is not None:
                return X, estimated.of(X)
            noise = None  # the usual errors are the estimated ones
        if sd is None and noise is None:
            warn_of_missing_errors(self._loss_without_errors)
        elif isinstance(noise, Estimated):
            raise noise._refusal()
        return X, given_errors(sd, noise)

    def _see(self, X: Tensor, errors: Noise | None, limits: Any = None) -> Scored:
        scoring, errors = self._scoring, errors or self._usual
        loss = scoring.span.loss if isinstance(scoring, Projector) else None
        likelihood = Likelihood.of(loss, own_or_usual_limits(limits, self._usual_limits, X), X)
        X = X.to(working_dtype(X.device))
        if likelihood is None:
            return scoring.score(X, errors)
        if isinstance(scoring, Rotation):
            raise TypeError(f"{self.method} takes no limits. Calibrate with mlpcr.")
        if errors is None:
            raise ValueError(LIMITS_NEED_SD)
        return scoring.score(X, errors, likelihood)

    def _responses(self, scores: Tensor) -> Tensor:
        return self._level.to(scores) + scores @ self._slopes.to(scores)

    def _shaped(self, per_response: Tensor, dtype: torch.dtype) -> Tensor:
        return narrow(per_response[..., 0] if self.fitted.ndim == 1 else per_response, dtype)

    def __repr__(self) -> str:
        errors = ", ".join(f"{each:.4g}" for each in self.rmsec.flatten().tolist())
        shape = len(self.scores), len(self.loadings)
        return f"Calibration({self.method}, shape={shape}, rank={self.rank}, rmsec=[{errors}])"


def leverage_of(scores: Tensor, spread: Tensor) -> Tensor:
    return (spread[:, 0] + scores @ spread[:, 1:].T).square().sum(1)


def propagated(covariance: Tensor, slopes: Tensor) -> Tensor:
    return ((covariance @ slopes) * slopes).sum(1).nan_to_num(math.inf, math.inf)
