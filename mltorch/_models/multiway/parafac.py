"""PARAFAC: a sum of outer products."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.samples import Samples
from mltorch._data.tensors import whole_number, working_dtype
from mltorch._data.validation import Observations
from mltorch._inference.gradients.multiway import ParafacForm
from mltorch._inference.gradients.optimum import differentiable
from mltorch._models.factorisation import Factorisation, canonical_parafac, lengths
from mltorch._models.multiway.batches import ParafacBatch
from mltorch._models.multiway.constraints import read_constraints
from mltorch._models.multiway.method import Multiway, checked_batch_dims
from mltorch._models.multiway.results import ParafacFit
from mltorch._models.pipeline import Data, Placement, run
from mltorch._utils.autocast import without_autocast
from mltorch._utils.warnings import DegeneracyWarning, warn
from mltorch.noise import Noise

_DEGENERATE = -0.85


@by_label()
@without_autocast
@differentiable(ParafacForm)
def parafac(
    X: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    constraints: Any = None,
    batch_dims: int = 0,
    init: Any = "auto",
    n_starts: int | str = "auto",
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 1000,
    progress: bool | None = None,
    memory_limit: str | int | None = None,
    device: Any = None,
    group: Any = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
) -> Any:
    """Find the sum M of `rank` outer products that minimises ``chi2 = Σ ((X - M) / sd)²``.

    Parameters
    ----------
    X : three or more ways
        Samples lie along the first. NaN or a masked entry marks a missing cell.
    rank : int
        The number of components. It may exceed the size of a mode.
    sd, noise, loss, limits, n_starts, seed, tol, max_iter, progress
        As in `mlpca`.
    memory_limit, device, group, checkpoint, checkpoint_every
        As in `mlpca`, with the slices along the first mode for its rows.
    constraints : name, list of names, or dict from a mode to its constraints, optional
        Names outside a dict apply to all modes. A mode's constraints are one of these, or a list:

        - "nonnegative"
        - "unimodal": each component is non-negative and has one peak, which may be at an edge.
        - "closure": each row of the factor is non-negative and sums to one.
        - an array shaped like the factor, of known values, with NaN in the entries to be fitted.
    batch_dims : int
        So many leading axes of X are a batch, each of whose tensors is fitted on its own.
    init : "auto", "dtld", "svd", "random", a fit, TensorLy's CPTensor or a list of factors
        The first start. "auto" is "dtld", the direct trilinear decomposition, if two modes are as
        long as the rank, and otherwise "svd".

    Returns
    -------
    ParafacFit, or ParafacBatch for a batch
        On the device and in the floating dtype of `X`. Without constraints, gradients flow back to
        X and the errors.

    Warns
    -----
    ConvergenceWarning, DegeneracyWarning, UnderdeterminedWarning

    References
    ----------
    Bro (1997). PARAFAC. Tutorial and applications. Chemometrics and Intelligent Laboratory Systems
        38.
    Bro and Sidiropoulos (1998). Least squares algorithms under unimodality and non-negativity
        constraints. Journal of Chemometrics 12.

    Examples
    --------
    The factors themselves are recovered, with no rotation, even with a cell missing.

    >>> import torch, mltorch
    >>> _ = torch.manual_seed(0)
    >>> factors = [torch.rand(size, 2) for size in (6, 5, 4)]
    >>> X = torch.einsum("ir,jr,kr->ijk", *factors)
    >>> X[0, 0, 0] = torch.nan
    >>> mltorch.factor_match(mltorch.parafac(X, 2), factors)
    FactorMatch(score=1.0000, congruence=[1.0000, 1.0000])
    """
    return run(
        lambda samples: _Parafac(samples, rank, constraints, batch_dims),
        Data(X, sd, noise, loss, limits),
        (n_starts, seed, tol, max_iter, progress),
        Placement(memory_limit, device, group, checkpoint, checkpoint_every),
        {"model": "parafac", "rank": rank, "constraints": constraints},
        init,
    )


class _Parafac(Multiway):
    kind, batch_kind = ParafacFit, ParafacBatch
    start_names = ("auto", "dtld", "svd", "random")

    def __init__(self, samples: Samples, rank: int, constraints: Any, batch_dims: int) -> None:
        super().__init__(samples, checked_batch_dims(samples, batch_dims))
        ranks = [whole_number(rank, "rank", 1)] * len(self.shape)
        self.specify(
            samples, ranks, read_constraints(constraints, self.like, ranks, has_core=False)
        )
        self.title = f"PARAFAC of rank {ranks[0]}"

    def report(self, model: Factorisation) -> dict[str, Any]:
        weights, factors = canonical_parafac(model.factors, self.constraints, self.team)
        scalable = self.constraints[0].scalable(factors[0])
        return {"weights": weights, "factors": factors, "_scalable_scores": scalable}

    def _cosines(self, model: Factorisation) -> Tensor:
        """Between the components that matter."""
        factors = [each.to(working_dtype(each.device)).nan_to_num(0) for each in model.factors]
        factors[0] = self.team.condensed(factors[0])
        sizes = torch.stack(list(map(lengths, factors)))
        units = [(factor / size).nan_to_num(0) for factor, size in zip(factors, sizes, strict=True)]
        matters = sizes.prod(0) > torch.finfo(sizes.dtype).eps ** 0.5 * sizes.prod(0).max()
        return torch.stack([unit.T @ unit for unit in units]).prod(0) * (matters & matters[:, None])

    def suspects(self, fits: Any) -> Tensor:
        return self.factorisation(fits).each(self._cosines).amin((1, 2)) < _DEGENERATE

    def diagnose(self, fit: Any, observations: Observations) -> None:
        if not all(each.nonnegative for each in self.constraints):  # or no cosine is negative
            _warn_of_degeneracy(self._cosines(fit._model()))
        super().diagnose(fit, observations)


def _warn_of_degeneracy(cosines: Tensor) -> None:
    if cosines.min() < _DEGENERATE:
        first, second = sorted(divmod(int(cosines.argmin()), len(cosines)))
        warn(
            f"Components {first} and {second} are degenerate: they nearly cancel each other "
            f"(cosine {float(cosines.min()):.3f}) and mean nothing alone. Lower the rank, try more "
            'starts, or pass constraints="nonnegative".',
            DegeneracyWarning,
        )
