"""What every error structure offers to the models."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._data.labels import Axes, Axis, Labels, axes_of
from mltorch._data.matching import Mode
from mltorch._data.tensors import is_traced, wants_gradient, working_dtype
from mltorch._data.validation import Observations, validate
from mltorch._utils.warnings import warn
from mltorch.noise._precision import Latent, Precision
from mltorch_kernels.cells import Cells, Index, is_observed


class Recipe(NamedTuple):
    """What it takes, beside its tensors, to build an error structure again."""

    kind: str
    dim: int = 0
    ridge: float = 0.0


class Noise:
    """The base of the error structures. It is for type hints, and not for subclassing."""

    _given: tuple[Tensor, ...] = ()  # as passed, so that gradients can reach them
    _versions: tuple[int, ...] | None = None  # of `_given`, when it was factored
    _labels: tuple[Axes | None, ...] | None = None  # of `_given`, if it had labels
    _is_cellwise = False  # whether it is one sd for each cell, and so broadcasts as that does

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_given": tuple(each.detach() for each in self._given),
            "_versions": None,
        }

    @property
    def shape(self) -> tuple[int]:
        """``(samples,)``. Only errors that are given sample by sample have it."""
        from mltorch.noise._cut import sample_count

        if (count := sample_count(self)) is None:
            raise AttributeError(f"{type(self).__name__} has no axis of samples, and so no shape.")
        return (count,)

    def __getitem__(self, rows: Any) -> Noise:
        """The errors of some of the samples. With `shape`, it lets scikit-learn cut them."""
        from mltorch.noise._cut import cut

        return cut(self, rows)

    __iter__ = None  # or Python would iterate by indexing

    def _recipe(self) -> Recipe:
        raise NotImplementedError

    def _keep_labels(self, *arguments: Any) -> None:
        """Remember the labels of the inputs that `_given` was made from."""
        axes = tuple(axes_of(each) for each in arguments)
        if any(each is not None for each in axes):
            self._labels = axes

    def _given_axes(self) -> list[Axes]:
        pairs = zip(self._given, self._labels or [None] * len(self._given), strict=True)
        return [axes or tuple(map(Axis, tensor.shape)) for tensor, axes in pairs]

    def _matched(self, modes: Sequence[Mode]) -> Noise:
        """This structure, reordered by label to match data with these modes."""
        from mltorch.noise._labels import matched

        return matched(self, modes)

    def _with_labels(self, labels: Labels | None) -> Noise:
        """Attach the labels of X to a structure that has just been estimated from it."""
        from mltorch.noise._labels import inherited

        self._labels = inherited(self, labels["X"]) if labels else None
        return self

    def _covariance_vjp(self, left: Tensor, right: Tensor) -> list[Tensor]:
        """The gradient of ``Σ leftᵀ Ω right`` in each of `_given`, for batches (b, *shape)."""
        raise NotImplementedError

    def _log_determinant(self, observed: Tensor) -> Tensor:
        """The differentiable log determinant of the observed cells' covariance."""
        raise NotImplementedError

    def _factor_now(self, cached: str) -> None:
        """Factor at construction, so that a bad covariance is refused where it is given."""
        if not is_traced():
            getattr(self, cached)
            self._versions = (
                self._current_versions()
                if any(each.requires_grad for each in self._given)
                else None
            )

    def _current_versions(self) -> tuple[int, ...]:
        return tuple(each._version for each in self._given if each.requires_grad)

    def _check_use(self) -> None:
        """Refuse a stale factorisation, and warn that no gradient will reach the errors."""
        if self._versions not in (None, self._current_versions()):
            raise ValueError(
                "The covariance has been changed in place since this error structure factored it. "
                "Build the structure again after each optimiser step."
            )
        if wants_gradient(*self._given):
            warn("No gradient will flow back to the errors. Detach them to silence this.")

    def _sd(self, shape: torch.Size) -> Tensor:
        """Each cell's sd on its own, broadcastable to `shape`. Refuses a shape that cannot be."""
        raise NotImplementedError

    def _precision(self, observed: Tensor) -> Precision | None:
        """The precision operator of the observed cells, or None if the errors are independent."""
        raise NotImplementedError

    def _of_samples(self, kept: Tensor, shape: torch.Size) -> Noise:
        """The errors of the samples in a mask, from data of this shape."""
        raise NotImplementedError

    def _separable_roots(self, shape: torch.Size) -> list[Tensor] | None:
        """If the covariance is a Kronecker product, each mode's root: see `SeparablePrecision`."""
        return None

    def _latent(self, shape: torch.Size) -> Latent | None:
        """See `Precision.latent`."""
        return None

    def _ties_rows(self, n_modes: int) -> bool:
        """Whether it may correlate one sample's errors with another's."""
        return True

    def _of_rows(self, rows: Index, shape: torch.Size) -> Noise:
        """`_of_samples` where no rows are tied, for use in every pass: nothing is factored again.

        It refuses a shape that cannot be, without touching anything of the data's size.
        """
        raise NotImplementedError

    def _observe(self, X: Tensor) -> Observations:
        """Pair these errors with data, refusing bad cells."""
        self._check_use()
        observations = observe(X, self._sd(X.shape))
        return observations._replace(precision=self._precision(observed_cells(observations.cells)))


def observe(X: Tensor, sd: Tensor) -> Observations:
    dtype = working_dtype(X.device)
    return validate(Cells(*for_kernels(X, sd.to(X.device), dtype), dtype))


def for_kernels(X: Tensor, sd: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """X and sd, both in X's shape, and in float32 or the `dtype` of the arithmetic."""
    X, sd = (each if each.dtype == torch.float32 else each.to(dtype) for each in (X, sd))
    return X, sd.expand(X.shape)


def observed_cells(cells: Cells) -> Tensor:
    if cells.complete:
        return torch.ones((), dtype=torch.bool, device=cells.device).expand(cells.values.shape)
    return is_observed(cells.values, cells.sd)


def checked_dim(dim: Any, n_modes: int | None = None) -> int:
    """`dim`, checked, and made non-negative if the number of modes is known."""
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral):
        raise TypeError(f"dim must be a whole number, not {dim!r}.")
    if n_modes is None:
        return int(dim)
    if not -n_modes <= int(dim) < n_modes:
        raise ValueError(f"dim={dim} is not a mode of X. Use one from 0 to {n_modes - 1}.")
    return int(dim) % n_modes


def check_fibres(
    name: str, given: torch.Size, tail: tuple[int, ...], shape: torch.Size, dim: int
) -> None:
    """Refuse anything but one item of shape `tail` for all fibres along `dim`, or one for each."""
    others, leading = (*shape[:dim], *shape[dim + 1 :]), given[: -len(tail)]
    pairs = zip(reversed(leading), reversed(others), strict=False)
    fits = len(leading) <= len(others) and all(size in (1, other) for size, other in pairs)
    if not fits or given[-len(tail) :] != tail:
        raise ValueError(
            f"{name} has shape {tuple(given)}, but X of shape {tuple(shape)} along dim={dim} needs "
            f"{tail} for all fibres or {(*others, *tail)} for each. Check dim and the axes' order."
        )


def of_samples(tensor: Tensor, kept: Index, n_axes: int) -> Tensor:
    """Select along the first of the `n_axes` axes that the tensor broadcasts to."""
    if tensor.ndim < n_axes or len(tensor) == 1:
        return tensor
    return tensor[kept if isinstance(kept, slice) else kept.to(tensor.device)]


def fibre_products(left: Tensor, right: Tensor, dim: int, leading: torch.Size) -> Tensor:
    """Sums of the outer products of two batches' fibres along `dim`, (*leading, k, k)."""
    left, right = (each.movedim(dim % (each.ndim - 1) + 1, -1) for each in (left, right))
    if leading.numel() == 1:
        products = left.flatten(0, -2).T @ right.flatten(0, -2)
        return products.view(*leading, *products.shape)
    products = left.movedim(0, -1) @ right.movedim(0, -2)
    return products.sum_to_size(*leading, *products.shape[-2:])
