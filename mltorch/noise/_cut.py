"""Cutting an error structure along with the samples, as scikit-learn's cross-validation does.

scikit-learn indexes an argument if its ``shape[0]`` is the number of samples. A structure has not
met the data by then, so it takes them to have as few axes as its own tensors allow.
"""

from __future__ import annotations

from typing import Any

import torch

from mltorch._data.sampling import as_selection
from mltorch.noise._base import Noise
from mltorch.noise._correlated import Correlated
from mltorch.noise._independent import Independent
from mltorch.noise._kronecker import Kronecker
from mltorch.noise._labels import own_modes
from mltorch.noise._low_rank import LowRank
from mltorch.noise._unknown import Estimated


def sample_count(errors: Noise) -> int | None:
    """The number of samples, or None if any number fits or, as for `Full`, it is not known."""
    shape = _implied_shape(errors)
    return shape[0] if shape and shape[0] > 1 else None


def cut(errors: Noise, key: Any) -> Noise:
    """The errors of the samples that a slice, a mask or row numbers pick, in that order."""
    if (count := sample_count(errors)) is None:
        raise TypeError(f"{errors!r} has no axis of samples to index. Pass it as it is.")
    if isinstance(key, tuple) and len(key) == 2 and key[1] is Ellipsis:
        key = key[0]
    rows = torch.arange(count, device="cpu")
    if not isinstance(key, slice | tuple):
        key = as_selection(key, rows.device)
    rows, shape = rows[key].reshape(-1), torch.Size(_implied_shape(errors))
    if errors._labels is None:
        return errors._of_samples(rows, shape)
    modes = own_modes(errors, shape)
    axes = modes[0].axis.taken(rows.numpy()), *(mode.axis for mode in modes[1:])
    return errors._matched(modes)._of_samples(rows, shape)._with_labels({"X": axes})


def _implied_shape(errors: Noise) -> tuple[int, ...]:
    """The least shape of data that it fits, with at least two axes."""
    if isinstance(errors, Kronecker):
        return tuple(size or 1 for size in errors._sizes())
    if isinstance(errors, Independent | Estimated) and errors.sd is not None:
        return torch.broadcast_shapes(errors.sd.shape, (1, 1))
    if isinstance(errors, Correlated):
        fibres, sd_shape = errors.covariance.shape[:-1], torch.Size()
    elif isinstance(errors, LowRank):
        fibres, sd_shape = errors.factors.shape[:-1], errors.sd.shape
    else:
        return ()
    n_axes = max(2, len(fibres), len(sd_shape), errors.dim + 1, -errors.dim)
    shape = [1] * (n_axes - len(fibres)) + list(fibres[:-1])
    shape.insert(errors.dim % n_axes, fibres[-1])
    return tuple(map(max, shape, [1] * (n_axes - len(sd_shape)) + list(sd_shape)))
