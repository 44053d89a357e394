"""The exact fit when sd is a row profile times a column profile: an SVD of the scaled data."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from mltorch._solvers.bilinear import Layout
from mltorch_kernels.cells import Cells, row_blocks

# The work grows with the cube of the shorter side. Past this, iterating is cheaper, and with such
# weights it has no false minimum to fear.
LONGEST_SHORT_SIDE = 1500
_GRAM_ACCURACY = 1e-9


def closed_form(cells: Cells, layout: Layout) -> tuple[Tensor, Tensor]:
    """The optimal parameters, and the columns' weights."""
    (m, n), rank = cells.shape, layout.rank
    row_scale, column_scale = (
        (sd.min() / sd) for sd in (cells.sd[:, 0].to(cells.dtype), cells.sd[0].to(cells.dtype))
    )

    def blocks(row_size: int) -> Iterator[tuple[Tensor, Tensor]]:
        for rows in row_blocks(m, row_size, cells.device):
            yield row_scale[rows], cells.values[rows].to(cells.dtype) / cells.value_unit

    shift = column_scale.new_zeros(n)
    if layout.column_offset:
        for scale, x in blocks(n):
            shift += scale.square() @ x
        shift /= row_scale.square().sum()
    ones = column_scale / column_scale.norm()

    def scaled(row_size: int) -> Iterator[Tensor]:
        for scale, x in blocks(row_size):
            x = x.sub_(shift).mul_(scale[:, None]).mul_(column_scale)
            yield x.addr_(x @ ones, ones, alpha=-1) if layout.row_offset else x

    gram = shift.new_zeros(n, n)
    for block in scaled(min(n, 256)):
        gram.addmm_(block.T, block)
    values, vectors = torch.linalg.eigh(gram)
    gap = values[-rank] - (values[-rank - 1] if rank < n else 0)
    if torch.finfo(cells.dtype).eps * values[-1] < _GRAM_ACCURACY * gap:
        vectors = vectors[:, -rank:].flip(1)
    else:  # squaring the data has blurred the weakest component
        triangle = gram[:0]
        for block in scaled(min(n, 128)):
            triangle = torch.linalg.qr(torch.cat((triangle, block)), mode="r").R
        vectors = torch.linalg.svd(triangle, full_matrices=False).Vh[:rank].T
    loadings = vectors / column_scale[:, None]
    parameters = torch.column_stack((loadings, shift)) if layout.column_offset else loadings
    return parameters, column_scale.square()
