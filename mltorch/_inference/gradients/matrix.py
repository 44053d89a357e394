"""MLPCA fits, single or batched, as a `Form`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mltorch._data.scaling import sample_rows
from mltorch._inference.gradients import gauges
from mltorch._inference.gradients.implicit import data_gradient
from mltorch._inference.gradients.multiway import multiway_gradient
from mltorch._inference.gradients.weighting import Weighting
from mltorch._inference.projection import fitted_values
from mltorch._models.bilinear import Bilinear, Layout
from mltorch._models.mlpca.correlated import as_outer_products, known_ones
from mltorch._objective.choice import objective_of, solving
from mltorch._objective.problem import Problem
from mltorch.noise import Independent
from mltorch.noise._separable import along
from mltorch_kernels.cells import Cells


class MatrixForm:
    """The parameters are the scores and the loadings, each with its offset as a last column."""

    def __init__(self, fit: Any) -> None:
        offsets = fit.row_offset, fit.column_offset
        self._layout = Layout(fit.scores.shape[-1], offsets[0] is not None, offsets[1] is not None)
        self._seen_columns = ~fit.loadings[..., :1].isnan()
        self.known = [fit._known_rows, fit._known_columns]
        self.parameters = [
            (factor if offset is None else torch.cat((factor, offset[..., None]), -1)).nan_to_num(0)
            for factor, offset in zip((fit.scores, fit.loadings), offsets, strict=True)
        ]

    def _split(
        self, parameters: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        (rows, columns), (rank, has_rows, has_columns, _) = parameters, self._layout
        return (
            rows[..., :rank],
            columns[..., :rank],
            rows[..., -1] if has_rows else None,
            columns[..., -1] if has_columns else None,
        )

    def fitted(self, parameters: Sequence[Tensor]) -> Tensor:
        return fitted_values(*self._split(parameters))

    def fields(self, parameters: Sequence[Tensor], eps: float) -> dict[str, Any]:
        scores, loadings, row_offset, column_offset = self._split(parameters)
        counted, seen = self.known[0], self._seen_columns
        if row_offset is not None:
            mean = _mean(loadings, seen)
            loadings, row_offset = loadings - mean * seen, row_offset + (scores * mean).sum(-1)
        if column_offset is not None:
            centre = _mean(scores, counted[..., None])
            scores, column_offset = scores - centre, column_offset + (loadings * centre).sum(-1)
            if row_offset is not None:
                level = _mean(row_offset[..., None], counted[..., None])[..., 0]
                row_offset, column_offset = row_offset - level, column_offset + level
        scores, loadings = gauges.principal(*gauges.orthonormal(scores, loadings), eps, counted)
        return {
            "scores": scores,
            "loadings": loadings,
            "singular_values": gauges.lengths(scores * counted[..., None]),
            "row_offset": row_offset,
            "column_offset": column_offset,
        }

    def data_gradient(
        self,
        weighting: Weighting,
        weighted: Tensor,
        grads: Sequence[Tensor],
        tolerance: float,
        member: tuple[int, ...],
    ) -> Tensor:
        layout, parameters = self._layout, [each[member] for each in self.parameters]
        kept = [each[member] for each in self.known]
        if weighting.precision is None:
            return _independent_gradient(
                weighting, weighted, layout, parameters, grads, kept, tolerance
            )
        roots = weighting.precision.separable_roots()
        # Whitening must leave the ones that an offset multiplies as they are.
        partners = zip(roots or (), (layout.column_offset, layout.row_offset), strict=False)
        if roots and all(
            root.ndim == 1 and (root == 1).all() for root, is_used in partners if is_used
        ):

            def both(matrix: Tensor, how: str) -> Tensor:
                return along(roots[0], along(roots[1], matrix, 1, how), 0, how)

            white = Weighting(both(weighting.cells.values.to(weighted), "L⁻¹"), Independent(1.0))
            parameters = [
                along(root, each, 0, "L⁻¹") for root, each in zip(roots, parameters, strict=True)
            ]
            grads = [along(root.t(), each, 0, "L") for root, each in zip(roots, grads, strict=True)]
            residual = white.residual(self.fitted(parameters))
            white_grad = _independent_gradient(
                white, residual, layout, parameters, grads, kept, tolerance
            )
            return both(white_grad, "L⁻ᵀ")
        model = as_outer_products(parameters[0], parameters[1], layout)
        grad = as_outer_products(grads[0], grads[1], layout, partner=0.0)
        constraints = known_ones(parameters[0], parameters[1], layout)
        return multiway_gradient(weighting, weighted, model, grad, constraints, tolerance)


def _independent_gradient(
    weighting: Weighting,
    weighted: Tensor,
    layout: Layout,
    parameters: Sequence[Tensor],
    grads: Sequence[Tensor],
    kept: Sequence[Tensor],
    tolerance: float,
) -> Tensor:
    cells, (rows, columns) = weighting.cells, parameters
    is_whole = all(each.all() for each in kept)
    if not is_whole:
        cells = replace(cells, kept_rows=kept[0], kept_columns=kept[1])

    def weigh(values: Tensor) -> Tensor:
        values = values if is_whole else values * kept[0][:, None] * kept[1]
        return weighting.weigh(values[None])[0]

    if len(rows) >= len(columns):
        return _implicit_gradient(cells, layout, columns, grads, weighted, weigh, tolerance)
    turned = cells.transpose(), layout.transpose(), rows, grads[::-1], weighted.T
    return _implicit_gradient(*turned, lambda values: weigh(values.T).T, tolerance).T


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return (values * counted).sum(-2, keepdim=True) / counted.sum(-2, keepdim=True).clamp(min=1)


def _implicit_gradient(
    cells: Cells,
    layout: Layout,
    columns: Tensor,
    grads: Sequence[Tensor],
    weighted: Tensor,
    weigh: Callable[[Tensor], Tensor],
    tolerance: float,
) -> Tensor:
    with solving(cells, tracked=True):
        model = Bilinear(layout, sample_rows(cells).column_weight)
        problem = Problem(model, objective_of(cells), cells.n_cells)
        gradients = grads[0].roll(int(layout.row_offset), 1)[None], grads[1][None]
        return data_gradient(problem, columns[None], gradients, weighted, weigh, tolerance)
