"""PARAFAC and Tucker3 fits as a `Form`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from mltorch._models.gradients import gauges
from mltorch._models.gradients.weighing import Weighing
from mltorch._models.multiway.arrangement import Arrangement
from mltorch._models.multiway.model import Model, along
from mltorch._models.multiway.results import MultiwayFit
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.multilinear.stages import second_order
from mltorch._solvers.sensitivity import Optimum, data_slope


def multiway_slope(
    weighing: Weighing,
    pull: Tensor,
    model: Model,
    slopes: Model,
    constraints: Sequence[Constraint],
    fall: float,
) -> Tensor:
    ranks = [each.shape[1] for each in model.factors]
    arrangement = Arrangement(weighing.observations, ranks, constraints)
    problem, parts = arrangement.problem(arrangement.sample(), 1.0), arrangement.pieces(model)[1:]
    row_slope, *part_slopes = problem.scales.carry(parts, arrangement.pieces(slopes))
    curved = second_order(problem)
    point = curved.point(problem.evaluate(parts))
    basis, order = point.detail.basis, arrangement.order
    inverse = curved.solved_rows(basis, point.coefficients).inverse
    assert inverse is not None

    def arranged(values: Tensor) -> Tensor:
        values = values if values.ndim == len(order) else values[..., None]
        return values.permute(order).reshape(problem.cells.shape)

    def restored(matrix: Tensor) -> Tensor:
        axes = [order.index(mode) for mode in range(len(order))]
        return matrix.reshape(problem.cells.values.shape).permute(axes).reshape(pull.shape)

    def weigh(matrix: Tensor) -> Tensor:
        return arranged(weighing.weigh(restored(matrix)[None])[0])

    optimum = Optimum(
        curved,
        point,
        basis,
        inverse,
        partial(curved.tangent, point),
        lambda each: curved.stack(curved.pulls(point, each)),
    )
    return restored(
        data_slope(optimum, row_slope, curved.stack(part_slopes), arranged(pull), weigh, fall)
    )


class _MultiwayForm:
    """The pieces are the factors, and then the core if there is one."""

    def __init__(self, fit: MultiwayFit) -> None:
        factors, core = fit._model()
        self._n_modes, cores = len(factors), [] if core is None else [core]
        self.pieces = [each.nan_to_num(0) for each in (*factors, *cores)]
        self.known: list[Tensor | None] = [*fit._known, *[None] * len(cores)]

    def _model(self, pieces: Sequence[Tensor]) -> Model:
        return Model(list(pieces[: self._n_modes]), *pieces[self._n_modes :])

    def fitted(self, pieces: Sequence[Tensor]) -> Tensor:
        return self._model(pieces).reconstruct()

    def data_slope(
        self,
        weighing: Weighing,
        pull: Tensor,
        slopes: Sequence[Tensor],
        fall: float,
        member: tuple[int, ...],
    ) -> Tensor:
        free = [Constraint()] * len(slopes)
        model = self._model(self.pieces)
        return multiway_slope(weighing, pull, model, self._model(slopes), free, fall)


class ParafacForm(_MultiwayForm):
    def fields(self, pieces: Sequence[Tensor], eps: float) -> dict[str, Any]:
        lengths = list(map(gauges.lengths, pieces))
        return {
            "weights": math.prod(lengths),
            "factors": [each / length for each, length in zip(pieces, lengths, strict=True)],
        }


class TuckerForm(_MultiwayForm):
    def fields(self, pieces: Sequence[Tensor], eps: float) -> dict[str, Any]:
        *factors, core = pieces
        for keep in gauges.orthonormal, partial(gauges.principal, eps=eps):
            for mode, factor in enumerate(factors):
                matrix, factors[mode] = keep(along(core, mode), factor)
                core = matrix.view(core.movedim(mode, -1).shape).movedim(-1, mode)
        return {"core": core, "factors": factors}
