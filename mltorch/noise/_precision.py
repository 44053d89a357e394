"""The inverse covariance of the observed cells, as an operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mltorch._data.tensors import working_dtype
from mltorch_kernels.cells import Index
from mltorch_kernels.small import inverse_factor

BATCH_CELLS = 2**18  # cells multiplied by P at once, though never less than one tensor


class Latent(NamedTuple):
    """Errors that are independent but for ``factors @ a`` in each fibre, with a standard normal."""

    dim: int
    factors: Tensor  # (size of the mode, k), finite
    sd: Callable[[Index], Tensor]  # of the independent part, for some samples and in their shape


class Precision:
    """P: the inverse of the observed part of the covariance, with zeros for the missing cells.

    Methods take a batch, (b, *shape), and ignore what it holds in missing cells if that is finite.
    A subclass gives a root of P through `_whiten` and `_whiten_t`, or else overrides `weigh`.
    """

    has_root = True
    n_members = 1  # if more, each has gaps of its own, and a batch holds theirs in turn

    def __init__(self, observed: Tensor, coupled: set[int], largest_variance: float) -> None:
        self.observed, self.shape = observed, observed.shape
        self.dtype, self.device = working_dtype(observed.device), observed.device
        self.is_complete = bool(observed.all())
        self.coupled = {mode for mode in coupled if self.shape[mode] > 1}  # slices are tied there
        self.largest_variance = largest_variance  # in any direction; an upper bound
        self._typical_roots: dict[int, Tensor] = {}

    def _whiten(self, residual: Tensor) -> Tensor:
        """``W residual``, where ``WᵀW = P``."""
        raise NotImplementedError

    def _whiten_t(self, whitened: Tensor) -> Tensor:
        """``Wᵀ whitened``, for anything that `_whiten` returned."""
        raise NotImplementedError

    def weigh(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """``P residual``, and terms whose sum over the coupled modes is chi².

        Through the root, rounding grows only with the square root of the condition number.
        """
        whitened = self._whiten(residual)
        return self._whiten_t(whitened), whitened.square()

    def apply(self, residual: Tensor) -> Tensor:
        return self._whiten_t(self._whiten(residual))

    def take(self, members: Tensor) -> Precision:
        """For some members of a batch of fits."""
        return self

    def narrowed(self, mode: int, span: slice) -> Precision | None:
        """For some slices along a mode that is not coupled, if that takes no work."""
        return None

    def separable_roots(self) -> list[Tensor] | None:
        """If nothing is missing and the covariance is a Kronecker product, each mode's root."""
        return None

    def latent(self) -> Latent | None:
        """If the correlation comes from a few factors that all fibres share."""
        return None

    def fibre_blocks(self, order: list[int]) -> Tensor | None:
        """Of a matrix whose rows are mode ``order[0]``, each row's P, if that is at hand."""
        return None

    def by_sample(self) -> Precision | None:
        """An equivalent precision that does not couple samples, if there is one.

        It gives each sample the same regression coefficients.
        """
        return None if 0 in self.coupled else self

    @property
    def batch_size(self) -> int:
        return max(1, BATCH_CELLS // math.prod(self.shape))

    def mean_diagonal(self, sd: Tensor) -> float:
        """An estimate of the mean of ``diag(P) * sd²``, which is 1 for independent errors."""
        probe = (self._signs * sd).where(self.observed, 0).to(self.dtype)
        return float(self.weigh(probe[None])[1].sum() / self.observed.count_nonzero().clamp(min=1))

    def largest_weight(self) -> float:
        """P's largest eigenvalue, by power iteration and with a margin."""
        vector, size = self._signs[None], 0.0
        for _ in range(100):
            vector = self.apply(vector / vector.abs().max())
            vector = self.apply(vector := vector / vector.abs().max()) / vector.norm()
            size, previous = float(vector.abs().max() * (vector / vector.abs().max()).norm()), size
            if size < 1.0005 * previous:
                break
        return 1.1 * size

    def typical_root(self, mode: int) -> Tensor | None:
        """``S`` with ``S Sᵀ`` like the covariance along a coupled mode, up to a factor.

        It only preconditions. None means that nothing better than the variances is known.
        """
        if mode not in self._typical_roots:
            if (precision := self._typical_precision(mode)) is None:
                return None
            precision = precision / precision.diagonal().max()
            diagonal = precision.diagonal()
            diagonal.mul_(1 + 1e-12).masked_fill_(~(diagonal > 0), 1)
            self._typical_roots[mode] = inverse_factor(precision).T
        return self._typical_roots[mode]

    def _typical_precision(self, mode: int) -> Tensor | None:
        """The mean of P's blocks along a mode, or something like it."""
        return None

    @cached_property
    def _signs(self) -> Tensor:
        return random_signs(self.shape, self.dtype, self.device)


def random_signs(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A fixed pseudo-random tensor of ±1, the same on every call and every device."""
    generator = torch.Generator("cpu").manual_seed(0)
    bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
    return (2 * bits - 1).to(device, dtype)
