"""Running the Triton kernels only for as long as they prove sound, and the reference otherwise."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from mltorch_kernels import reference
from mltorch_kernels.bounded import solve_bounded
from mltorch_kernels.cells import Cells, Stacked
from mltorch_kernels.fallback import warn_of_fallback
from mltorch_kernels.interface import Basis, Bounded, Exact, Given, Rows, Sweep
from mltorch_kernels.small import unpack


class Guarded:
    """A `Backend`. Each way of calling the kernels is checked once, before it is first used."""

    def __init__(self) -> None:
        self.failure: str | None = None
        self._checked: set[tuple[Any, ...]] = set()
        self._is_rank_reported = False
        try:
            self._kernels = import_module("mltorch_kernels.gpu.backend")
        except Exception as error:  # whatever is wrong with Triton, the reference still works
            self._give_up(f"Triton failed to load ({_described(error)})")

    def row_equations(
        self, cells: Cells, basis: Basis, near: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return self._batched("row_equations", cells, basis)

    def sweep(self, cells: Cells, basis: Basis, given: Given = None) -> Sweep:
        if isinstance(given, Bounded):
            packed, rhs = self.row_equations(cells, basis)
            given = solve_bounded(unpack(packed), rhs, given)
        return self._batched("sweep", cells, basis, given)

    def reduced_gram(self, cells: Cells, basis: Basis, rows: Rows) -> Tensor:
        return reference.reduced_gram(cells, basis, rows)  # a second-order step needs just one

    def hessian(self, cells: Cells, basis: Basis, rows: Rows, exact: Exact) -> Tensor:
        return reference.hessian(cells, basis, rows, exact)

    def hessian_product(
        self, cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: Exact
    ) -> Tensor:
        return self._batched("hessian_product", cells, basis, rows, direction, exact)

    def _batched(self, name: str, cells: Cells, basis: Basis, *rest: Any) -> Any:
        """The Triton kernels take one member. Several fill the device through batched products."""
        if not basis.members:
            return self._call(name, cells, basis, *rest)
        if basis.members != (1,) or isinstance(cells, Stacked) or cells.row_weights is not None:
            return getattr(reference, name)(cells, basis, *rest)
        basis, *own = (_mapped(each, lambda tensor: tensor[0]) for each in (basis, *rest))
        return _mapped(self._call(name, cells, basis, *own), lambda tensor: tensor[None])

    def _call(self, name: str, cells: Cells, basis: Basis, *rest: Any) -> Any:
        if self.failure is None and self._is_in_range(max(basis.vectors.shape[1], basis.n_free)):
            try:
                # Triton launches on the current device, wherever the tensors are.
                with torch.cuda.device(cells.device) if cells.values.is_cuda else nullcontext():
                    if self._agrees(cells, basis.vectors.shape[1]):
                        return getattr(self._kernels, name)(cells, basis, *rest)
                failure = "the Triton kernels disagree with them on a test problem"
            except torch.cuda.OutOfMemoryError:
                raise
            except Exception as error:
                failure = f"a Triton kernel failed to launch ({_described(error)})"
            self._give_up(failure)
        return getattr(reference, name)(cells, basis, *rest)

    def _is_in_range(self, rank: int) -> bool:
        highest: int = self._kernels.HIGHEST_RANK
        if rank > highest and not self._is_rank_reported:
            self._is_rank_reported = True
            warn_of_fallback(
                f"the Triton kernels stop at {highest} unknowns a row, and this fit has {rank}"
            )
        return rank <= highest

    def _agrees(self, cells: Cells, rank: int) -> bool:
        dtypes = cells.values.dtype, cells.sd.dtype, cells.dtype
        kind = cells.device, *dtypes, (rank - 1).bit_length()
        if kind not in self._checked:
            ours, theirs = (_trial(backend, cells, rank) for backend in (self._kernels, reference))
            slack = 1e4 * torch.finfo(cells.dtype).eps
            if not all(a.dist(b) <= slack * b.norm() for a, b in zip(ours, theirs, strict=True)):
                return False
            self._checked.add(kind)
        return True

    def _give_up(self, failure: str) -> None:
        self.failure = failure
        warn_of_fallback(failure)


@cache
def guarded() -> Guarded:
    """One for the process, so that each trouble is reported once."""
    return Guarded()


def _mapped(item: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(item, tuple):
        changed = [_mapped(each, change) for each in item]
        return type(item)(*changed) if hasattr(item, "_fields") else tuple(changed)
    return change(item) if isinstance(item, Tensor) else item


def _trial(backend: Any, like: Cells, rank: int) -> list[Tensor]:
    """Every kind of result on a small problem with gaps and ragged edges."""
    generator = torch.Generator("cpu").manual_seed(0)

    def drawn(*shape: int, dtype: torch.dtype = like.dtype) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu").to(like.device, dtype)

    m, n = 37, 35 + 3 * rank
    values, sd = drawn(m, n, dtype=like.values.dtype), 1 + drawn(m, n, dtype=like.sd.dtype).abs()
    cells = Cells(values.masked_fill(values > 1.5, torch.nan), sd, like.dtype)
    basis = Basis(drawn(n, rank), drawn(n))
    sweep = backend.sweep(cells, basis)
    product = backend.hessian_product(
        cells, basis, Rows(sweep.coefficients), drawn(n, rank + 1), True
    )
    return [*sweep[:-1], product]


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
