"""Random numbers that a seed fixes on every device, because they are drawn on the CPU."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch._tensors import whole_number


def seeded(seed: int | None) -> torch.Generator | None:
    """None stands for torch's global generator."""
    if seed is None:
        return None
    return torch.Generator("cpu").manual_seed(whole_number(seed, "seed", 0))


def shuffled(count: int, seed: int | None) -> Tensor:
    return torch.randperm(count, generator=seeded(seed), device="cpu")
