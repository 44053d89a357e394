"""The library for NumPy users: the same functions, with arrays in and arrays out.

Each also takes ``device=``, the torch device to compute on; the default, "auto", is CUDA for a
million cells or more if there is one, and otherwise the CPU. Results have the same attributes and
methods as their torch counterparts, with arrays for tensors and Python numbers for scalars.
"""

import mltorch as _mltorch
from mltorch import least_squares, noise
from mltorch._arrays import for_arrays as _for_arrays

__all__ = [
    "core_consistency",
    "factor_match",
    "from_tensorly",
    "least_squares",
    "mcr",
    "miles",
    "mlpca",
    "noise",
    "parafac",
    "scatter_sd",
    "select_rank",
    "split_half",
    "tucker",
]

core_consistency = _for_arrays(_mltorch.core_consistency)
factor_match = _for_arrays(_mltorch.factor_match)
from_tensorly = _for_arrays(_mltorch.from_tensorly)
mcr = _for_arrays(_mltorch.mcr)
miles = _for_arrays(_mltorch.miles)
mlpca = _for_arrays(_mltorch.mlpca)
parafac = _for_arrays(_mltorch.parafac)
scatter_sd = _for_arrays(_mltorch.scatter_sd)
select_rank = _for_arrays(_mltorch.select_rank)
split_half = _for_arrays(_mltorch.split_half)
tucker = _for_arrays(_mltorch.tucker)
