"""The exact fit when sd is a row profile times a column profile: an SVD of the scaled data."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from mltorch._data.scaling import first_sd
from mltorch._models.bilinear import Layout
from mltorch_kernels.cells import Cells, row_blocks

# The work grows with the cube of the shorter side. Past this, iterating is cheaper, and with such
# weights it has no false minimum to fear.
LONGEST_SHORT_SIDE = 1500
_GRAM_ACCURACY = 1e-9


def closed_form(cells: Cells, layout: Layout) -> tuple[Tensor, Tensor]:
    """The optimal parameters, and the columns' weights."""
    n, rank, team, first = cells.shape[1], layout.rank, cells.team, first_sd(cells)
    column_scale = first.min() / first

    def blocks(row_size: int) -> Iterator[tuple[Tensor, Tensor]]:
        for _, part in cells.parts():
            for rows in row_blocks(part.shape[0], row_size, cells.device):
                row_scale = first[0] / part.sd[rows, 0].to(cells.dtype)
                yield row_scale, part.values[rows].to(cells.dtype) / cells.value_unit

    shift = column_scale.new_zeros(n)
    if layout.column_offset:
        total = shift.new_zeros(())
        for scale, x in blocks(n):
            shift += scale.square() @ x
            total += scale @ scale
        shift = torch.div(*team.sums(shift, total))
    span = layout.pinned_span(column_scale[:, None])

    def scaled(row_size: int) -> Iterator[Tensor]:
        for scale, x in blocks(row_size):
            x = x.sub_(shift).mul_(scale[:, None]).mul_(column_scale)
            yield x.addmm_(x @ span, span.T, alpha=-1) if layout.row_offset else x

    gram = shift.new_zeros(n, n)
    for block in scaled(min(n, 256)):
        gram.addmm_(block.T, block)
    values, vectors = torch.linalg.eigh(team.sum(gram))
    gap = values[-rank] - (values[-rank - 1] if rank < n else 0)
    if team.count(torch.finfo(cells.dtype).eps * values[-1] < _GRAM_ACCURACY * gap):
        vectors = vectors[:, -rank:].flip(1)
    else:  # squaring the data has blurred the weakest component
        triangle = gram[:0]
        for block in scaled(min(n, 128)):
            triangle = torch.linalg.qr(torch.cat((triangle, block)), mode="r").R
        vectors = torch.linalg.svd(team.gather(triangle), full_matrices=False).Vh[:rank].T
    loadings = vectors / column_scale[:, None]
    parameters = torch.column_stack((loadings, shift)) if layout.column_offset else loadings
    return parameters, column_scale.square()
