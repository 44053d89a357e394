"""Where a multiway iteration begins, before any constraint is heeded.

What takes one member's tensor is mapped over a batch, and so never branches on values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, islice
from typing import Any

import torch
from torch import Tensor

from mltorch._data.sampling import random_normal
from mltorch._data.scaling import Sample
from mltorch._models.factorisation import Factorisation, lengths, over_batch, times
from mltorch._models.multiway.arrangement import Arrangement
from mltorch._objective.model import Model
from mltorch_kernels.spectral import lanczos, purest_columns
from mltorch_kernels.survey import shrunk_to_means

_REFILLS = 2
_MOST_PAIRS = 6
# Lanczos steps beyond two a vector, which gave the measured tables' starts to six digits; and the
# shorter side, in steps, from which they are quicker than a full decomposition.
_SPARE_STEPS, _LANCZOS_FROM = 10, 4


def random_starts(model: Model, count: int, generator: torch.Generator | None) -> Tensor:
    """All sets of data get the same numbers, so that each gets the starts that it would alone."""
    draws = [
        [random_normal(shape, model.weights, generator) for shape in model.shapes]
        for _ in range(count)
    ]
    together = zip(map(torch.stack, zip(*draws, strict=True)), model.constraints, strict=True)
    drawn = model.stack([each.abs() if on.nonnegative else each for each, on in together])
    return _unscaled(model, drawn[:, None]).flatten(0, 1)


def svd_start(arrangement: Arrangement, model: Model, sample: Sample) -> Tensor:
    """The leading singular vectors of each mode."""
    start = partial(_higher_order_svd, model, arrangement.ranks, arrangement.has_core)
    return _unscaled(model, model.stack(_of_each(start, _filled(arrangement, model, sample))))


def _higher_order_svd(
    model: Model, ranks: Sequence[int], has_core: bool, filled: Tensor
) -> list[Tensor]:
    core, bases = _compress(filled, ranks)
    for axis, constraint in enumerate(model.constraints[: filled.ndim - 1], 1):
        if constraint.nonnegative and (has_core or filled.ndim == 2):
            turn = purest_columns(times(filled, axis, bases[axis].T).movedim(axis, 0).flatten(1))
            bases[axis], core = bases[axis] @ turn, times(core, axis, torch.linalg.inv(turn))
    if has_core:
        core = _pad(core.movedim(0, -1), (*ranks[1:], ranks[0])).flatten(0, -2)
        bases.append((core / lengths(core)).nan_to_num(1.0))
    return [_pad(basis, shape) for basis, shape in zip(bases[1:], model.shapes, strict=True)]


def allows_trilinear(arrangement: Arrangement) -> bool:
    *_, third, second, _ = sorted((1, arrangement.cells.n_rows, *arrangement.sizes))
    return second >= arrangement.ranks[0] and third >= 2


def trilinear_start(arrangement: Arrangement, model: Model, sample: Sample) -> Tensor:
    """The direct trilinear decomposition (Sanchez and Kowalski 1990), exact for exact data."""
    if not allows_trilinear(arrangement):
        raise ValueError(
            f'init="dtld" needs two modes of at least {arrangement.ranks[0]} entries, the rank, '
            'and a third of at least 2. Use init="svd".'
        )
    start = partial(_best_trilinear, model, arrangement.ranks)
    return _unscaled(model, model.stack(_of_each(start, _filled(arrangement, model, sample))))


def _best_trilinear(model: Model, ranks: Sequence[int], filled: Tensor) -> list[Tensor]:
    """With noise it depends much on which two modes are kept apart, so the best pair is taken."""
    core, bases = _compress(filled, ranks)
    pairs = combinations([axis for axis, size in enumerate(core.shape) if size == ranks[0]], 2)
    candidates = [_direct_trilinear(core, *pair) for pair in islice(pairs, _MOST_PAIRS)]
    if not candidates:  # the sample is too small
        return _higher_order_svd(model, ranks, False, filled)
    spans = torch.stack(
        [Factorisation([core, *each]).sample_basis().flatten(1) for each in candidates]
    )
    spans, data = spans.nan_to_num(0, 0, 0), core.flatten(1)
    best = (data @ torch.linalg.pinv(spans) @ spans).square().sum((1, 2)).argmax()[None]
    chosen = (torch.stack(each).index_select(0, best)[0] for each in zip(*candidates, strict=True))
    return list(map(torch.matmul, bases[1:], chosen))


def _direct_trilinear(core: Tensor, first: int, second: int) -> list[Tensor]:
    """The factors of all modes but the rows.

    All modes but two are mixed into two slices. Those are ``A D₁ Bᵀ`` and ``A D₂ Bᵀ`` with
    diagonal D, so one over the other has the eigenvectors A.
    """
    rank = core.shape[first]
    slices = core.movedim((first, second), (0, 1)).reshape(rank, rank, -1)
    slices = slices @ _leading(slices.flatten(0, 1).T, 2)
    vectors = torch.linalg.eig(slices[..., -1] @ torch.linalg.pinv(slices[..., 0])).eigenvectors
    vectors = vectors.real + vectors.imag  # a conjugate pair becomes two vectors of the same plane
    # What each of those multiplies is an outer product of the other modes' vectors.
    rest = times(core, first, torch.linalg.pinv(vectors))

    def factor(axis: int) -> Tensor:
        each = rest.movedim((first, axis), (0, 1)).reshape(rank, core.shape[axis], -1)
        return _leading(each, 1)[..., 0].T

    return [vectors if axis == first else factor(axis) for axis in range(1, core.ndim)]


def _of_each(function: Callable[[Tensor], Any], batch: Tensor) -> list[Tensor]:
    if len(batch) == 1:
        return [each[None] for each in function(batch[0])]
    return list(over_batch(function, 1)(batch))


def _filled(arrangement: Arrangement, model: Model, sample: Sample) -> Tensor:
    """The samples, scaled so that typical weights are one, with noisy and missing cells tamed.

    A cell of less than typical weight is moved towards a rough model, all the way if it is missing.
    """
    sizes, (columns, *others) = arrangement.sizes, model.factor_weights()
    for weight in others[: len(sizes) - 1]:
        columns = (columns[..., None] * weight[:, None]).flatten(1)
    if sample.has_mild_weights:
        scale = sample.row_weight.sqrt()[..., None] * columns.sqrt()[:, None]
        return scale.mul_(sample.x).unflatten(2, sizes)
    data, trust, filled = shrunk_to_means(sample.w, sample.x, sample.row_weight, columns)
    filled = filled.unflatten(2, sizes)
    for _ in range(_REFILLS if trust.mean() < 0.99 else 0):
        (rough,) = _of_each(partial(_truncated, arrangement.ranks), filled)
        filled = rough.flatten(2).lerp_(data, trust).unflatten(2, sizes)
    return filled


def _truncated(ranks: Sequence[int], tensor: Tensor) -> list[Tensor]:
    if tensor.ndim == 2:  # truncating one side truncates both
        wide = tensor if len(tensor) <= tensor.shape[1] else tensor.T
        basis = _leading(wide, min(ranks))
        return [basis @ (basis.T @ tensor) if wide is tensor else tensor @ basis @ basis.T]
    values, bases = _compress(tensor, ranks)
    for axis, basis in enumerate(bases):
        values = times(values, axis, basis)
    return [values]


def _compress(tensor: Tensor, ranks: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
    """A higher-order SVD, each mode truncated before the next."""
    bases = []
    for rank in ranks:  # each turn takes the first axis and puts the new one last
        matrix = tensor.reshape(len(tensor), -1)
        bases.append(_leading(matrix, rank))
        tensor = (matrix.T @ bases[-1]).view(*tensor.shape[1:], -1)
    return tensor, bases


def _leading(matrix: Tensor, count: int) -> Tensor:
    """Left singular vectors, at most `count`."""
    m, n = matrix.shape[-2:]
    if m > n:
        return torch.linalg.qr(matrix @ _leading(matrix.mT, count)).Q
    steps = 2 * count + _SPARE_STEPS
    if matrix.ndim == 2 and m > _LANCZOS_FROM * steps:
        noise = random_normal((steps, m), matrix, torch.Generator("cpu").manual_seed(0))
        span, image = lanczos(matrix, noise)
        return span.T @ _leading(image, count)
    return torch.linalg.eigh(matrix @ matrix.mT).eigenvectors[..., -count:].flip(-1)


def _pad(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """With random entries, where the data are too small to give a vector for each component."""
    if tensor.shape == shape:
        return tensor
    size = tensor.square().mean().sqrt()
    padded = size * random_normal(shape, tensor, torch.Generator("cpu").manual_seed(0))
    padded[tuple(map(slice, tensor.shape))] = tensor
    return padded


def _unscaled(model: Model, parameters: Tensor) -> Tensor:
    return parameters * model.weights.rsqrt().nan_to_num(posinf=0)[..., None]
