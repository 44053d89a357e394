"""Cross-validation over ranks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from mltorch._calibration.components import components
from mltorch._calibration.folds import latent_folds, nested_folds, score_folds
from mltorch._calibration.inputs import Standards, standards
from mltorch._calibration.likelihood import (
    from_latent,
    latent_fit,
    reference_sd,
    regressed_samples,
    with_known_errors,
)
from mltorch._calibration.linear import from_components
from mltorch._calibration.result import Calibration
from mltorch._calibration.rounding import warn_of_fewer
from mltorch._data.boundary import by_label
from mltorch._data.likelihood import Likelihood
from mltorch._data.sampling import shuffled
from mltorch._data.tensors import narrow, whole_number
from mltorch._models.result import Result
from mltorch._utils.warnings import holding_warnings, warn
from mltorch.noise import Noise
from mltorch.noise._estimate import group_numbers

_LATENT = ("mlpcr", "mllrr")
_METHODS = ("pls", "pcr", *_LATENT)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Result):
    """What `cross_validate` returns. Printing it gives a table.

    Attributes
    ----------
    ranks : list of int
    rmsecv, rmsec : (ranks, k), or (ranks,) if y is a vector
    predictions : (ranks, m, k)
        Of each sample, by the model that left it out.
    rank : int
        The one with the least `rmsecv`, each response's taken over its own spread.
    models : dict of int to Calibration
        Fitted to all samples.
    converged : bool
    """

    rmsecv: Tensor
    predictions: Tensor
    rank: int
    models: dict[int, Calibration]
    converged: bool

    @property
    def ranks(self) -> list[int]:
        return list(self.models)

    @property
    def rmsec(self) -> Tensor:
        return torch.stack([model.rmsec for model in self.models.values()])

    def __repr__(self) -> str:
        lines = ["rank  rmsecv of each response"]
        for rank, errors in zip(self.ranks, self.rmsecv, strict=True):
            cells = "".join(f"{each:11.4g}" for each in errors.flatten().tolist())
            lines.append(f"{rank:4}{cells}" + "  selected" * (rank == self.rank))
        return "\n".join(lines)


@by_label()
def cross_validate(
    X: Any,
    y: Any,
    ranks: Iterable[int],
    method: Literal["pls", "pcr", "mlpcr", "mllrr"] = "mlpcr",
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    folds: int | None = None,
    groups: Any = None,
    leave_out: Literal["samples", "scores"] = "samples",
    fit_intercept: bool = True,
    seed: int | None = 0,
    **options: Any,
) -> CrossValidation:
    """Predict each sample from a calibration that leaves it out, at each of several ranks.

    Parameters
    ----------
    X, y, sd, noise, fit_intercept, **options
        As in the method's own function. The errors are cut along with the samples, and
        `noise.Estimated` is estimated anew in each fold that leaves out "samples".
    loss, limits
        For "mlpcr" and "mllrr", as in their own functions. The limits are cut too.
    ranks : iterable of int
        For example ``range(1, 7)``.
    method : "pls", "pcr", "mlpcr" or "mllrr"
        The calibration.
    folds : int, optional
        How many, filled at random by `seed`. By default each sample or group is left out alone.
    groups : (m,), optional
        Labels of any kind. Samples with the same label, such as replicates, stay together.
    leave_out : "samples" or "scores"
        With "scores", for "pcr" and "mlpcr", the components come from all samples and only the
        regression is redone (Andrews 1997). That is quicker, and a little optimistic.
    seed : int or None
        Seeds the folds and any random starts. None draws from torch's global generator.

    Returns
    -------
    CrossValidation
        The RMSECV at each rank, the best rank, and the left-out predictions.

    References
    ----------
    Wold (1978). Cross-validatory estimation of the number of components in factor and principal
        components models. Technometrics 20.
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, chapter 5.

    Examples
    --------
    Mixtures of two species need two components.

    >>> import torch, mltorch
    >>> _ = torch.manual_seed(0)
    >>> amounts = torch.rand(12, 2)
    >>> X = amounts @ torch.rand(2, 6) + 0.01 * torch.randn(12, 6)
    >>> mltorch.cross_validate(X, amounts, [1, 2], "pls", folds=3).rank
    2
    """
    is_latent = isinstance(method, str) and method in _LATENT
    given = standards(X, y, sd, noise, fit_intercept, may_estimate=is_latent)
    _check_method(method, leave_out, options)
    if not is_latent and Likelihood.of(loss, limits, given.X):
        raise TypeError(f'{method} takes no loss or limits. Use method="mlpcr".')
    given = given.under(loss, limits)
    kept = _kept(given.X.shape, folds, groups, seed).to(given.X.device)
    ascending = _checked_ranks(ranks, given, kept, is_latent)
    with holding_warnings() as held:  # which every fold would repeat
        if is_latent:
            runs = [
                _latent(method, given, rank, kept, leave_out, options | {"seed": seed})
                for rank in ascending
            ]
            models, each_rank, ends = zip(*runs, strict=True)
            predictions, converged = torch.stack(each_rank), all(ends)
        else:
            models, predictions = _linear(method, given, ascending, kept, leave_out, **options)
            converged = True
    for each in dict.fromkeys(held):
        warn(*each)
    rmsecv = (predictions - given.y).square().nanmean(1).sqrt()
    best = int((rmsecv / given.y_spread).nan_to_num(0, 0).square().sum(1).argmin())
    rmsecv, predictions = (
        narrow(each[..., 0] if given.is_single else each, given.dtype)
        for each in (rmsecv, predictions)
    )
    by_rank = dict(zip(ascending, models, strict=True))
    return CrossValidation(rmsecv, predictions, ascending[best], by_rank, converged)


def _check_method(method: Any, leave_out: Any, options: dict[str, Any]) -> None:
    if not (isinstance(method, str) and method in _METHODS):
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
    if leave_out != "samples" and not (leave_out == "scores" and method in ("pcr", "mlpcr")):
        raise ValueError(
            f'leave_out must be "samples", or for pcr and mlpcr "scores", not {leave_out!r}.'
        )
    if method not in _LATENT and (unknown := set(options) - {"scale"}):
        raise TypeError(f"{method} takes no option {unknown.pop()!r}. Its only one is scale.")


def _checked_ranks(ranks: Any, given: Standards, kept: Tensor, is_latent: bool) -> list[int]:
    """In rising order. PLS and PCR may ask for too many, since they use only those there are."""
    listed = ranks if isinstance(ranks, Iterable) else ()
    ascending = sorted({whole_number(rank, "each rank", 1) for rank in listed})
    highest = min(int(kept.sum(1).min()) - given.has_intercept, given.X.shape[1])
    if not ascending or (is_latent and ascending[-1] > highest) or highest < 1:
        raise ValueError(
            f"ranks must list the ranks to try, like range(1, 7), not {ranks!r}. These folds allow "
            f"at most {highest}."
        )
    return ascending


def _linear(
    method: str,
    given: Standards,
    ranks: list[int],
    kept: Tensor,
    leave_out: str,
    *,
    scale: Any = False,
) -> tuple[tuple[Calibration, ...], Tensor]:
    found = components(method, given, ranks[-1], scale)
    models = tuple(from_components(method, given, found.first(rank), scale) for rank in ranks)
    warn_of_fewer(models[-1].rank, ranks[-1], given.X.shape)
    if leave_out == "samples":
        predictions, fewest = nested_folds(method, given, kept, ranks, scale)
        if models[-1].rank == ranks[-1]:
            warn_of_fewer(fewest, ranks[-1], given.X.shape, " in some folds")
        return models, predictions
    known = torch.ones_like(kept[0])
    each_rank = [score_folds(given, found.scores[:, :rank], known, kept) for rank in ranks]
    return models, torch.stack(each_rank)


def _latent(
    method: str, given: Standards, rank: int, kept: Tensor, leave_out: str, options: dict[str, Any]
) -> tuple[Calibration, Tensor, bool]:
    stated, given_sd = given.errors, options.pop("y_sd", 0.0) if method == "mllrr" else None
    given = with_known_errors(given, rank, options, has_own_init=method == "mlpcr")
    y_sd = reference_sd(given, given_sd, rank) if method == "mllrr" else None
    whole = latent_fit(given, rank, y_sd, options)
    if leave_out == "scores":
        counted = regressed_samples(given, whole)
        predictions, converged = score_folds(given, whole.scores, counted, kept), True
    else:
        predictions, converged = latent_folds(
            given._replace(errors=stated), y_sd, whole, kept, options
        )
    model = from_latent(given, whole)
    return model, predictions, converged and model.converged


def _kept(shape: torch.Size, folds: int | None, groups: Any, seed: int | None) -> Tensor:
    """(folds, m) bool: the samples that each fold keeps."""
    labels = range(shape[0]) if groups is None else groups
    group = torch.tensor(group_numbers(labels, shape), device="cpu")
    count = int(group.max()) + 1
    if folds is not None:
        group = shuffled(count, seed)[group] % whole_number(folds, "folds", 2)
    if count < (folds or 2):
        raise ValueError(
            f"{count} samples or groups cannot fill {folds or 2} folds. Use fewer folds or more "
            "groups."
        )
    return group != torch.arange(folds or count, device="cpu")[:, None]
