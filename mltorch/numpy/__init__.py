"""The library for NumPy users: the same functions, with arrays in and arrays out.

Each also takes ``device=``, the torch device to compute on; the default, "auto", is CUDA for a
million cells or more if there is one, and otherwise the CPU. Results have the same attributes and
methods as their torch counterparts, with arrays for tensors and Python numbers for scalars.
"""

from typing import Any as _Any

import mltorch as _mltorch
from mltorch import least_squares, losses, noise, pretreatment
from mltorch._utils.devices import resolve_device as _resolve_device
from mltorch.numpy._arrays import _to_arrays
from mltorch.numpy._arrays import for_arrays as _for_arrays

__all__ = [
    "cls",
    "core_consistency",
    "correct_drift",
    "cross_validate",
    "factor_match",
    "fit_line",
    "fit_pretreatment",
    "from_tensorly",
    "kennard_stone",
    "least_squares",
    "load",
    "losses",
    "lwr",
    "mcr",
    "miles",
    "mllrr",
    "mlpca",
    "mlpcr",
    "noise",
    "parafac",
    "pcr",
    "pds",
    "pls",
    "pretreatment",
    "save",
    "scatter_sd",
    "select_rank",
    "split_half",
    "target_test",
    "transfer",
    "tucker",
]

cls = _for_arrays(_mltorch.cls)
core_consistency = _for_arrays(_mltorch.core_consistency)
correct_drift = _for_arrays(_mltorch.correct_drift)
cross_validate = _for_arrays(_mltorch.cross_validate)
factor_match = _for_arrays(_mltorch.factor_match)
fit_line = _for_arrays(_mltorch.fit_line)
fit_pretreatment = _for_arrays(_mltorch.fit_pretreatment)
from_tensorly = _for_arrays(_mltorch.from_tensorly)
kennard_stone = _for_arrays(_mltorch.kennard_stone)
lwr = _for_arrays(_mltorch.lwr)
mcr = _for_arrays(_mltorch.mcr)
miles = _for_arrays(_mltorch.miles)
mllrr = _for_arrays(_mltorch.mllrr)
mlpca = _for_arrays(_mltorch.mlpca)
mlpcr = _for_arrays(_mltorch.mlpcr)
parafac = _for_arrays(_mltorch.parafac)
pcr = _for_arrays(_mltorch.pcr)
pds = _for_arrays(_mltorch.pds)
pls = _for_arrays(_mltorch.pls)
scatter_sd = _for_arrays(_mltorch.scatter_sd)
select_rank = _for_arrays(_mltorch.select_rank)
split_half = _for_arrays(_mltorch.split_half)
target_test = _for_arrays(_mltorch.target_test)
transfer = _for_arrays(_mltorch.transfer)
tucker = _for_arrays(_mltorch.tucker)
save = _mltorch.save


def load(path: _Any, *, device: _Any = "cpu") -> _Any:
    """`mltorch.load`, with arrays whichever way the model was saved."""
    return _to_arrays(_mltorch.load(path, device=device), _resolve_device(device, 0))
