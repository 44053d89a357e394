"""Reading numbers back to the host, which off the CPU means waiting for the device."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.dispatch import compiled_forms

Item = TypeVar("Item")
Array = np.ndarray[Any, Any]
# One number or truth value for each member of a batch: an array on the host, where NumPy's calls
# are the cheaper, and elsewhere a tensor that is still to be read. Only operators suit both.
Numbers = Any

HOSTS = ("cpu",)  # tests empty this, to take a GPU's branches on the CPU
_STEPS_PER_LOOK = 3  # a guess, since nothing has run on a GPU


def is_host(device: torch.device) -> bool:
    """Whether looking at a value is free."""
    return device.type in HOSTS


def steps_per_look(device: torch.device) -> int:
    return 1 if is_host(device) else _STEPS_PER_LOOK


def numbers(tensor: Tensor) -> Numbers:
    return as_array(tensor) if is_host(tensor.device) else tensor


def as_array(tensor: Tensor) -> Array:
    """Under the compiled kernels, a tensor keeps it for the next kernel."""
    array: Array | None = vars(tensor).get("_array")
    if array is None:
        array = tensor.numpy()
        if compiled_forms() is not None:
            vars(tensor)["_array"] = array
    return array


def from_array(array: Array) -> Tensor:
    """A kernel's result, which keeps its array for the next kernel. It must stay in the engine."""
    tensor = torch.from_numpy(array)
    vars(tensor)["_array"] = array
    return tensor


def read(items: Sequence[Numbers]) -> list[Array]:
    """As arrays, with a single wait. They must be of one shape."""
    tensors = [each for each in items if isinstance(each, Tensor)]
    if not tensors:
        return list(items)
    if is_host(tensors[0].device):
        return [as_array(each) if isinstance(each, Tensor) else each for each in items]
    values = iter(np.array(torch.stack(tensors).tolist(), float))
    return [next(values) if isinstance(each, Tensor) else each for each in items]


def per_member(items: Numbers, like: Tensor) -> Tensor:
    """As a tensor that broadcasts along the first axis of `like`."""
    shape = (-1,) + (1,) * (like.ndim - 1)
    if isinstance(items, Tensor):
        return items.view(shape)
    tensor = from_array(items.reshape(shape))
    if like.is_cpu and like.dtype == torch.float64:
        return tensor
    return tensor.to(like.device, like.dtype if items.dtype.kind == "f" else None)


def select(mask: Numbers, first: Any, second: Any) -> Any:
    """`first` for the members in `mask`, `second` for the others. Both may be tuples, or None."""
    if not isinstance(mask, Tensor) and (mask.all() or not mask.any()):
        return first if mask[0] else second
    if first is None or second is None:
        return None
    if isinstance(first, tuple):
        return type(first)(*(select(mask, *pair) for pair in zip(first, second, strict=True)))
    if isinstance(first, Tensor) and compiled_forms() is not None:
        mask = mask.reshape(-1, *[1] * (first.ndim - 1))
        return from_array(np.where(mask, as_array(first), as_array(second)))
    if isinstance(first, Tensor):
        return first.where(per_member(mask, first), second)
    return np.where(mask, first, second)


def take(items: Any, members: Array) -> Any:
    """Some members of a tensor, an array, None, or a named tuple of those."""
    if isinstance(items, tuple):
        return type(items)(*(take(each, members) for each in items))
    if not isinstance(items, Tensor):
        return None if items is None else items[members]
    if compiled_forms() is not None:
        return from_array(as_array(items)[members])
    return items[torch.as_tensor(members, device=items.device)]


def copied(items: Item) -> Item:
    """A named tuple of arrays and tensors on the host, for a compiled kernel to overwrite."""

    def copy(item: Any) -> Any:
        if isinstance(item, Tensor):
            return from_array(as_array(item).copy())
        return None if item is None else item.copy()

    return type(items)(*map(copy, items))  # type: ignore[call-overload]


def read_ahead(
    steps: Iterator[tuple[Item, Sequence[Numbers]]], device: torch.device
) -> Iterator[tuple[Item, list[Array]]]:
    """Each step with its numbers read. Off the host, a few steps are taken before each look.

    So steps must not depend on the verdict on those before them, and a few may go to waste.
    """
    while taken := list(islice(steps, steps_per_look(device))):
        values = iter(read([each for _, items in taken for each in items]))
        while taken:
            count = len(taken[0][1])
            yield taken.pop(0)[0], list(islice(values, count))
