"""Fitting small MLPCA problems, or the starts of one, as one batch."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from mltorch._solvers.batch.bilinear import Bilinears, orthonormal
from mltorch._solvers.batch.descent import batch_numbers
from mltorch._solvers.bilinear import Layout
from mltorch._solvers.driver import random_normal

_LARGEST_HESSIAN, _LARGEST_COUPLING = 400, 2**20  # of one member
_REFILLS, _SETTLING_SWEEPS, _SETTLING_DAMPING = 10, 3, 0.01
_WIDEST = 1e10  # a weight over its typical value, past which the single solver's checks are needed


def members_per_batch(m: int, n: int, layout: Layout, device: torch.device) -> int:
    """Zero if one problem of this size already keeps the device busy."""
    size = n * layout.per_column
    numbers = size * max(m * layout.per_row, size)
    if size > _LARGEST_HESSIAN or numbers > _LARGEST_COUPLING:
        return 0
    return batch_numbers(device) // numbers


def typical_weights(w: Tensor) -> tuple[Tensor, Tensor]:
    """Medians of each row and each column, such that ``w ≈ rows ⊗ columns``."""
    positive = w.masked_fill(w == 0, math.nan)
    columns = positive.nanmedian(1).values
    rows = (positive / columns[:, None]).nanmedian(2).values
    return rows, (positive / rows[..., None]).nanmedian(1).values


def is_regular(w: Tensor, layout: Layout) -> Tensor:
    """Which members have enough observations everywhere, hang together, and have sane weights."""
    seen, (m, n) = (w > 0).to(w.dtype), w.shape[1:]
    is_enough = (seen.sum(2).amin(1) >= layout.per_row) & (seen.sum(1).amin(1) >= layout.per_column)
    reach = (seen.mT @ seen).sign_()
    for _ in range(2):  # any longer chain of overlaps is left to the single solver
        reach = (reach @ reach).sign_()
    rows, columns = typical_weights(w)
    is_sane = (w / rows[..., None] / columns[:, None]).amax((1, 2)) < _WIDEST
    has_dof = seen.sum((1, 2)) > layout.n_parameters(m, n)
    return is_enough & has_dof & is_sane & (reach.amin((1, 2)) > 0)


def started(
    w: Tensor, x: Tensor, layout: Layout, is_random: Tensor, generator: torch.Generator | None
) -> tuple[Bilinears, Tensor]:
    """The problems, and parameters as `Starts` would make them: its random ones or its SVD's."""
    rows, columns = typical_weights(w)
    typical, rank = rows[..., None] * columns[:, None], layout.rank
    capped = torch.minimum(w, typical)
    trust, scale = capped / typical, typical.sqrt()
    means = (capped * x).sum(1) / capped.sum(1)
    data, model = scale * x, scale * means[:, None]
    fixed = torch.Generator("cpu").manual_seed(0)
    vectors = random_normal((x.shape[2], rank), x, fixed).expand(len(x), -1, -1)
    across, ones = (
        (each / each.sum(1, keepdim=True)).sqrt()[..., None] for each in (rows, columns)
    )
    # Subspace iteration puts its vectors in order by itself, so the leading ones need no SVD.
    for stage in (*(2**k for k in range((rank - 1).bit_length())), rank):
        for _ in range(_REFILLS):
            rest, model = model.lerp(data, trust), torch.zeros_like(x)
            if layout.column_offset:
                model = across @ (across.mT @ rest)
            if layout.row_offset:
                model = torch.baddbmm(model, (rest - model) @ ones, ones.mT)
            rest = rest - model
            left = orthonormal(rest @ vectors, passes=1)
            vectors = rest.mT @ left
            model = torch.baddbmm(model, left[..., :stage], vectors[..., :stage].mT)
    vectors = random_normal(vectors.shape, x, generator).where(is_random[:, None, None], vectors)
    parameters = vectors / columns.sqrt()[..., None]
    if layout.column_offset:
        parameters = torch.cat((parameters, means[..., None]), 2)
    problem = Bilinears(capped, x, layout, columns)
    for _ in range(_SETTLING_SWEEPS):
        parameters = problem.relaxed(problem.evaluate(parameters), _SETTLING_DAMPING)
    return replace(problem, w=w), parameters
