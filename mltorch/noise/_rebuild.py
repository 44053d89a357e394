"""An error structure from its recipe and tensors."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mltorch.noise._base import Noise, Recipe, checked_dim
from mltorch.noise._correlated import Correlated
from mltorch.noise._full import Full
from mltorch.noise._independent import Independent, optional
from mltorch.noise._kronecker import Kronecker
from mltorch.noise._low_rank import LowRank
from mltorch.noise._unknown import Estimated


def rebuilt(recipe: Recipe, tensors: Sequence[Tensor]) -> Noise:
    kind, dim, ridge = recipe
    if kind == "Independent":
        return Independent(tensors[0])
    if kind == "Correlated":
        return Correlated(tensors[0], dim, ridge=ridge)
    if kind == "LowRank":
        return LowRank(tensors[0], tensors[1], dim)
    if kind == "Kronecker":
        return Kronecker(*(each if each.numel() else None for each in tensors), ridge=ridge)
    if kind.startswith("Estimated"):
        estimated: Any = kind.split()[1]
        return Estimated(estimated, *tensors)
    _, name, order = kind.split()
    settings: dict[str, Any] = {name: tensors[0], "order": order}
    return Full(**settings, ridge=ridge)


def with_samples_flattened(errors: Noise, shape: Sequence[int], n_leading: int) -> Noise:
    """For data of this shape, once its leading axes are made one axis of samples.

    `Kronecker` and `Full` are taken to describe the flattened data already.
    """
    if n_leading == 1 or not isinstance(errors, Independent | Correlated | LowRank):
        return errors
    recipe, n_axes = errors._recipe(), len(shape)
    if not isinstance(errors, Independent):
        dim = checked_dim(recipe.dim, n_axes)
        if dim < n_leading:
            raise ValueError(
                "Errors that are correlated between samples need a single axis of samples. Flatten "
                "X first."
            )
        recipe = Recipe(recipe.kind, dim - n_axes, recipe.ridge)

    def flattened(tensor: Tensor, n_own: int) -> Tensor:
        if tensor.ndim <= n_own:
            return tensor
        own = tensor.shape[tensor.ndim - n_own :]
        return tensor.expand(*shape[:n_leading], *own).reshape(-1, *own)

    # Only sd has an axis for each of the data's; a covariance or factors have one more.
    is_sd = [not isinstance(errors, Correlated), False]
    pairs = zip(errors._given, is_sd, strict=False)
    return rebuilt(
        recipe, [flattened(each, n_axes - n_leading + (not plain)) for each, plain in pairs]
    )


def detached(errors: Noise) -> Noise:
    """The structure without gradients. It warns if the caller wanted one."""
    errors._check_use()
    return copy.copy(errors) if any(each.requires_grad for each in errors._given) else errors


def given_errors(sd: Any, noise: Noise | None) -> Noise | None:
    errors = optional(sd, noise)
    return errors and detached(errors)
