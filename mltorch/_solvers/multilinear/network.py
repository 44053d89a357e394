"""A multiway model's basis as a contraction of its parts, and the derivatives of that.

One mode is the rows. The factors of the others, and the core if there is one, are the parts, and
they make the basis V that the kernels see. Each part is kept as a matrix: a factor is (size, rank),
and the core is (product of the other ranks, the rows' rank).

Letters: y runs over a batch, z over rows, a over the rows' components, b to l over the other
modes' components if there is a core, and m to w over the other modes. A capital is a second,
independent copy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mltorch._solvers.multilinear.contraction import Operand, contract

_COMPONENTS, _MODES = "bcdefghijkl", "mnopqrstuvw"
MOST_WAYS = len(_MODES)
Parts = Sequence[Tensor]


@dataclass(frozen=True)
class Network:
    """PARAFAC, or with a core Tucker. Anything with one item a column is (a, *sizes)."""

    sizes: tuple[int, ...]  # of the modes other than the rows
    ranks: tuple[int, ...]  # of the rows, then of those modes
    has_core: bool

    @cached_property
    def modes(self) -> str:
        return _MODES[: len(self.sizes)]

    @cached_property
    def labels(self) -> list[str]:
        """The axes of each part."""
        if not self.has_core:
            return [mode + "a" for mode in self.modes]
        inner = _COMPONENTS[: len(self.sizes)]
        return [*map("".join, zip(self.modes, inner, strict=True)), inner + "a"]

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """Of each part as a matrix."""
        core = [(math.prod(self.ranks[1:]), self.ranks[0])] * self.has_core
        return [*zip(self.sizes, self.ranks[1:], strict=True), *core]

    def is_core(self, part: int) -> bool:
        return part == len(self.sizes)

    def core(self, parts: Parts) -> Tensor:
        """With an axis a mode, the rows' last."""
        return parts[-1].reshape(*self.ranks[1:], self.ranks[0])

    def vectors(self, parts: Parts) -> Tensor:
        return contract(self._without(parts), "a" + self.modes)

    def tangent(self, parts: Parts, part: int, move: Tensor) -> Tensor:
        """The change of V when one part moves. There may be a batch of moves."""
        batch = "y" * (move.ndim - 2)
        move = move.unflatten(-2, self.ranks[1:]) if self.is_core(part) else move
        operands = [(move, batch + self.labels[part]), *self._without(parts, part)]
        return contract(operands, batch + "a" + self.modes)

    def pull(self, parts: Parts, part: int, slope: Tensor) -> Tensor:
        """The adjoint of `tangent`."""
        batch = slope.shape[: -1 - len(self.sizes)]
        operands = [(slope, "y" * len(batch) + "a" + self.modes), *self._without(parts, part)]
        product = contract(operands, "y" * len(batch) + self.labels[part])
        return product.reshape(*batch, *self.shapes[part])

    def weigh(self, gram: Tensor, change: Tensor) -> Tensor:
        """Each column's `gram` times its `change`. A gram that all share is (a, A) only."""
        if gram.ndim == 2:
            return (gram @ change.flatten(1)).view(change.shape)
        product = gram[:, 0] * change[0]
        for component in range(1, len(change)):
            product.addcmul_(gram[:, component], change[component])
        return product

    def blocks(self, parts: Parts, part: int, gram: Tensor) -> Tensor:
        """The normal matrix of each row of a part, (k, r, r), or (1, r, r) if they share one."""
        labels, rank = self.labels[part], self.shapes[part][1]
        copies = self._copies(parts, part, shared=labels[:-1])
        operands = [self._gram(gram), *self._without(parts, part), *copies]
        return contract(operands, labels + labels[-1].upper()).reshape(-1, rank, rank)

    def cross(self, parts: Parts, first: int, second: int, gram: Tensor) -> Tensor:
        """The normal matrix between all entries of two different parts, or of the core twice."""
        operands = [self._gram(gram), *self._without(parts, first), *self._copies(parts, second)]
        product = contract(operands, self.labels[first] + self._copied(self.labels[second]))
        return product.reshape(parts[first].numel(), parts[second].numel())

    def bend(self, parts: Parts, first: int, second: int, slope: Tensor) -> Tensor:
        """The second derivative of ``slope · V`` between two different parts, like `cross`."""
        operands = [(slope, "a" + self.modes), *self._without(parts, first, second)]
        mine, theirs = self.labels[first], self.labels[second]
        if shared := next((letter for letter in mine if letter in theirs), None):
            operands.append(self._identity(shared, slope))
            theirs = theirs.replace(shared, shared.upper())
        return contract(operands, mine + theirs).reshape(parts[first].numel(), -1)

    def coupling(
        self, parts: Parts, part: int, w: Tensor, coefficients: Tensor, pull: Tensor | None
    ) -> Tensor:
        """Half the second derivative of chi² between rows' coefficients and a part, (z, A, size).

        `pull` is the weighted residual, or None for the Gauss-Newton form.
        """
        others, output = self._without(parts, part), "zA" + self.labels[part]
        cells, shape = "z" + self.modes, (len(w), *self.sizes)
        operands = [(w.view(shape), cells), (coefficients, "za"), *others, *self._copies(parts)]
        product = contract(operands, output)
        if pull is not None:
            operands = [(pull.view(shape), cells), self._identity("a", w), *others]
            product = product - contract(operands, output)
        return product.flatten(2)

    def _gram(self, gram: Tensor) -> Operand:
        return gram, "aA" + (self.modes if gram.ndim > 2 else "")

    def _identity(self, letter: str, like: Tensor) -> Operand:
        rank = self.ranks[("a" + _COMPONENTS).index(letter)]
        return torch.eye(rank, dtype=like.dtype, device=like.device), letter + letter.upper()

    def _without(self, parts: Parts, *left_out: int) -> list[Operand]:
        return [
            (self.core(parts) if self.is_core(k) else parts[k], labels)
            for k, labels in enumerate(self.labels)
            if k not in left_out
        ]

    def _copies(self, parts: Parts, *left_out: int, shared: str = "") -> list[Operand]:
        others = self._without(parts, *left_out)
        return [(tensor, self._copied(labels, shared)) for tensor, labels in others]

    def _copied(self, labels: str, shared: str = "") -> str:
        return "".join(each if each in self.modes + shared else each.upper() for each in labels)


def replaced(parts: Parts, part: int, values: Tensor) -> list[Tensor]:
    return [*parts[:part], values, *parts[part + 1 :]]
