"""The Numba back end: lays tensors out for `passes.run` and shares the rows among threads.

It computes in float64 whatever the data's dtype.
"""

from __future__ import annotations

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.cells import Cells
from mltorch_kernels.cpu import compiled, passes, threads
from mltorch_kernels.cpu.tiles import PAD, Array, Source, Strided
from mltorch_kernels.interface import Basis, Sweep

_TILE_WIDTH = 512
_TILE_CELLS = 2**13
_UNUSED = np.empty((0, 0, 0))
_CELLS_PER_THREAD = 2**16  # less than this is done before another thread has woken


def _padded(size: int) -> int:
    return -(-size // PAD) * PAD


def _packed(order: int) -> int:
    return order * (order + 1) // 2


def _zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(shape)


@cache
def _triangle(order: int) -> tuple[Array, Array, Array]:
    """The row and column of each packed entry, and the packed position of each matrix entry."""
    first, second = np.tril_indices(order)
    position = np.empty((order, order), int)
    position[first, second] = position[second, first] = range(len(first))
    return first, second, position


def _strided(matrix: Tensor) -> Strided:
    return Strided(matrix.data_ptr(), matrix.stride(0), matrix.stride(1), matrix.element_size())


def _source(cells: Cells) -> Source:
    rows, columns = cells.kept_rows, cells.kept_columns
    return Source(
        _strided(cells.values),
        _strided(cells.sd),
        1 / cells.value_unit,
        cells.sd_unit,
        np.empty(0, bool) if rows is None else rows.contiguous().numpy(),
        np.ones(cells.shape[1]) if columns is None else columns.numpy().astype(np.float64),
    )


def _columns(basis: Basis, direction: Tensor | None) -> passes.Columns:
    vectors = basis.vectors.numpy()
    (n, q), r, pinned = vectors.shape, basis.n_free, basis.n_pinned
    n_tiles = -(-n // _TILE_WIDTH)
    width = _padded(-(-n // n_tiles))

    def tiled(matrix: Array, first_column: int = 0) -> Array:
        out = _zeros(n_tiles * width, _padded(first_column + matrix.shape[1]))
        out[:n, first_column : first_column + matrix.shape[1]] = matrix
        return out.reshape(n_tiles, width, -1)

    def transposed(matrix: Array) -> Array:
        out = _zeros(n_tiles, matrix.shape[1], width)
        out[:] = tiled(matrix)[..., : matrix.shape[1]].transpose(0, 2, 1)
        return out

    shift = _zeros(n_tiles * width)
    if basis.shift is not None:
        shift[:n] = basis.shift.numpy()
    moves = (_UNUSED, _UNUSED)
    if direction is not None:
        moves = tiled(-direction.numpy()[:, : q - pinned], pinned), transposed(direction.numpy())
    first, second, _ = _triangle(q)
    return passes.Columns(
        q,
        r,
        pinned,
        shift.reshape(n_tiles, width),
        tiled(vectors),
        transposed(vectors),
        tiled(vectors[:, first] * vectors[:, second]),
        *moves,
    )


def _work(columns: passes.Columns) -> passes.Work:
    q, r, (k, c) = columns.q, columns.r, columns.shift.shape
    # A band must be tall enough to repay reading the columns' products and sums once.
    t = _padded(max(min(_TILE_CELLS // c, 64), min(_packed(q) // 2, 48), 16))
    return passes.Work(
        _zeros(k, t, c),
        _zeros(k, t, c),
        _zeros(3, t, c),
        _zeros(3 + q, t, _padded(q)),
        _zeros(2, t, _padded(r)),
        _zeros(q, q, t),
        _zeros(q, q, t),
        _zeros(t, _padded(_packed(q))),
        _zeros(t, _padded(_packed(r))),
        _zeros(k, c, _padded(_packed(r))),
        _zeros(k, c, _padded(r)),
    )


class _Sums(NamedTuple):
    energy: Tensor
    gram: Tensor
    vector: Tensor


def _run(
    task: int,
    cells: Cells,
    basis: Basis,
    vector: Array,
    extra: Array | None = None,
    direction: Tensor | None = None,
) -> _Sums:
    (m, n), r = cells.shape, basis.n_free
    source, columns = _source(cells), _columns(basis, direction)
    rows = passes.Rows(np.ascontiguousarray(vector), np.empty((0, 0)) if extra is None else extra)
    n_parts = max(1, min(torch.get_num_threads(), m * n // _CELLS_PER_THREAD, m))
    run = compiled.load()

    def run_part(part: int) -> tuple[Array, ...]:
        # `cells` is named here so that its memory outlives the thread, even after an interrupt.
        start, stop = (cells.shape[0] * k // n_parts for k in (part, part + 1))
        work = _work(columns)
        energy = run(task, source, columns, rows, work, start, stop)
        return np.array(energy), work.column_gram, work.column_vector

    # The sums stay in NumPy: a threaded torch operation leaves its workers spinning on our cores.
    parts = zip(*threads.run_parts(run_part, n_parts), strict=True)
    energy, packed, total = (reduce(np.add, each) for each in parts)
    gram = np.take(packed, _triangle(r)[2], axis=2).reshape(-1, r, r)[:n]
    total = total[..., :r].reshape(-1, r)[:n].copy()
    return _Sums(*(torch.from_numpy(np.asarray(each)) for each in (energy, gram, total)))


def row_equations(cells: Cells, basis: Basis) -> tuple[Tensor, Tensor]:
    m, q = cells.shape[0], basis.vectors.shape[1]
    gram, rhs = np.empty((m, _packed(q))), np.empty((m, q))
    _run(passes.ROW_EQUATIONS, cells, basis, rhs, gram)
    return torch.from_numpy(gram), torch.from_numpy(rhs)


def sweep(cells: Cells, basis: Basis) -> Sweep:
    m, q = cells.shape[0], basis.vectors.shape[1]
    coefficients, row_chi2 = np.empty((m, q)), np.empty((m, 1))
    sums = _run(passes.SWEEP, cells, basis, coefficients, row_chi2)
    return Sweep(torch.from_numpy(coefficients), torch.from_numpy(row_chi2[:, 0]), *sums)


def reduced_gram(cells: Cells, basis: Basis, coefficients: Tensor) -> Tensor:
    return _run(passes.REDUCED_GRAM, cells, basis, coefficients.numpy()).gram


def curvature(
    cells: Cells, basis: Basis, coefficients: Tensor, direction: Tensor, exact: bool
) -> Tensor:
    task = passes.NEWTON if exact else passes.GAUSS_NEWTON
    return _run(task, cells, basis, coefficients.numpy(), direction=direction).vector
