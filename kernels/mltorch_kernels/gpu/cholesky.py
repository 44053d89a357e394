"""`small.inverse_factor` and the solve that follows it, as one Triton kernel."""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mltorch_kernels.small import PIVOT_ROUNDINGS, REFINE_ABOVE

ORDERS = (4, 8, 16, 32)  # a system is padded to the next of these
ENTRIES = 1024  # a program holds so many, of as many systems as fit
LAUNCH = {"num_warps": 8, "num_stages": 1, "enable_fp_fusion": True}


class Solved(NamedTuple):
    solution: Tensor  # (m, q)
    inverse: Tensor  # (m, q, q)
    needs_refinement: Tensor  # (m,) int8


@triton.jit(do_not_specialize=["count", "order"])
def cholesky_kernel(
    packed: tl.tensor,
    rhs: tl.tensor,
    solution: tl.tensor,
    inverse: tl.tensor,
    needs_refinement: tl.tensor,
    count: tl.tensor,
    order: tl.tensor,
    floor: tl.tensor,
    refine_above: tl.tensor,
    SYSTEMS: tl.constexpr,
    ORDER: tl.constexpr,
) -> None:
    system = tl.program_id(0).to(tl.int64) * SYSTEMS + tl.arange(0, SYSTEMS)
    index = tl.arange(0, ORDER)
    row, column = index[None, :, None], index[None, None, :]
    in_vector = (system < count)[:, None] & (index < order)
    in_matrix = in_vector[:, :, None] & (column < order)
    high, low = tl.maximum(row, column), tl.minimum(row, column)
    start = system[:, None, None] * (order * (order + 1) // 2)
    rest = tl.load(packed + start + high * (high + 1) // 2 + low, in_matrix, 0)
    diagonal = tl.sum(tl.where(row == column, rest, 0), 2)
    factor = tl.zeros_like(rest) + (row == column).to(rest.dtype)

    # The eliminations that clear the matrix turn the identity into the inverse of its factor.
    k = 0
    while k < order:
        entries = tl.sum(tl.where(column == k, rest, 0), 2)
        pivot = tl.sum(tl.where((index == k) & (entries > floor * diagonal), entries, 0), 1)
        scale = tl.where(pivot > 0, 1 / tl.sqrt(tl.where(pivot > 0, pivot, 1)), 0)[:, None]
        below = tl.where(index > k, entries * scale, 0)
        finished = (tl.sum(tl.where(row == k, factor, 0), 1) * scale)[:, None, :]
        factor = tl.where(row == k, finished, factor - below[:, :, None] * finished)
        rest -= below[:, :, None] * below[:, None, :]
        k += 1

    at = system[:, None] * order + index
    half = tl.sum(factor * tl.load(rhs + at, in_vector, 0)[:, None, :], 2)
    tl.store(solution + at, tl.sum(factor * half[:, :, None], 1), in_vector)
    tl.store(inverse + at[:, :, None] * order + column, factor, in_matrix)
    amplification = tl.max(diagonal * tl.sum(tl.where(row == column, factor * factor, 0), 2), 1)
    tl.store(needs_refinement + system, (amplification > refine_above).to(tl.int8), system < count)


def solve_packed(packed: Tensor, rhs: Tensor) -> Solved:
    count, order = rhs.shape
    padded = next(each for each in ORDERS if each >= order)
    systems, floor = ENTRIES // padded**2, PIVOT_ROUNDINGS * torch.finfo(rhs.dtype).eps
    solved = Solved(
        rhs.new_empty(count, order),
        rhs.new_empty(count, order, order),
        rhs.new_empty(count, dtype=torch.int8),
    )
    cholesky_kernel[(triton.cdiv(count, systems),)](
        packed.contiguous(), rhs.contiguous(), *solved, count, order, floor, REFINE_ABOVE,
        systems, padded, **LAUNCH,
    )  # fmt: skip
    return solved
