"""Multivariate curve resolution, which with sd is positive matrix factorisation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.roles import matrices
from mltorch._data.samples import Samples
from mltorch._data.tensors import as_tensor, checked_matrix, whole_number, working_dtype
from mltorch._data.validation import Observations
from mltorch._models.factorisation import Factorisation, canonical_parafac
from mltorch._models.method import Solved
from mltorch._models.multiway.batches import MCRBatch
from mltorch._models.multiway.constraints import read_constraints
from mltorch._models.multiway.method import Multiway
from mltorch._models.multiway.results import MCRFit
from mltorch._models.pipeline import Data, Placement, run
from mltorch._objective.choice import objective_of
from mltorch._solvers.options import Options
from mltorch._utils.autocast import without_autocast
from mltorch.noise import Noise
from mltorch_kernels.interface import Basis


@by_label(X=matrices)
@without_autocast
def mcr(
    X: Any,
    rank: int,
    *,
    sd: Any = None,
    noise: Noise | None = None,
    loss: Any = "gaussian",
    limits: tuple[Any, Any] | None = None,
    constraints: Any = None,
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
    """Resolve X into ``concentrations @ spectra.T``, minimising ``chi2 = Σ ((X - M) / sd)²``.

    Factors that fit equally well can differ by a rotation that the constraints still allow.

    Parameters
    ----------
    X : (m, n), or (..., m, n) for a batch
        Samples are rows. NaN or a masked entry marks a missing cell. Each matrix of a batch is
        fitted on its own.
    rank : int
        The number of components.
    sd, noise, loss, limits, n_starts, seed, tol, max_iter, progress
        As in `mlpca`.
    memory_limit, device, group, checkpoint, checkpoint_every
        As in `mlpca`.
    constraints : optional
        As in `parafac`, with mode 0 the concentrations and mode 1 the spectra. Each is also
        non-negative, unless its constraints include "free".
    init : "auto", "svd", "random", a fit, (n, rank) spectra, or (concentrations, spectra)
        The first start. "auto" is "svd".

    Returns
    -------
    MCRFit, or MCRBatch for a batch
        On the device and in the floating dtype of `X`.

    Warns
    -----
    ConvergenceWarning, UnderdeterminedWarning

    References
    ----------
    Tauler (1995). Multivariate curve resolution applied to second order data. Chemometrics and
        Intelligent Laboratory Systems 30.
    Paatero and Tapper (1994). Positive matrix factorization: a non-negative factor model with
        optimal utilization of error estimates of data values. Environmetrics 5.

    Examples
    --------
    With closure, the concentrations are fractions. Two pure samples make them unique.

    >>> import torch, mltorch
    >>> X = torch.tensor([[8.0, 4, 0], [0, 2, 4], [6, 3.5, 1]])
    >>> fit = mltorch.mcr(X, 2, constraints={0: "closure"})
    >>> fit.concentrations[2].round(decimals=2)
    tensor([0.7500, 0.2500])
    """
    return run(
        lambda samples: _MCR(samples, rank, constraints),
        Data(X, sd, noise, loss, limits),
        (n_starts, seed, tol, max_iter, progress),
        Placement(memory_limit, device, group, checkpoint, checkpoint_every),
        {"model": "mcr", "rank": rank, "constraints": constraints},
        init,
    )


class _Spectra(NamedTuple):
    """A start that lacks its concentrations."""

    spectra: Tensor

    def mapped(self, change: Callable[[Tensor], Tensor]) -> _Spectra:
        return _Spectra(change(self.spectra))


class _MCR(Multiway):
    kind, batch_kind = MCRFit, MCRBatch

    def __init__(self, samples: Samples, rank: int, constraints: Any) -> None:
        if len(samples.shape) <= 2 or not samples.shape.numel():
            checked_matrix(samples.like)
        super().__init__(samples, len(samples.shape) - 2)
        ranks = [whole_number(rank, "rank", 1)] * 2
        if ranks[0] > min(self.shape):
            raise ValueError(
                f"rank={rank} is too high: X of shape {tuple(self.shape)} allows at most "
                f"{min(self.shape)}. Lower the rank."
            )
        on_modes = read_constraints(constraints, self.like, ranks, has_core=False, nonnegative=True)
        self.specify(samples, ranks, on_modes)
        self.title = f"MCR of rank {ranks[0]}"

    def start(self, init: Any) -> Any:
        if not isinstance(init, Tensor | np.ndarray):
            return super().start(init)
        spectra, needed, device = (
            as_tensor(init, "init"),
            (self.shape[1], self.ranks[0]),
            self.like.device,
        )
        if spectra.shape not in (needed, (*self.batch, *needed)):
            raise ValueError(
                f"init has shape {tuple(spectra.shape)}, but spectra are columns, so this fit "
                f"needs {needed}."
            )
        spectra = spectra.to(device, working_dtype(device)).nan_to_num(0, 0, 0).reshape(-1, *needed)
        largest = spectra.abs().amax(1, keepdim=True)
        return _Spectra(spectra / largest.clamp(min=torch.finfo(spectra.dtype).tiny))

    def solve(self, observations: Observations, start: Any, options: Options) -> Solved:
        if isinstance(start, _Spectra):
            cells = observations.cells
            spectra = start.spectra.expand(cells.n_sources, -1, -1)
            amounts = objective_of(cells).sweep(Basis(spectra)).coefficients
            start = Factorisation([amounts * cells.value_unit, spectra])
        return super().solve(observations, start, options)

    def report(self, model: Factorisation) -> dict[str, Any]:
        weights, (amounts, spectra) = canonical_parafac(model.factors, self.constraints, self.team)
        if not self.constraints[0].keeps_sum and self.constraints[0].known is None:
            return {"factors": [amounts * weights, spectra]}
        scalable = self.constraints[0].scalable(amounts)
        return {
            "factors": [amounts * weights.where(scalable, 1), spectra * weights.where(~scalable, 1)]
        }

    def named(self, fields: dict[str, Any]) -> dict[str, Any]:
        fields["concentrations"], fields["spectra"] = fields.pop("factors")
        return fields
