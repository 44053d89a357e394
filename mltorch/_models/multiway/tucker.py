"""Tucker3: a small core, with a factor for each mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mltorch._models.gradients.multiway import TuckerForm
from mltorch._models.gradients.optimum import differentiable
from mltorch._models.multiway.constraints import read_constraints
from mltorch._models.multiway.decompose import as_multiway, checked_init, decompose
from mltorch._models.multiway.interchange import read_model
from mltorch._models.multiway.model import canonical_tucker
from mltorch._models.multiway.results import TuckerFit
from mltorch._models.result import warn_unless_converged
from mltorch._solvers.driver import Options
from mltorch._tensors import narrow, whole_number
from mltorch.noise import Noise


@differentiable(TuckerForm)
def tucker(
    X: Any,
    ranks: int | Sequence[int],
    *,
    sd: Any = None,
    noise: Noise | None = None,
    constraints: Any = None,
    init: Any = "svd",
    n_starts: int = 1,
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 1000,
    progress: bool | None = None,
) -> TuckerFit:
    """Find the Tucker model M of given ranks that minimises ``chi2 = Σ ((X - M) / sd)²``.

    Parameters
    ----------
    X : three or more ways
        Samples lie along the first. NaN or a masked entry marks a missing cell.
    ranks : one int a mode, or one for all
    sd, noise, n_starts, seed, tol, max_iter, progress
        As in `mlpca`.
    constraints : optional
        As in `parafac`. The dict may also have the key "core", for "nonnegative" or an array of
        known entries, such as zeros, with NaN in the others. Names outside a dict leave it free.
    init : "svd", "random", a fit, TensorLy's TuckerTensor or (core, factors)
        The first start.

    Returns
    -------
    TuckerFit
        On the device and in the floating dtype of `X`. Without constraints, gradients flow back to
        X and the errors.

    Warns
    -----
    ConvergenceWarning, UnderdeterminedWarning
    """
    X = as_multiway(X)
    options = Options(n_starts, seed, tol, max_iter, progress)
    ranks = _checked_ranks(ranks, X)
    on_parts = read_constraints(constraints, X, ranks, has_core=True)
    for mode, rank in enumerate(ranks):
        if rank > (others := math.prod(ranks) // rank) and on_parts[mode].is_free:
            raise ValueError(
                f"ranks={ranks} has {rank} components in mode {mode}, but the other ranks leave "
                f"room for only {others}, their product. Lower it to that, which fits as well."
            )
    start = checked_init(init, ("svd", "random"), read_model(init, "init"), X, ranks, True)
    found = decompose(X, ranks, on_parts, (sd, noise), start, options)
    factors, core = canonical_tucker(found.model, on_parts)
    assert core is not None
    warn_unless_converged(found.outcome, f"Tucker3 of ranks {ranks}")
    core = narrow(core, X.dtype).contiguous()
    return TuckerFit(core=core, factors=found.reported(factors), **found.fields)


def _checked_ranks(given: Any, X: Tensor) -> tuple[int, ...]:
    is_one = not isinstance(given, Sequence) and getattr(given, "ndim", 0) == 0
    ranks = tuple(
        whole_number(each, "each rank", 1) for each in ([given] * X.ndim if is_one else given)
    )
    if len(ranks) != X.ndim:
        raise ValueError(f"ranks={ranks} must have one entry for each of the {X.ndim} modes of X.")
    for mode, (rank, size) in enumerate(zip(ranks, X.shape, strict=True)):
        if rank > size:
            raise ValueError(
                f"ranks={ranks} is too high: mode {mode} of X has only {size} entries. Lower that "
                f"rank to {size} or less."
            )
    return ranks
