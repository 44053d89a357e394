"""Where the iteration begins."""

from __future__ import annotations

import torch
from torch import Tensor

from mltorch._solvers.bilinear import Layout
from mltorch.noise._profile import Sample

_SPARE_VECTORS = 5
_REFILLS = 3
_LAST_REFILLS = 5


def random_normal(like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def robust_svd(sample: Sample, layout: Layout) -> Tensor:
    """Parameters from a truncated SVD that very noisy and missing cells cannot lead astray.

    The sample is scaled so that a typical cell has unit weight. A cell with less is moved towards
    the current model, all the way if it is missing, and the rank is raised in steps so that weak
    components are sought only once the gaps hold sensible values.
    """
    row_scale, column_scale = sample.row_weight.sqrt(), sample.column_weight.sqrt()
    scale = row_scale[:, None] * column_scale
    trust = (sample.w / scale / scale).nan_to_num_(0).clamp_(max=1)
    data = scale.mul_(sample.x)
    row_ones, column_ones = row_scale / row_scale.norm(), column_scale / column_scale.norm()
    generator = torch.Generator("cpu").manual_seed(0)
    n_vectors = min(layout.rank + _SPARE_VECTORS, *data.shape)
    vectors = random_normal(data, (data.shape[1], n_vectors), generator)

    # The first model is each column's mean. Zero would make a large offset look like structure.
    votes = trust * row_ones[:, None]
    means = ((votes * data).sum(0) / (row_ones @ votes)).nan_to_num_(0, 0, 0)
    model = torch.outer(row_ones, means)
    for rank in _schedule(layout.rank):
        rest = model.lerp(data, trust)
        model.zero_()
        if layout.column_offset:
            means = row_ones @ rest
            model.addr_(row_ones, means)
            rest -= model
        if layout.row_offset:
            levels = rest @ column_ones
            model.addr_(levels, column_ones)
            rest.addr_(levels, column_ones, alpha=-1)
        left = torch.linalg.qr(rest @ vectors).Q
        vectors, values, turn = torch.linalg.svd(rest.T @ left, full_matrices=False)
        model.addmm_(left @ turn[:rank].T * values[:rank], vectors[:, :rank].T)

    vectors = vectors[:, : layout.rank]
    if not sample.is_whole:  # a component that the sample missed could leave this an exact saddle
        vectors = vectors + 1e-6 * random_normal(data, vectors.shape, generator)
    if layout.column_offset:
        vectors = torch.column_stack((vectors, means / row_scale.norm()))
    return (vectors / column_scale[:, None]).nan_to_num_(0, 0, 0)


def _schedule(rank: int) -> list[int]:
    doubling = [2**k for k in range((rank - 1).bit_length())]
    return sorted(doubling * _REFILLS) + [rank] * _LAST_REFILLS


def at_random(
    first: Tensor, column_weight: Tensor, rank: int, generator: torch.Generator | None
) -> Tensor:
    """Random vectors on each column's own scale, and the offset of `first`."""
    drawn = random_normal(first, (len(first), rank), generator) * column_weight[:, None].rsqrt()
    return torch.cat((drawn.nan_to_num_(0, 0, 0), first[:, rank:]), 1)
