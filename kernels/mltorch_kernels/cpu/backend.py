"""The Numba back end: lays tensors out for `passes.run` and shares the rows among threads.

It computes in float64 whatever the data's dtype.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.cells import Cells
from mltorch_kernels.cpu import compiled, passes, threads
from mltorch_kernels.cpu.tiles import PAD, Array, Source, Strided
from mltorch_kernels.interface import Basis, Rows, Sweep

_TILE_WIDTH = 512
_TILE_CELLS = 2**13
_LONG_ROW = 2**14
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
def _positions(order: int) -> Array:
    """The packed position of each matrix entry."""
    first, second = np.tril_indices(order)
    position = np.empty((order, order), int)
    position[first, second] = position[second, first] = range(len(first))
    return position


def _strided(matrix: Tensor, columns: int | Tensor) -> Strided:
    step, table = (columns, 0) if isinstance(columns, int) else (0, columns.data_ptr())
    return Strided(matrix.data_ptr(), matrix.stride(0), step, table, matrix.element_size())


def _source(cells: Cells) -> Source:
    rows, columns = cells.kept_rows, cells.kept_columns
    return Source(
        _strided(cells.values, cells.column_offsets[0]),
        _strided(cells.sd, cells.column_offsets[1]),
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
    vectors_t = transposed(vectors)
    products = _zeros(n_tiles, width, _padded(_packed(q)))
    for a in range(q):
        out = products[..., _packed(a) : _packed(a + 1)].transpose(0, 2, 1)
        np.multiply(vectors_t[:, : a + 1], vectors_t[:, a : a + 1], out=out)
    return passes.Columns(
        q,
        r,
        pinned,
        shift.reshape(n_tiles, width),
        tiled(vectors),
        vectors_t,
        products,
        *moves,
    )


def _work(columns: passes.Columns, n_rows: int) -> passes.Work:
    q, r, (k, c) = columns.q, columns.r, columns.shift.shape
    # A band must be tall enough to repay reading the columns' products and sums once.
    t = _padded(max(min(_TILE_CELLS // c, 64), min(_packed(q) // 2, 48), 16))
    if k * c > _LONG_ROW:  # and small beside the data
        t = min(t, _padded(max(1, n_rows // 16)))
    return passes.Work(
        _zeros(k, t, c),
        _zeros(k, t, c),
        _zeros(3, t, c),
        _zeros(3 + q, t, _padded(q)),
        _zeros(2, t, _padded(r)),
        _zeros(q + 1, q, t),
        _zeros(q, q, t),
        _zeros(t, _padded(_packed(q))),
        _zeros(t, _padded(_packed(r))),
        _zeros(k, c, _padded(_packed(r))),
        _zeros(k, c, _padded(r)),
    )


def _run(
    task: int,
    cells: Cells,
    basis: Basis,
    rows: Rows,
    extra: Array | None = None,
    direction: Tensor | None = None,
) -> list[tuple[Array, ...]]:
    """Each thread's sums: the energy, the columns' packed matrices and their vectors."""
    (m, n), source, columns = cells.shape, _source(cells), _columns(basis, direction)
    per_row = passes.PerRow(
        rows.coefficients.contiguous().numpy(),
        np.empty((0, 0)) if extra is None else extra,
        _UNUSED if rows.inverse is None else rows.inverse.contiguous().numpy(),
    )
    n_parts = max(1, min(torch.get_num_threads(), m * n // _CELLS_PER_THREAD, m))
    run = compiled.load()

    def run_part(part: int) -> tuple[Array, ...]:
        # `cells` is named here so that its memory outlives the thread, even after an interrupt.
        start, stop = (cells.shape[0] * k // n_parts for k in (part, part + 1))
        work = _work(columns, m)
        energy = run(task, source, columns, per_row, work, start, stop)
        return np.array(energy), work.column_gram, work.column_vector

    return threads.run_parts(run_part, n_parts)


def _total(parts: list[tuple[Array, ...]], which: int) -> Array:
    """Summed in NumPy: a threaded torch operation leaves its workers spinning on our cores."""
    total = parts[0][which]
    for part in parts[1:]:
        total += part[which]
    return total


def _column_gram(parts: list[tuple[Array, ...]], basis: Basis) -> Tensor:
    n, r = len(basis.vectors), basis.n_free
    return torch.from_numpy(np.take(_total(parts, 1), _positions(r), axis=2).reshape(-1, r, r)[:n])


def _column_vector(parts: list[tuple[Array, ...]], basis: Basis) -> Tensor:
    n, r = len(basis.vectors), basis.n_free
    return torch.from_numpy(_total(parts, 2)[..., :r].reshape(-1, r)[:n].copy())


def row_equations(cells: Cells, basis: Basis) -> tuple[Tensor, Tensor]:
    m, q = cells.shape[0], basis.vectors.shape[1]
    gram, rhs = np.empty((m, _packed(q))), basis.vectors.new_empty(m, q)
    _run(passes.ROW_EQUATIONS, cells, basis, Rows(rhs), gram)
    return torch.from_numpy(gram), rhs


def sweep(cells: Cells, basis: Basis, given: Tensor | None = None) -> Sweep:
    m, q = cells.shape[0], basis.vectors.shape[1]
    coefficients = basis.vectors.new_empty(m, q) if given is None else given
    task, row_chi2 = passes.SWEEP if given is None else passes.GIVEN_SWEEP, np.empty((m, 1))
    parts = _run(task, cells, basis, Rows(coefficients), row_chi2)
    return Sweep(
        coefficients,
        torch.from_numpy(row_chi2[:, 0]),
        torch.from_numpy(_total(parts, 0)),
        _column_gram(parts, basis),
        _column_vector(parts, basis),
    )


def reduced_gram(cells: Cells, basis: Basis, rows: Rows) -> Tensor:
    return _column_gram(_run(passes.REDUCED_GRAM, cells, basis, rows), basis)


def curvature(cells: Cells, basis: Basis, rows: Rows, direction: Tensor, exact: bool) -> Tensor:
    task = passes.NEWTON if exact else passes.GAUSS_NEWTON
    return _column_vector(_run(task, cells, basis, rows, direction=direction), basis)
