"""Whether two PARAFAC models, or those of two halves of the data, have the same components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.factors import first_model, second_model
from mltorch._data.labels import Labels
from mltorch._data.likelihood import Likelihood, as_arguments
from mltorch._data.sampling import as_selection, shuffled
from mltorch._data.tensors import working_dtype
from mltorch._models.factorisation import lengths
from mltorch._models.multiway.constraints import of_samples
from mltorch._models.multiway.interchange import parafac_factors
from mltorch._models.multiway.method import as_multiway
from mltorch._models.multiway.parafac import parafac
from mltorch._models.multiway.results import ParafacFit
from mltorch._models.result import Result
from mltorch._solvers.options import check_passed_on
from mltorch._utils.autocast import without_autocast
from mltorch.noise import Noise
from mltorch.noise._independent import resolve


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

    def _with_labels(self, labels: Labels | None) -> SplitHalf:
        if labels is None:
            return self
        samples, *others = labels["X"]
        first, second = (
            fit._with_labels({"X": (samples.taken(half.nonzero()[:, 0].cpu().numpy()), *others)})
            for fit, half in zip(self.fits, (self.in_first, ~self.in_first), strict=True)
        )
        return replace(self, fits=(first, second), _labels=labels)


@by_label(first=first_model, second=second_model)
@without_autocast
def factor_match(first: Any, second: Any, *, modes: Sequence[int] | None = None) -> FactorMatch:
    """Pair each component of one model with one of another, so that they agree best.

    Parameters
    ----------
    first, second : ParafacFit, MCRFit, TensorLy's CPTensor or a list of factors
        The second may have more components. A slice that is NaN in either is left out.
    modes : list of int, optional
        Those to compare. The default is all.

    Returns
    -------
    FactorMatch
        The pairing, and the congruence of each pair.

    References
    ----------
    Lorenzo-Seva and ten Berge (2006). Tucker's congruence coefficient as a meaningful index of
        factor similarity. Methodology 2.

    Examples
    --------
    Order, sign and size do not count.

    >>> import torch, mltorch
    >>> first = [torch.tensor([[1.0, 0], [2, 1], [0, 3]])] * 3
    >>> match = mltorch.factor_match(first, [-2 * factor.flip(1) for factor in first])
    >>> match.permutation.tolist(), round(float(match.score), 3)
    ([1, 0], 1.0)
    """
    from scipy.optimize import linear_sum_assignment

    mine, theirs = parafac_factors(first, "first"), parafac_factors(second, "second")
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


@by_label()
@without_autocast
def split_half(
    X: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    constraints: Any = None,
    in_first: Any = None,
    seed: int | None = 0,
    **settings: Any,
) -> SplitHalf:
    """Fit PARAFAC to each half of the samples, and see whether they find the same components.

    Parameters
    ----------
    X, rank, sd, noise, loss, limits, constraints, **settings
        As in `parafac`.
    in_first : (m,) bool, optional
        The samples of the first half; keep replicates together. The default is drawn at random.
    seed : int or None
        Seeds that draw and the random starts. None draws from torch's global generator.

    Returns
    -------
    SplitHalf
        The two fits, and how well they agree. A score near 1 supports the rank.

    References
    ----------
    Murphy, Stedmon, Graeber and Bro (2013). Fluorescence spectroscopy and multi-way techniques.
        PARAFAC. Analytical Methods 5.

    Examples
    --------
    >>> import torch, mltorch
    >>> _ = torch.manual_seed(0)
    >>> factors = [torch.rand(size, 2) for size in (8, 5, 4)]
    >>> X = torch.einsum("ir,jr,kr->ijk", *factors)
    >>> mltorch.split_half(X, 2)
    SplitHalf(score=1.0000, congruence=[1.0000, 1.0000])
    """
    check_passed_on(settings, "split_half")
    X = as_multiway(X)
    errors, likelihood = resolve(sd, noise), Likelihood.of(loss, limits, X)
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
            **as_arguments(likelihood and likelihood.indexed(half.cpu())),
            **settings,
        )
        for half in (in_first, ~in_first)
    )
    match = factor_match(first, second, modes=range(1, X.ndim))
    return SplitHalf(match.score, match.congruence, match.permutation, (first, second), in_first)
