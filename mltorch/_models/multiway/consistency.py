"""Core consistency: whether a PARAFAC model has too many components."""

from __future__ import annotations

import math
from functools import reduce
from itertools import product
from typing import Any

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.factors import multiway_model
from mltorch._data.likelihood import Likelihood, refuse_counts
from mltorch._data.tensors import narrow
from mltorch._data.validation import Observations
from mltorch._models.factorisation import Factorisation, lengths, times
from mltorch._models.multiway.interchange import check_shape, parafac_factors
from mltorch._models.multiway.method import as_multiway
from mltorch._models.result import fitted_errors
from mltorch._utils.autocast import without_autocast
from mltorch._utils.warnings import ConvergenceWarning, warn
from mltorch.losses import _Gaussian
from mltorch.noise import Independent, Noise
from mltorch.noise._independent import resolve
from mltorch.noise._separable import outer
from mltorch_kernels.reweighting import terms_at, working
from mltorch_kernels.small import inverse_factor, solve

_LARGEST_CORE = 5000
_MOST_REWEIGHTINGS = 200
_SETTLED = 1e-6  # the chi² of a step: a thousandth of the core's standard error
_SAME_OBJECTIVE = 0.01  # relative; it allows for a fit in single precision


@by_label(fit=multiway_model)
@without_autocast
def core_consistency(
    fit: Any, X: Any, *, sd: Any = None, noise: Noise | None = None, limits: Any = None
) -> Tensor:
    """How nearly the best Tucker core for a PARAFAC model's factors is diagonal, in percent.

    It is ``100 (1 - |G - I|² / rank)``, where G is fitted by maximum likelihood. Near 100 the model
    is appropriate; near zero or below, the rank is too high. Each component's size is shared
    equally among the modes.

    Parameters
    ----------
    fit : ParafacFit, TensorLy's CPTensor or a list of factors
        The model to judge. G is fitted under its loss, which may not be Poisson's.
    X, sd, noise, limits
        The data that were fitted, and their errors.

    Returns
    -------
    () tensor
        At most 100. It can be negative.

    References
    ----------
    Bro and Kiers (2003). A new efficient method for determining the number of components in PARAFAC
        models. Journal of Chemometrics 17.

    Examples
    --------
    An interaction between the components, which PARAFAC lacks, lowers it.

    >>> import torch, mltorch
    >>> _ = torch.manual_seed(0)
    >>> factors = [torch.rand(size, 2) for size in (6, 5, 4)]
    >>> X = torch.einsum("ir,jr,kr->ijk", *factors)
    >>> mltorch.core_consistency(factors, X).round()
    tensor(100.)
    >>> A, B, C = factors
    >>> X += torch.einsum("i,j,k->ijk", A[:, 0], B[:, 1], C[:, 1])
    >>> bool(mltorch.core_consistency(factors, X) < 70)
    True
    """
    X, factors = as_multiway(X), parafac_factors(fit, "fit")
    check_shape(factors, X)
    errors = resolve(*fitted_errors(fit, sd, noise))
    observations, rank = errors._observe(X), factors[0].shape[1]
    cells, loss = observations.cells, getattr(fit, "_loss", None)
    refuse_counts(loss, "core_consistency", "Use split_half, or select_rank.")
    likelihood = Likelihood.of(loss, limits, X)
    if likelihood is not None:
        likelihood.check_errors(True, observations.precision is None)
    has_factors = [factor.isfinite().all(1).to(X.device) for factor in factors]
    factors = [factor.to(X.device, cells.dtype).nan_to_num(0) for factor in factors]
    size = math.prod(map(lengths, factors), start=X.new_ones(())) / cells.value_unit
    share = size ** (1 / X.ndim)
    pairs = [torch.linalg.qr((each / lengths(each)).nan_to_num(0)) for each in factors]
    floor = 64 * torch.finfo(cells.dtype).eps
    if not all(len(R) == rank and R.diagonal().abs().min() > floor for _, R in pairs):
        raise ValueError(
            "The core is not determined, because a factor has dependent columns: the rank is "
            "above the size of a mode, or a component is zero. Fit a lower rank."
        )
    bases = [Q for Q, _ in pairs]
    if likelihood is None and loss is None:
        core = _best_core(observations, bases)
    else:
        known = reduce(lambda so_far, each: so_far[..., None] & each, has_factors)
        observations = errors._observe(X.masked_fill(~known, math.nan))
        under = (likelihood or Likelihood(loss or _Gaussian(), None)).attached(observations)
        fitted = Factorisation(factors).reconstruct() / under.cells.value_unit
        core = _reweighted_core(under, bases, fitted, fit if loss else None)
        core = core * (under.cells.value_unit / cells.value_unit)
    for mode, (_, triangle) in enumerate(pairs):
        core = times(core, mode, torch.linalg.inv(triangle) / share[:, None])
    core[(torch.arange(rank, device=X.device),) * X.ndim] -= 1
    return narrow(100 * (1 - core.square().sum() / rank), X.dtype)


def _reweighted_core(given: Observations, bases: list[Tensor], fitted: Tensor, fit: Any) -> Tensor:
    """The best core under the loss of the cells, by reweighted least squares from `fitted`."""
    cells, shape, loss = given.cells, fitted.shape, given.cells.loss
    assert loss is not None
    block, fitted = cells.block(slice(None)), fitted.flatten(1)
    if fit is not None:
        found = float(given.to_chi2(terms_at(loss, block, fitted).value.sum()))
        if abs(found - float(fit.objective)) > _SAME_OBJECTIVE * max(found, 1):
            raise ValueError(
                f"The fit has an objective of {float(fit.objective):.6g}, but these arguments give "
                f"{found:.6g}. Pass the X, sd and limits that were fitted."
            )
    for _ in range(_MOST_REWEIGHTINGS):
        w, x = (each.view(shape) for each in working(loss, block, fitted, is_safe=True))
        step = Independent(w.rsqrt())._observe(x)
        core = _best_core(step, bases) * step.cells.value_unit
        before, fitted = fitted, Factorisation(bases, core).reconstruct().flatten(1)
        if (w.flatten(1) * (fitted - before).square()).sum() * loss.ratio**2 < _SETTLED:
            return core
    warn("The core did not converge, so the rank is probably too high.", ConvergenceWarning)
    return core


def _best_core(observations: Observations, bases: list[Tensor]) -> Tensor:
    """The weighted least-squares core for orthonormal `bases`."""
    rank, n_modes = bases[0].shape[1], len(bases)
    cells, precision = observations.cells, observations.precision

    def reduced(block: Tensor, rows: slice, factors: list[Tensor]) -> Tensor:
        block = block.view(-1, *map(len, factors[1:]))
        for mode in sorted(range(1, n_modes), key=lambda mode: -len(factors[mode])):
            block = times(block, mode, factors[mode].T)
        return times(block, 0, factors[0][rows].T)

    if precision is None and cells.complete and observations.sd_spread == 1:
        return torch.stack([reduced(x, rows, bases) for rows, _, x in cells.blocks()]).sum(0)
    if rank**n_modes > _LARGEST_CORE:
        raise ValueError(
            f"With weights or gaps, core consistency is limited to {_LARGEST_CORE} core entries, "
            f"and rank {rank} in {n_modes} modes has {rank**n_modes}. Use split_half instead."
        )
    if precision is not None:

        def pulled(values: Tensor) -> Tensor:
            pull = precision.apply(values.reshape(1, *precision.shape))
            return reduced(pull.contiguous(), slice(None), bases).flatten()

        gram = torch.stack([pulled(outer(list(each))) for each in product(*(Q.T for Q in bases))])
        rhs = pulled(cells.load(slice(None))[1])
        return solve(inverse_factor(gram), rhs).view([rank] * n_modes)
    products = [(basis[:, :, None] * basis[:, None]).flatten(1) for basis in bases]
    rhs, gram = bases[0].new_zeros([rank] * n_modes), bases[0].new_zeros([rank * rank] * n_modes)
    for rows, w, x in cells.blocks():
        rhs += reduced(w * x, rows, bases)
        gram += reduced(w, rows, products)
    axes = [*range(0, 2 * n_modes, 2), *range(1, 2 * n_modes, 2)]
    gram = gram.view([rank] * 2 * n_modes).permute(axes).reshape(rhs.numel(), -1)
    return solve(inverse_factor(gram), rhs.flatten()).view(rhs.shape)
