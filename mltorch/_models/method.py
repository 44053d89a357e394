"""What the pipeline needs of each kind of fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._data.samples import Samples
from mltorch._data.validation import Observations
from mltorch._inference.projection import residual_sd
from mltorch._models.factorisation import Factorisation
from mltorch._models.result import Fit, is_found_once, warn_of_found_once, warn_unless_converged
from mltorch._models.robust import loss_fields
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution


class TooFewCells(ValueError):
    """No model of this rank is determined."""


class Method:
    """One call's model, with its arguments checked against the shape of X."""

    kind: type[Fit]
    batch_kind: Any
    title: str  # such as "MLPCA of rank 3"
    is_nonnegative = False  # whether its constraints keep every fitted value from being negative

    def __init__(self, samples: Samples, n_batch_axes: int) -> None:
        self.batch, self.shape = samples.shape[:n_batch_axes], samples.whole_shape[n_batch_axes:]
        self.dtype, self.team = samples.like.dtype, samples.team
        self.has_errors = samples.has_errors
        self.like = samples.like[(0,) * n_batch_axes]

    def start(self, init: Any) -> Any:
        """`init`, checked: a name, or tensors with the members first and a method `mapped`."""
        raise NotImplementedError

    def solve(self, observations: Observations, start: Any, options: Options) -> Solved:
        """For one set of data, or for a batch whose members are all `regular`."""
        raise NotImplementedError

    def regular(self, observed: Tensor, start: Any) -> Tensor:
        """The members that need none of the care that one set of data gets, by their cells."""
        raise NotImplementedError

    def blank(self) -> dict[str, Any]:
        """The model's own fields, for one member that could not be fitted."""
        raise NotImplementedError

    def factorisation(self, fit: Any) -> Factorisation:
        raise NotImplementedError

    def suspects(self, fits: Any) -> Tensor:
        """The members of a batch in which `diagnose` may find more than hidden components."""
        return torch.zeros_like(fits.converged)

    def diagnose(self, fit: Any, observations: Observations) -> None:
        """Warn of whatever makes a fit's components untrustworthy."""
        raise NotImplementedError


class Solved(NamedTuple):
    fields: dict[str, Any]  # of the result
    solution: Solution
    error_dof: Any  # from which the level of the errors may be estimated


def fit_one(method: Method, samples: Samples, start: Any, options: Options) -> Any:
    observations = samples.observe()
    fields, solution, dof = method.solve(observations, start, options)
    warn_unless_converged(solution, method.title)
    if is_found_once(solution, options)[0]:
        warn_of_found_once(method.title)
    fields |= loss_fields(samples.likelihood, solution, fields["chi2"])
    level = (
        None
        if samples.has_errors or samples.likelihood
        else residual_sd(float(fields["chi2"]), dof)
    )
    fit = method.kind(**fields, _residual_sd=level)  # type: ignore[call-arg]
    method.diagnose(fit, observations)
    return fit
