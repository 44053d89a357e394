"""Einstein sums of many operands, two at a time, in an order that keeps the results small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations

import torch
from torch import Tensor

Operand = tuple[Tensor, str]  # with a letter for each axis
_PIECE = 2**19


def contract(operands: Sequence[Operand], output: str) -> Tensor:
    """Like `torch.einsum`, but a letter of `output` that no operand has gets an axis of size 1."""
    largest, labels = max(operands, key=lambda operand: operand[0].numel())
    if largest.numel() <= _PIECE or largest.device.type != "cpu":
        return _contract(operands, output)
    # A step may copy its operands, so take a large one in pieces.
    letter, step = labels[0], max(1, _PIECE * len(largest) // largest.numel())
    pieces = (
        _contract([_cut(each, letter, slice(first, first + step)) for each in operands], output)
        for first in range(0, len(largest), step)
    )
    return (
        torch.cat(tuple(pieces), output.index(letter))
        if letter in output
        else reduce(torch.add, pieces)
    )


def _cut(operand: Operand, letter: str, span: slice) -> Operand:
    tensor, labels = operand
    return tensor[tuple(span if each == letter else slice(None) for each in labels)], labels


def _contract(operands: Sequence[Operand], output: str) -> Tensor:
    tensors = [tensor for tensor, _ in operands]
    steps, shape = _plan(tuple((labels, tensor.shape) for tensor, labels in operands), output)
    for equation, positions in steps:
        taken = [tensors.pop(position) for position in positions]
        tensors.append(torch.einsum(equation, *taken))
    return tensors[0] if tensors[0].ndim == len(output) else tensors[0].reshape(shape)


@lru_cache(maxsize=4096)
def _plan(
    operands: tuple[tuple[str, torch.Size], ...], output: str
) -> tuple[list[tuple[str, tuple[int, ...]]], list[int]]:
    sizes = {
        letter: size
        for labels, shape in operands
        for letter, size in zip(labels, shape, strict=True)
    }
    terms, present = [labels for labels, _ in operands], "".join(filter(sizes.get, output))

    def merged(pair: tuple[int, ...]) -> str:
        needed = output + "".join(term for k, term in enumerate(terms) if k not in pair)
        letters = dict.fromkeys("".join(terms[k] for k in pair))
        return "".join(letter for letter in letters if letter in needed)

    def cost(pair: tuple[int, ...]) -> tuple[bool, int]:
        is_outer = set(terms[pair[0]]).isdisjoint(terms[pair[1]])
        return is_outer, math.prod(map(sizes.__getitem__, merged(pair)))

    steps: list[tuple[str, tuple[int, ...]]] = []
    if len(terms) == 1:
        steps.append((f"{terms[0]}->{present}", (0,)))
    while len(terms) > 1:
        pair = min(combinations(reversed(range(len(terms))), 2), key=cost)
        result = merged(pair) if len(terms) > 2 else present
        steps.append((f"{terms.pop(pair[0])},{terms.pop(pair[1])}->{result}", pair))
        terms.append(result)
    return steps, [sizes.get(letter, 1) for letter in output]
