"""Target factor analysis, as a likelihood-ratio test."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.spectra import checked_spectra
from mltorch._data.tensors import as_tensor, narrow
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._models.result import Result, upper_tail
from mltorch._solvers.options import check_passed_on
from mltorch._utils.warnings import ConvergenceWarning, holding_warnings, warn
from mltorch.noise import Noise
from mltorch.noise._low_rank import independent_sd
from mltorch.noise._propagate import with_row
from mltorch.noise._rebuild import given_errors

# An exact target is given an sd this far below the least that X could have of it.
_EXACT = 1e-3
_SLACK = 0.01  # of chi², for the convergence of two fits


@dataclass(frozen=True, eq=False, repr=False)
class TargetTest(Result):
    """What `target_test` returns. For one target given as a vector, the axis k is left out.

    Attributes
    ----------
    chi2, dof : (k,)
        The rise of chi² when the model has to hold the target too, and its degrees of freedom.
    p_value : (k,)
        A small one says that the target is not in the space of the components.
    fitted : (k, n)
        The nearest spectrum in the space fitted to X alone, in the target's gaps too.
    converged : (k,) bool
        Where false, `chi2` is not to be trusted.
    """

    chi2: Tensor
    dof: Tensor
    fitted: Tensor
    converged: Tensor

    @property
    def p_value(self) -> Tensor:
        return upper_tail(self.chi2, self.dof)

    def __repr__(self) -> str:
        tails = ", ".join(f"{each:.3g}" for each in self.p_value.flatten().tolist())
        return f"TargetTest(p_value=[{tails}])"


@by_label()
def target_test(
    X: Any,
    targets: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    target_sd: Any = 0.0,
    **options: Any,
) -> TargetTest:
    """Test whether each of some spectra lies in the space of the components of X.

    X is fitted alone and then with each target as one more row, so that the test allows for the
    uncertainty of the fitted space.

    Parameters
    ----------
    X : (m, n)
        Not centred. To test profiles over the samples, pass its transpose.
    targets : (n,) or (k, n)
        In any scale. NaN marks a channel that is not known.
    rank : int
        The number of components.
    sd, noise
        The errors of X, as in `mlpca`. One of the two is needed.
    target_sd : broadcastable to targets
        Their independent errors. Zero is error-free.
    **options
        As in `mlpca`, but for `offset`.

    Returns
    -------
    TargetTest
        A small `p_value` says that a target is not in that space.

    References
    ----------
    Malinowski (1991). Factor Analysis in Chemistry, 2nd edition. Wiley.

    Examples
    --------
    >>> import torch, mltorch
    >>> X = torch.tensor([[1.0, 2, 3], [2, 4, 6], [3, 6, 9]])
    >>> targets = torch.tensor([[10.0, 20, 30], [3, 2, 1]])
    >>> mltorch.target_test(X, targets, 1, sd=0.1).p_value > 0.01
    tensor([ True, False])
    """
    if (errors := given_errors(sd, noise)) is None:
        raise ValueError("A target test needs the errors of X. Pass sd= or noise=.")
    if options.pop("offset", None) is not None:
        raise ValueError("A target test takes no offset. Raise the rank by one in its place.")
    check_passed_on(options, "target_test")
    (X, dtype), given = checked_spectra(X, errors), as_tensor(targets, "targets")
    targets, target_sd = _checked_targets(given.to(X), target_sd, X.shape[1])
    fit = mlpca(X, rank, noise=errors, **options)
    # Nothing can be tested in a channel whose loadings are undetermined.
    targets = targets.masked_fill(~fit._known_columns, math.nan)
    if (dof := (~targets.isnan()).sum(1) - rank).min() < 1:
        raise ValueError(
            f"Target {int(dof.argmin())} shares only {int(dof.min()) + rank} channels with X, so "
            f"any {rank} components would fit it. Give more channels, or lower the rank."
        )
    target_sd = target_sd.maximum(_least_sd(X, errors, targets))
    pairs = zip(targets, target_sd, strict=True)
    joint = [_with_target(X, errors, fit, *pair, options) for pair in pairs]
    rise = torch.stack([each.chi2 for each in joint]) - fit.chi2
    converged = rise.new_tensor([each.converged and fit.converged for each in joint]).bool()
    if (is_lower := rise < -_SLACK).any():
        warn(
            "X fits better with a target than without, so its own fit is a local minimum and no "
            "p-value holds. Try another seed, or lower the rank.",
            ConvergenceWarning,
        )
    fitted = fit.project(targets, sd=target_sd).reconstruct()
    fields = (
        narrow(rise.clamp(min=0), dtype),
        dof,
        narrow(fitted, dtype),
        converged & ~is_lower.any(),
    )
    return TargetTest(*(each[0] if given.ndim == 1 else each for each in fields))


def _checked_targets(targets: Tensor, target_sd: Any, n: int) -> tuple[Tensor, Tensor]:
    if targets.ndim not in (1, 2) or targets.shape[-1] != n or not targets.numel():
        raise ValueError(
            f"targets has shape {tuple(targets.shape)}, but X needs ({n},) or (targets, {n})."
        )
    targets, sd = targets.reshape(-1, n), as_tensor(target_sd, "target_sd", math.inf).to(targets)
    try:
        sd = sd.expand_as(targets)
    except RuntimeError:
        raise ValueError(
            f"target_sd has shape {tuple(sd.shape)}, which does not broadcast to that of targets."
        ) from None
    targets = targets.masked_fill(sd == math.inf, math.nan)
    sd = sd.masked_fill(targets.isnan(), 0)
    if not (sd >= 0).all():
        raise ValueError("target_sd is negative or NaN. Give a positive sd, or 0 for exact values.")
    if targets.isinf().any() or not targets.nan_to_num(0).any(1).all():
        raise ValueError(
            "A target is infinite, or zero throughout. Give a spectrum, with NaN where not known."
        )
    return targets, sd


def _least_sd(X: Tensor, errors: Noise, targets: Tensor) -> Tensor:
    """(k, n): the sd for an exact target, a small share of the precision with which X gives it."""
    sd = independent_sd(errors, X).expand_as(X)
    pooled = (~X.isnan() / sd.square()).mean(0).rsqrt()
    pooled = pooled.where(pooled.isfinite(), sd.max())
    share = (targets.square().nansum(1, True) / X.square().nansum()).sqrt()
    return _EXACT * share * pooled


def _with_target(
    X: Tensor, errors: Noise, fit: MLPCAFit, target: Tensor, sd: Tensor, options: dict[str, Any]
) -> MLPCAFit:
    # Any scale gives the same chi². That of a typical row keeps the weights closest together.
    scale = (X.square().nanmean() / target.square().nanmean()).sqrt()
    values, both = torch.cat((X, scale * target[None])), with_row(errors, X.shape, scale * sd)
    options = options | {"init": fit}
    with holding_warnings() as held:
        joint = mlpca(values, fit.scores.shape[1], noise=both, **options)
    for message, category in held:
        if category is ConvergenceWarning:  # the fit of X has raised the other warnings
            warn(message, category)
    return joint
