"""The Numba kernel beside plain torch products, at 20000 x 1000, float64."""

import torch

from bench.measure import low_rank, medians, verdict
from mltorch_kernels import reference
from mltorch_kernels.cells import Cells
from mltorch_kernels.cpu import backend
from mltorch_kernels.interface import Basis
from mltorch_kernels.small import packed_products


def compare(X: torch.Tensor, sd: torch.Tensor, rank: int) -> None:
    cells, V = Cells(X, sd, complete=True), torch.randn(X.shape[1], rank, dtype=X.dtype)
    W = sd**-2  # torch is given its weights; the kernel derives them as it goes
    WX = W * X
    calls = {
        "kernel, all G and b": lambda: backend.row_equations(cells, Basis(V)),
        "torch, W @ products and (W * X) @ V": lambda: (W @ packed_products(V), (W * X) @ V),
        "torch, with W * X stored too": lambda: (W @ packed_products(V), WX @ V),
        "reading both arrays": lambda: (X.sum(), sd.sum()),
        "kernel, whole sweep": lambda: backend.sweep(cells, Basis(V)),
        "torch, whole sweep in blocks": lambda: reference.sweep(cells, Basis(V)),
    }
    torch.testing.assert_close(
        backend.row_equations(cells, Basis(V)), (W @ packed_products(V), WX @ V)
    )
    seconds = medians(calls)
    print(f"rank {rank}")
    for name, taken in seconds.items():
        print(f"  {name}: {1e3 * taken:.0f} ms")
    ours, plain, stored, _, our_sweep, their_sweep = seconds.values()
    verdict("speed-up over the plain form", plain / ours, "at least", 2)
    print(
        f"  over the stored form: {stored / ours:.2f}; whole sweep: {their_sweep / our_sweep:.2f}"
    )


def main() -> None:
    X, sd = map(torch.from_numpy, low_rank(20000, 1000, 3))
    for rank in (3, 10):
        compare(X, sd, rank)
