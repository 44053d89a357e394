"""Reading numbers back to the host, which off the CPU means waiting for the device."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor

Item = TypeVar("Item")
Number = float | Tensor
HOSTS = ("cpu",)  # tests empty this, to take a GPU's branches on the CPU
_STEPS_PER_LOOK = 3


def is_host(device: torch.device) -> bool:
    """Whether looking at a value is free."""
    return device.type in HOSTS


def steps_per_look(device: torch.device) -> int:
    return 1 if is_host(device) else _STEPS_PER_LOOK


def read(numbers: Sequence[Number]) -> list[float]:
    """With a single wait."""
    tensors = [each for each in numbers if isinstance(each, Tensor)]
    if not tensors or is_host(tensors[0].device):
        return list(map(float, numbers))
    values = iter(torch.stack(tensors).tolist())
    return [float(next(values) if isinstance(each, Tensor) else each) for each in numbers]


def read_ahead(
    steps: Iterator[tuple[Item, Sequence[Number]]], device: torch.device
) -> Iterator[tuple[Item, list[float]]]:
    """Each step with its numbers read. Off the host, a few steps are taken before each look.

    So steps must not depend on the verdict on those before them, and a few may go to waste.
    """
    while taken := list(islice(steps, steps_per_look(device))):
        values = iter(read([each for _, numbers in taken for each in numbers]))
        while taken:
            count = len(taken[0][1])
            yield taken.pop(0)[0], list(islice(values, count))
