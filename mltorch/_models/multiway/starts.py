"""Where a multiway iteration begins, before any constraint is heeded."""

from __future__ import annotations

from itertools import combinations, islice

import torch
from torch import Tensor

from mltorch._models.multiway.model import Model, lengths, times
from mltorch._solvers.driver import random_normal
from mltorch._solvers.multilinear.problem import Multilinear
from mltorch.noise._profile import Sample
from mltorch_kernels.small import inverse_factor

_REFILLS = 2
_MOST_PAIRS = 6
_DISTINCT = 1e-6


def random_start(problem: Multilinear, generator: torch.Generator | None) -> list[Tensor]:
    drawn = [
        random_normal(shape, problem.weights[0], generator) for shape in problem.network.shapes
    ]
    together = zip(drawn, problem.constraints, strict=True)
    return _unscaled(problem, [each.abs() if on.nonnegative else each for each, on in together])


def svd_start(problem: Multilinear, sample: Sample) -> list[Tensor]:
    """The leading singular vectors of each mode."""
    network, filled = problem.network, _filled(problem, sample)
    core, bases = _compress(filled, network.ranks)
    for axis, constraint in enumerate(problem.constraints[: len(network.sizes)], 1):
        if constraint.nonnegative and (network.has_core or filled.ndim == 2):
            turn = _purest(times(filled, axis, bases[axis].T).movedim(axis, 0).flatten(1))
            bases[axis], core = bases[axis] @ turn, times(core, axis, torch.linalg.inv(turn))
    if network.has_core:
        core = _pad(core.movedim(0, -1), (*network.ranks[1:], network.ranks[0])).flatten(0, -2)
        bases.append((core / lengths(core)).nan_to_num(1.0))
    padded = [_pad(basis, shape) for basis, shape in zip(bases[1:], network.shapes, strict=True)]
    return _unscaled(problem, padded)


def allows_trilinear(problem: Multilinear) -> bool:
    *_, third, second, _ = sorted((1, problem.cells.n_rows, *problem.network.sizes))
    return second >= problem.network.ranks[0] and third >= 2


def trilinear_start(problem: Multilinear, sample: Sample) -> list[Tensor]:
    """The direct trilinear decomposition (Sanchez and Kowalski 1990), exact for exact data.

    With noise it depends much on which two modes are kept apart, so the best pair is taken.
    """
    rank = problem.network.ranks[0]
    if not allows_trilinear(problem):
        raise ValueError(
            f'init="dtld" needs two modes of at least {rank} entries, the rank, and a third of at '
            'least 2. Use init="svd".'
        )
    core, bases = _compress(_filled(problem, sample), problem.network.ranks)
    pairs = combinations([axis for axis, size in enumerate(core.shape) if size == rank], 2)
    candidates = [_direct_trilinear(core, *pair) for pair in islice(pairs, _MOST_PAIRS)]
    if not candidates:  # the sample is too small
        return svd_start(problem, sample)
    spans = torch.stack([Model([core, *each]).sample_basis().flatten(1) for each in candidates])
    explained = (inverse_factor(spans @ spans.mT) @ spans @ core.flatten(1).T).square().sum((1, 2))
    best = candidates[int(explained.nan_to_num(0).argmax())]
    return _unscaled(problem, [basis @ each for basis, each in zip(bases[1:], best, strict=True)])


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


def _filled(problem: Multilinear, sample: Sample) -> Tensor:
    """The sample, scaled so that typical weights are one, with noisy and missing cells tamed.

    A cell of less than typical weight is moved towards a rough model, all the way if it is missing.
    """
    sizes = problem.network.sizes
    typical = sample.row_weight
    for weight in problem.weights[: len(sizes)]:
        typical = typical[..., None] * weight
    typical = typical.flatten(1)
    if sample.is_even:
        return typical.sqrt_().mul_(sample.x).unflatten(1, sizes)
    trust = sample.w / typical
    trust = trust.nan_to_num_(0, 0).div_(trust[trust > 0].median()).clamp_(max=1).nan_to_num_(0)
    data = typical.sqrt_().mul_(sample.x)
    means = ((trust * data).sum(0) / trust.sum(0).clamp(min=1)).expand_as(data)
    filled = means.lerp(data, trust).unflatten(1, sizes)
    for _ in range(_REFILLS if trust.mean() < 0.99 else 0):
        model, bases = _compress(filled, problem.network.ranks)
        for axis, basis in enumerate(bases):
            model = times(model, axis, basis)
        filled = model.flatten(1).lerp_(data, trust).unflatten(1, sizes)
    return filled


def _compress(tensor: Tensor, ranks: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
    """A higher-order SVD, each mode truncated before the next."""
    bases = []
    for rank in ranks:  # each turn takes the first axis and puts the new one last
        matrix = tensor.reshape(len(tensor), -1)
        bases.append(_leading(matrix, rank))
        tensor = (matrix.T @ bases[-1]).view(*tensor.shape[1:], -1)
    return tensor, bases


def _leading(matrix: Tensor, count: int) -> Tensor:
    """Left singular vectors, at most `count`."""
    if matrix.shape[-2] <= matrix.shape[-1]:
        return torch.linalg.eigh(matrix @ matrix.mT).eigenvectors[..., -count:].flip(-1)
    return torch.linalg.qr(matrix @ _leading(matrix.mT, count)).Q


def _purest(fibres: Tensor) -> Tensor:
    """Of these columns the largest, and then each time the one least like those already taken.

    Singular vectors change sign, but fibres of the data span the same space and hardly do.
    """
    rest, taken = fibres.clone(), []
    for _ in range(len(fibres)):
        index = rest.square().sum(0).argmax()
        if not rest[:, index].norm() > _DISTINCT * fibres.abs().max():
            return torch.eye(len(fibres), dtype=fibres.dtype, device=fibres.device)
        taken.append(fibres[:, index] / fibres[:, index].norm())
        direction = rest[:, index] / rest[:, index].norm()
        rest.addr_(direction, direction @ rest, alpha=-1)
    return torch.stack(taken, 1)


def _pad(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """With random entries, where the data are too small to give a vector for each component."""
    if tensor.shape == shape:
        return tensor
    size = tensor.square().mean().sqrt()
    padded = size * random_normal(shape, tensor, torch.Generator("cpu").manual_seed(0))
    padded[tuple(map(slice, tensor.shape))] = tensor
    return padded


def _unscaled(problem: Multilinear, parts: list[Tensor]) -> list[Tensor]:
    scales = (weight.rsqrt().nan_to_num(posinf=0) for weight in problem.weights)
    return [part * scale[:, None] for part, scale in zip(parts, scales, strict=True)]
