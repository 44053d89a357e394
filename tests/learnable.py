"""Each error structure as a function of free tensors, for checking gradients."""

import torch

from mltorch import noise
from tests.structures import covariance


def symmetric(matrix):
    return (matrix + matrix.mT) / 2


def learnable(name, rng, shape):
    """Tensors that require gradients, and what builds the structure from them."""
    size = int(torch.Size(shape).numel())
    sd, last = rng.uniform(0.5, 1.5, shape), shape[-1]
    arrays, build = {
        "sd": ([sd], noise.Independent),
        "sd a channel": ([sd[0]], noise.Independent),
        "shared": ([covariance(rng, last)], lambda C: noise.Correlated(symmetric(C), ridge=0.1)),
        "blocks": ([covariance(rng, last, *shape[:-1])], lambda C: noise.Correlated(symmetric(C))),
        "samples": (
            [covariance(rng, shape[0], *shape[1:])],
            lambda C: noise.Correlated(symmetric(C), 0),
        ),
        "kronecker": (
            [covariance(rng, shape[0]), covariance(rng, last)],
            lambda A, B: noise.Kronecker(symmetric(A), *[None] * (len(shape) - 2), symmetric(B)),
        ),
        "variances": (
            [rng.uniform(0.5, 2, shape[0]), covariance(rng, last)],
            lambda a, B: noise.Kronecker(a, *[None] * (len(shape) - 2), symmetric(B), ridge=0.1),
        ),
        "low rank": ([sd, rng.normal(size=(last, 2))], noise.LowRank),
        "own factors": ([sd[0], rng.normal(size=(*shape, 1))], noise.LowRank),
        "covariance": ([covariance(rng, size)], lambda C: noise.Full(symmetric(C), order="F")),
        "precision": (
            [covariance(rng, size)],
            lambda C: noise.Full(precision=symmetric(C), ridge=0.1),
        ),
    }[name]
    return [torch.tensor(each, requires_grad=True) for each in arrays], build


NAMES = [
    "sd",
    "sd a channel",
    "shared",
    "blocks",
    "samples",
    "kronecker",
    "variances",
    "low rank",
    "own factors",
    "covariance",
    "precision",
]


def check(function, *inputs):
    """`gradcheck` of all outputs as one, along random directions."""

    def joined(*each):
        return torch.cat([out.flatten() for out in function(*each) if out is not None])

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(joined, inputs, eps=1e-5, atol=1e-7, rtol=1e-4, fast_mode=True)
