"""Tucker3: a small core, with a factor for each mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from mltorch._data.boundary import by_label
from mltorch._data.factors import tucker_known_values
from mltorch._data.samples import Samples
from mltorch._data.tensors import whole_number
from mltorch._inference.gradients.multiway import TuckerForm
from mltorch._inference.gradients.optimum import differentiable
from mltorch._models.factorisation import Factorisation, canonical_tucker
from mltorch._models.multiway.batches import TuckerBatch
from mltorch._models.multiway.constraints import read_constraints
from mltorch._models.multiway.method import Multiway, checked_batch_dims
from mltorch._models.multiway.results import TuckerFit
from mltorch._models.pipeline import Data, Placement, run
from mltorch._utils.autocast import without_autocast
from mltorch.noise import Noise


@by_label(constraints=tucker_known_values)
@without_autocast
@differentiable(TuckerForm)
def tucker(
    X: Any,
    ranks: int | Sequence[int],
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
    """Find the Tucker model M of given ranks that minimises ``chi2 = Σ ((X - M) / sd)²``.

    Parameters
    ----------
    X : three or more ways
        Samples lie along the first. NaN or a masked entry marks a missing cell.
    ranks : one int a mode, or one for all
        The shape of the core.
    sd, noise, loss, limits, n_starts, seed, tol, max_iter, progress
        As in `mlpca`.
    memory_limit, device, group, checkpoint, checkpoint_every
        As in `mlpca`, with the slices along the first mode for its rows.
    constraints : optional
        As in `parafac`. The dict may also have the key "core", for "nonnegative" or an array of
        known entries, such as zeros, with NaN in the others. Names outside a dict leave it free.
    batch_dims : int
        So many leading axes of X are a batch, each of whose tensors is fitted on its own.
    init : "auto", "svd", "random", a fit, TensorLy's TuckerTensor or (core, factors)
        The first start. "auto" is "svd".

    Returns
    -------
    TuckerFit, or TuckerBatch for a batch
        On the device and in the floating dtype of `X`. Without constraints, gradients flow back to
        X and the errors.

    Warns
    -----
    ConvergenceWarning, UnderdeterminedWarning

    References
    ----------
    Tucker (1966). Some mathematical notes on three-mode factor analysis. Psychometrika 31.

    Examples
    --------
    Each mode has its own rank. These data need only one component in the last.

    >>> import torch, mltorch
    >>> X = torch.arange(12.0).reshape(4, 3, 1) * torch.tensor([1.0, 2])
    >>> fit = mltorch.tucker(X, (2, 2, 1))
    >>> fit.core.shape, torch.allclose(fit.reconstruct(), X, atol=1e-3)
    (torch.Size([2, 2, 1]), True)
    """
    return run(
        lambda samples: _Tucker(samples, ranks, constraints, batch_dims),
        Data(X, sd, noise, loss, limits),
        (n_starts, seed, tol, max_iter, progress),
        Placement(memory_limit, device, group, checkpoint, checkpoint_every),
        {"model": "tucker", "ranks": ranks, "constraints": constraints},
        init,
    )


class _Tucker(Multiway):
    kind, batch_kind = TuckerFit, TuckerBatch

    def __init__(self, samples: Samples, given: Any, constraints: Any, batch_dims: int) -> None:
        super().__init__(samples, checked_batch_dims(samples, batch_dims))
        ranks = _checked_ranks(given, self.shape)
        on_factors = read_constraints(constraints, self.like, ranks, has_core=True)
        for mode, rank in enumerate(ranks):
            if rank > (others := math.prod(ranks) // rank) and on_factors[mode].is_free:
                raise ValueError(
                    f"ranks={ranks} has {rank} components in mode {mode}, but the other ranks "
                    f"leave room for only {others}, their product. Lower it to that, which fits "
                    "as well."
                )
        self.specify(samples, ranks, on_factors)
        self.title = f"Tucker3 of ranks {ranks}"

    def report(self, model: Factorisation) -> dict[str, Any]:
        return canonical_tucker(model, self.constraints, self.team)._asdict()


def _checked_ranks(given: Any, shape: torch.Size) -> tuple[int, ...]:
    is_one = not isinstance(given, Sequence) and getattr(given, "ndim", 0) == 0
    ranks = tuple(
        whole_number(each, "each rank", 1) for each in ([given] * len(shape) if is_one else given)
    )
    if len(ranks) != len(shape):
        raise ValueError(
            f"ranks={ranks} must have one entry for each of the {len(shape)} modes of X."
        )
    for mode, (rank, size) in enumerate(zip(ranks, shape, strict=True)):
        if rank > size:
            raise ValueError(
                f"ranks={ranks} is too high: mode {mode} of X has only {size} entries. Lower that "
                f"rank to {size} or less."
            )
    return ranks
