"""The library for NumPy users: the same functions, with arrays in and arrays out.

Each also takes ``device=``, the torch device to compute on. Results have the same attributes and
methods as their torch counterparts, with arrays for tensors and Python numbers for scalars.
"""

import mltorch as _mltorch
from mltorch import noise
from mltorch._arrays import for_arrays as _for_arrays

__all__ = ["from_tensorly", "mcr", "mlpca", "noise", "parafac", "select_rank", "tucker"]

from_tensorly = _for_arrays(_mltorch.from_tensorly)
mcr = _for_arrays(_mltorch.mcr)
parafac = _for_arrays(_mltorch.parafac)
tucker = _for_arrays(_mltorch.tucker)
mlpca = _for_arrays(_mltorch.mlpca)
select_rank = _for_arrays(_mltorch.select_rank)
