"""The rescalings and rotations of a network's parts that change no fitted value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._solvers.bilinear import weighted_qr
from mltorch._solvers.constraints.constraint import Constraint
from mltorch._solvers.multilinear.network import Network, Parts


class _Freedom(NamedTuple):
    weight: Tensor  # (k,), typical; it makes the solver blind to each slice's units
    scales: Tensor  # (r,) bool
    rotates: bool


class Scales:
    """A factor hands its scale to the core. The core, or else each factor, hands it to the rows."""

    def __init__(
        self,
        network: Network,
        rows: Constraint,
        constraints: Sequence[Constraint],
        weights: Sequence[Tensor],
    ) -> None:
        self._network, self._freedoms = network, []
        for part, (constraint, weight) in enumerate(zip(constraints, weights, strict=True)):
            like = weight.new_empty(0, network.shapes[part][1])
            taker = self._core_along(constraints[-1], part) if self._feeds_core(part) else rows
            mixes = network.has_core or len(network.sizes) == 1
            rotates = mixes and constraint.is_free and taker.is_free
            rotates &= int(weight.count_nonzero()) >= like.shape[1]
            scales = constraint.scalable(like) & taker.scalable(like)
            self._freedoms.append(_Freedom(weight, scales, rotates))

    def _feeds_core(self, part: int) -> bool:
        return self._network.has_core and not self._network.is_core(part)

    def _core_along(self, core: Constraint, mode: int) -> Constraint:
        if core.known is None:
            return core
        known = self._network.core([core.known]).movedim(mode, -1).flatten(0, -2)
        return Constraint(core.nonnegative, known=known)

    def normalise(self, parts: Parts) -> list[Tensor]:
        """Columns of unit weighted length, orthogonal if they may rotate. Continuous in `parts`."""
        return self._normalise(parts)[0]

    def carry(self, parts: Parts, slopes: Parts) -> list[Tensor]:
        """Slopes in the rows and in each part, as they are once the parts are normalised."""
        rows, *slopes = slopes
        for part, taken in enumerate(self._normalise(parts)[1]):
            slopes[part], back = (
                slopes[part] @ taken.T,
                torch.linalg.inv_ex(taken).inverse.nan_to_num(0, 0, 0),
            )
            if self._feeds_core(part):
                slopes[-1] = self._core_times(slopes, part, back)
            else:
                rows = rows @ back
        return [rows, *slopes]

    def _core_times(self, parts: Parts, mode: int, matrix: Tensor) -> Tensor:
        core = self._network.core(parts).movedim(mode, -1) @ matrix
        return core.movedim(-1, mode).reshape(parts[-1].shape)

    def _normalise(self, parts: Parts) -> tuple[list[Tensor], list[Tensor]]:
        """With the matrix that is taken out of each."""
        parts, takings = list(parts), []
        for part, (weight, scales, rotates) in enumerate(self._freedoms):
            if rotates:
                orthonormal, triangle = weighted_qr(parts[part], weight)
                signs = torch.where(triangle.diagonal() < 0, -1, 1)
                parts[part], taken = orthonormal * signs, triangle * signs[:, None]
            else:
                length = (weight @ parts[part].square()).sqrt()
                length = torch.where(scales & (length > 0), length, 1)
                parts[part], taken = parts[part] / length, length.diag()
            if self._feeds_core(part):
                parts[-1] = self._core_times(parts, part, taken.T)
            takings.append(taken)
        return parts, takings

    def remove(self, part: int, values: Tensor, move: Tensor, adjoint: bool) -> Tensor:
        """A move (..., k, r) of a normalised part, less what `normalise` would undo."""
        weight, scales, rotates = self._freedoms[part]
        dual = values * weight[:, None]
        along, measure = (dual, values) if adjoint else (values, dual)
        if rotates:
            return (move.mT - move.mT @ measure @ along.T).mT
        return move - along * ((measure * move).sum(-2, keepdim=True) * scales)
