"""The model's factors, and the one form in which they are reported."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._models.bilinear import Layout
from mltorch._models.signs import peak_signs
from mltorch_kernels.spectral import graded_qr, principal_axes
from mltorch_kernels.team import ALONE, Team


class Factors(NamedTuple):
    scores: Tensor
    loadings: Tensor
    singular_values: Tensor
    row_offset: Tensor | None
    column_offset: Tensor | None


def canonical(
    rows: Tensor,
    columns: Tensor,
    layout: Layout,
    axis_rows: Tensor | None,
    unit: float,
    team: Team = ALONE,
) -> Factors:
    """The same fitted values, times `unit`, in the form an SVD of them would have.

    `rows` and `columns` hold each side's factor and then its offset. Only the `axis_rows` decide
    the centre and the axes. None means all.
    """
    scores, loadings = rows[..., : layout.rank], columns[..., : layout.rank]
    row_offset = rows[..., -1:] if layout.row_offset else None
    column_offset = columns[..., -1:] if layout.column_offset else None
    if row_offset is None:
        loadings, triangle = map(team.broadcast, graded_qr(loadings))
    else:
        with_ones = torch.nn.functional.pad(loadings, (1, 0), value=1.0)
        span, triangle = map(team.broadcast, graded_qr(with_ones))
        row_offset = row_offset + scores @ triangle[..., :1, 1:].mT / triangle[..., :1, :1]
        loadings, triangle = span[..., 1:], triangle[..., 1:, 1:]
    scores = scores @ triangle.mT
    if column_offset is not None:
        centre = team.mean(chosen(scores, axis_rows))
        scores, column_offset = scores.sub_(centre), column_offset + loadings @ centre.mT
        if row_offset is not None:
            level = team.mean(chosen(row_offset, axis_rows))
            row_offset, column_offset = row_offset - level, column_offset + level
        column_offset = team.broadcast(column_offset)

    values, axes = map(team.broadcast, principal_axes(team.condensed(chosen(scores, axis_rows))))
    loadings = team.broadcast(loadings @ axes)
    signs = peak_signs(loadings)
    return Factors(
        (scores @ axes).mul_((signs * unit).unsqueeze(-2)),
        loadings * signs.unsqueeze(-2),
        values * unit,
        *(None if each is None else each[..., 0] * unit for each in (row_offset, column_offset)),
    )


def chosen(matrix: Tensor, rows: Tensor | None) -> Tensor:
    """``matrix[rows]`` for a mask, but no copy if that is all of it."""
    return matrix if rows is None or rows.all() else matrix[rows]
