"""The problems that ``mltorch bench`` times, and the least work that an iteration of each needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import mltorch
from mltorch._models.factorisation import Factorisation
from mltorch.noise._base import observe
from mltorch_kernels.choice import choose
from mltorch_kernels.interface import Basis

RANK = 5


class Ran(NamedTuple):
    chi2: float
    n_iter: int
    converged: bool


class Case(NamedTuple):
    n_ways: int
    prepare: Callable[[Tensor, Tensor], Callable[[], Ran]]  # from X and sd on the device


def simulated(n_cells: int, n_ways: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """X and sd on the host: the same numbers for every dtype, up to rounding."""
    side = max(2 * RANK, round((n_cells / (10 if n_ways == 2 else 1)) ** (1 / n_ways)))
    shape = (max(side, n_cells // side ** (n_ways - 1)), *[side] * (n_ways - 1))
    drawn: dict[str, Any] = {
        "generator": torch.Generator("cpu").manual_seed(0),
        "dtype": torch.float64,
        "device": "cpu",
    }
    clean = Factorisation([torch.randn(size, RANK, **drawn) for size in shape]).reconstruct()
    sd = 0.05 + 0.1 * torch.rand(shape, **drawn)
    return clean.addcmul_(sd, torch.randn(shape, **drawn)).to(dtype), sd.to(dtype)


def _fitting(fit: Callable[[Tensor, Tensor], Any]) -> Callable[[Tensor, Tensor], Callable[[], Ran]]:
    def run(X: Tensor, sd: Tensor) -> Ran:
        found = fit(X, sd)
        return Ran(float(found.chi2), found.n_iter, found.converged)

    return lambda X, sd: lambda: run(X, sd)


def _sweep(X: Tensor, sd: Tensor) -> Callable[[], Ran]:
    given = observe(X, sd)
    basis = Basis(X[:RANK].T.to(given.cells.dtype))
    backend = choose(X.numel(), X.device, given.cells.dtype).backend

    def run() -> Ran:
        chi2 = backend.sweep(given.cells, basis).row_chi2.sum()
        return Ran(float(given.to_chi2(chi2)), 1, True)

    return run


def _correlated(X: Tensor, sd: Tensor) -> Any:
    ramp = torch.linspace(0, 0.1, X.shape[1], dtype=X.dtype, device=X.device)
    errors = mltorch.noise.LowRank(sd, torch.stack((ramp, ramp.flip(0)), 1))
    return mltorch.mlpca(X, RANK, noise=errors, progress=False)


def _miles(X: Tensor, sd: Tensor) -> Any:
    return mltorch.miles(X, mltorch.least_squares.pca(RANK), sd=sd, progress=False)


CASES = {
    "sweep": Case(2, _sweep),
    "mlpca": Case(2, _fitting(lambda X, sd: mltorch.mlpca(X, RANK, sd=sd, progress=False))),
    "miles": Case(2, _fitting(_miles)),
    "parafac": Case(3, _fitting(lambda X, sd: mltorch.parafac(X, RANK, sd=sd, progress=False))),
    "tucker": Case(3, _fitting(lambda X, sd: mltorch.tucker(X, RANK, sd=sd, progress=False))),
    "correlated": Case(2, _fitting(_correlated)),
}


def work_per_iteration(X: Tensor) -> tuple[int, int]:
    """Bytes and FLOPs: X and sd read once, and one sweep's arithmetic."""
    # Both sides' matrices and right-hand sides, the residual, the weight and chi².
    flops_per_cell = 2 * RANK * (RANK + 1) + 6 * RANK + 8
    return 2 * X.element_size() * X.numel(), flops_per_cell * X.numel()
