"""Ways to tell whether a PARAFAC model has the right rank and means something."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from mltorch._models.multiway.constraints import of_samples
from mltorch._models.multiway.decompose import as_multiway
from mltorch._models.multiway.interchange import check_shape, read_model
from mltorch._models.multiway.model import lengths, times
from mltorch._models.multiway.parafac import parafac
from mltorch._models.multiway.results import ParafacFit
from mltorch._models.result import Result
from mltorch._samples import as_selection, shuffled
from mltorch._solvers.driver import check_passed_on
from mltorch._tensors import narrow, working_dtype
from mltorch.noise import Noise
from mltorch.noise._independent import resolve
from mltorch.noise._separable import outer
from mltorch.noise._survey import Observations
from mltorch_kernels.small import inverse_factor, solve

_LARGEST_CORE = 5000


def core_consistency(fit: Any, X: Any, *, sd: Any = None, noise: Noise | None = None) -> Tensor:
    """How nearly the best Tucker core for a PARAFAC model's factors is diagonal, in percent.

    It is ``100 (1 - |G - I|² / rank)``, where G is fitted by maximum likelihood (Bro and Kiers
    2003). Near 100 the model is appropriate; near zero or below, the rank is too high. Each
    component's size is shared equally among the modes.

    Parameters
    ----------
    fit : ParafacFit, TensorLy's CPTensor or a list of factors
    X, sd, noise
        The data that were fitted, and their errors.
    """
    X, factors = as_multiway(X), _factors(fit, "fit")
    check_shape(factors, X)
    observations, rank = resolve(sd, noise)._observe(X), factors[0].shape[1]
    cells = observations.cells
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
    core = _best_core(observations, [Q for Q, _ in pairs])
    for mode, (_, triangle) in enumerate(pairs):
        core = times(core, mode, torch.linalg.inv(triangle) / share[:, None])
    core[(torch.arange(rank, device=X.device),) * X.ndim] -= 1
    return narrow(100 * (1 - core.square().sum() / rank), X.dtype)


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


@dataclass(frozen=True, eq=False, repr=False)
class FactorMatch(Result):
    """What `factor_match` returns.

    Attributes
    ----------
    score : ()
        The mean of `congruence`: 1 for the same components, whatever their order, signs and sizes.
    congruence : (r,)
        For each component of the first model, the product over modes of its absolute cosine with
        its partner.
    permutation : (r,)
        The partners' positions in the second model.
    """

    score: Tensor
    congruence: Tensor
    permutation: Tensor

    def __repr__(self) -> str:
        each = ", ".join(f"{value:.4f}" for value in self.congruence.tolist())
        return f"{type(self).__name__}(score={float(self.score):.4f}, congruence=[{each}])"


@dataclass(frozen=True, eq=False, repr=False)
class SplitHalf(FactorMatch):
    """What `split_half` returns: the `FactorMatch` of two fits, over all modes but the samples'.

    Attributes
    ----------
    fits : two ParafacFit
    in_first : (m,) bool
        Which samples the first was fitted to.
    """

    fits: tuple[ParafacFit, ParafacFit]
    in_first: Tensor


def factor_match(first: Any, second: Any, *, modes: Sequence[int] | None = None) -> FactorMatch:
    """Pair each component of one model with one of another, so that they agree best.

    Parameters
    ----------
    first, second : ParafacFit, MCRFit, TensorLy's CPTensor or a list of factors
        The second may have more components. A slice that is NaN in either is left out.
    modes : list of int, optional
        Those to compare. The default is all.
    """
    from scipy.optimize import linear_sum_assignment

    mine, theirs = _factors(first, "first"), _factors(second, "second")
    chosen = range(len(mine)) if modes is None else list(modes)
    names_modes = bool(chosen) and all(-len(mine) <= k < len(mine) for k in chosen)
    if len(mine) != len(theirs) or not names_modes:
        raise ValueError(
            f"The models have {len(mine)} and {len(theirs)} modes, and modes={modes}. They need "
            "the same number, and modes must name some of them."
        )
    if mine[0].shape[1] > theirs[0].shape[1]:
        raise ValueError("The first model has more components than the second. Swap them.")
    cosines = torch.stack([_cosines(mine[k], theirs[k], k) for k in chosen]).prod(0)
    partners = linear_sum_assignment(cosines.cpu().numpy(), maximize=True)[1]
    permutation = torch.as_tensor(partners, device=cosines.device)
    congruence = cosines.gather(1, permutation[:, None])[:, 0].to(mine[0].dtype)
    return FactorMatch(congruence.mean(), congruence, permutation)


def _cosines(mine: Tensor, theirs: Tensor, mode: int) -> Tensor:
    if len(mine) != len(theirs):
        raise ValueError(
            f"Mode {mode} has {len(mine)} entries in one model and {len(theirs)} in the other. "
            "Leave it out of modes=."
        )
    mine, theirs = (each.to(mine.device, working_dtype(mine.device)) for each in (mine, theirs))
    shared = mine.isfinite().all(1, keepdim=True) & theirs.isfinite().all(1, keepdim=True)
    mine, theirs = (each.where(shared, 0) for each in (mine, theirs))
    return ((mine / lengths(mine)).T @ (theirs / lengths(theirs))).abs().nan_to_num(0).clamp(max=1)


def split_half(
    X: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    constraints: Any = None,
    in_first: Any = None,
    seed: int | None = 0,
    **settings: Any,
) -> SplitHalf:
    """Fit PARAFAC to each half of the samples, and see whether they find the same components.

    Parameters
    ----------
    X, rank, sd, noise, constraints, **settings
        As in `parafac`.
    in_first : (m,) bool, optional
        The samples of the first half; keep replicates together. The default is drawn by `seed`.
    """
    check_passed_on(settings, "split_half")
    X = as_multiway(X)
    errors = resolve(sd, noise)
    errors._observe(X)  # so that a bad cell is named by its place in the whole
    if in_first is None:
        in_first = shuffled(len(X), seed) < len(X) / 2
    in_first = as_selection(in_first, X.device)
    is_mask = in_first.dtype == torch.bool and in_first.shape == X.shape[:1]
    if not (is_mask and 2 <= in_first.sum() <= len(X) - 2):
        raise ValueError(
            f"Each half needs two or more of the {len(X)} samples. in_first, if given, must hold "
            "True or False for each."
        )
    first, second = (
        parafac(
            X[half],
            rank,
            noise=None if sd is None and noise is None else errors._of_samples(half, X.shape),
            constraints=of_samples(constraints, half, X.ndim),
            seed=seed,
            **settings,
        )
        for half in (in_first, ~in_first)
    )
    match = factor_match(first, second, modes=range(1, X.ndim))
    return SplitHalf(match.score, match.congruence, match.permutation, (first, second), in_first)


def _factors(given: Any, name: str) -> list[Tensor]:
    model = read_model(given, name)
    if model is None or model.core is not None:
        kind = type(given).__name__ if model is None else "Tucker model"
        raise TypeError(f"{name} must be a PARAFAC model or a list of its factors, not a {kind}.")
    return model.factors
