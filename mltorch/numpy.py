"""The library for NumPy users: the same functions, with arrays in and arrays out.

Each also takes ``device=``, the torch device to compute on. Results have the same attributes and
methods as their torch counterparts, with arrays for tensors and Python numbers for scalars.
"""

import mltorch as _mltorch
from mltorch import noise
from mltorch._arrays import for_arrays as _for_arrays

__all__ = ["mlpca", "noise", "select_rank"]

mlpca = _for_arrays(_mltorch.mlpca)
select_rank = _for_arrays(_mltorch.select_rank)
