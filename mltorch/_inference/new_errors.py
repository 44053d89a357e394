"""The errors of new samples, by a fit that estimated its own."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mltorch._data.likelihood import Likelihood
from mltorch._data.tensors import is_traced, wants_gradient, working_dtype
from mltorch._data.validation import Observations
from mltorch._inference.span import Span, solve_samples
from mltorch._utils.warnings import ConvergenceWarning, holding_warnings, warn
from mltorch.noise import Estimated, Independent, Noise
from mltorch.noise._base import of_samples
from mltorch.noise._unknown import SdTerms
from mltorch_kernels.cells import Index

_MOST_ROUNDS, _UNDAMPED = 200, 10
_SETTLED = 1e-5  # the relative change of an sd
_MOST_SAMPLES = 1000  # enough for a median


class NewErrors(Independent):
    """`sd` is only the stated one. The estimate is applied when it meets a chunk of samples."""

    def __init__(self, span: Span, terms: SdTerms) -> None:
        super().__init__(terms.stated)
        self._span, self._terms, self.follows_signal = span, terms, bool(terms.proportion.numel())

    def of(self, X: Tensor) -> Independent:
        """Errors that follow the signal are found by projecting over and over."""
        dtype, stated = working_dtype(X.device), self._sd(X.shape)
        terms = SdTerms(*(each.to(X.device, dtype) for each in (*self._terms[:3], stated)))
        if not self.follows_signal:
            return Independent(terms.sd(None))
        basis, likelihood = (
            self._span.basis(X.device, dtype),
            Likelihood.of(self._span.loss, None, X),
        )
        sd = terms.sd(X.detach().to(dtype, copy=True).nan_to_num_(0, 0, 0))
        for count in range(_MOST_ROUNDS):
            with holding_warnings():  # the projection itself gives them
                scores = solve_samples(
                    self._span, X, Independent(sd), likelihood
                ).coefficients.nan_to_num(0)
            fitted = scores @ basis.vectors.T + (0 if basis.shift is None else basis.shift)
            ratio = terms.sd(fitted.view(X.shape)).div_(sd).nan_to_num_(1, 1).log_()
            if ratio.abs().max() <= max(_SETTLED, 100 * torch.finfo(dtype).eps):
                break
            sd = ratio.mul_(1 if count < _UNDAMPED else 0.3).exp_().mul_(sd)
        else:
            warn(
                "The sd of some samples did not settle, as they lie far from the model. Give sd.",
                ConvergenceWarning,
            )
        return Independent(sd)

    def _observe(self, X: Tensor) -> Observations:
        return self.of(X)._observe(X)

    def _of_rows(self, rows: Index, shape: torch.Size) -> NewErrors:
        stated = of_samples(self._sd(shape), rows, len(shape))
        return NewErrors(self._span, self._terms._replace(stated=stated))


def new_errors(span: Span, sd: Any, noise: Noise | None) -> NewErrors | None:
    """None unless the fit estimated its errors and no others are given.

    A new sample has the median row factor and, unless it states its own, the median stated sd.
    """
    if not span.sd_terms or sd is not None or not (noise is None or isinstance(noise, Estimated)):
        return None
    terms, stated = SdTerms(*span.sd_terms), None
    if noise is not None:
        if not terms.serves(noise, span.known.shape):
            own = f"Estimated({terms.kind!r}{', sd=...' * bool(terms.stated.numel())})"
            raise ValueError(
                f"The model was fitted with noise={own}, and cannot apply {noise!r} to new "
                "samples. Pass the same, their sd, or neither."
            )
        noise._check_use()
        stated = noise.sd
    if stated is None and terms.stated.numel():
        some = terms.stated[:: math.ceil(len(terms.stated) / _MOST_SAMPLES)]
        some = some.where((some > 0) & some.isfinite(), math.nan)
        stated = some.nanmedian(0).values.nan_to_num(math.inf)
    stated = terms.rows.new_ones(()) if stated is None else stated
    return NewErrors(span, terms._replace(rows=terms.rows.median(), stated=stated))


def for_projection(span: Span, X: Any, sd: Any, noise: Noise | None, limit: Any) -> Noise | None:
    """The `noise` to project with."""
    if (errors := new_errors(span, sd, noise)) is None:
        return noise
    if not errors.follows_signal:
        return errors if limit is not None else Independent(errors._terms.sd(None))
    if is_traced() or wants_gradient(X):
        raise ValueError(
            "Gradients are not computed through an sd that follows the signal. Detach X, or give "
            "its sd."
        )
    return errors
