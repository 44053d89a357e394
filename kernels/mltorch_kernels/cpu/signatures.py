"""Short names for the Numba types of the kernels' arguments.

A module of this package declares its entry points in a dict `SIGNATURES`, from each plain function
to the types of its arguments. It may add to the compiler's options with a dict `OPTIONS`. An entry
point allocates nothing, and returns numbers or nothing.
"""

from __future__ import annotations

from typing import Any

from numba import types

integer, real, flag = types.int64, types.float64, types.boolean
f1, f2, f3, f4 = (types.Array(real, n_axes, "C") for n_axes in (1, 2, 3, 4))
b1, b2, b3 = (types.Array(flag, n_axes, "C") for n_axes in (1, 2, 3))
i1, i2 = (types.Array(integer, n_axes, "C") for n_axes in (1, 2))
span = types.UniTuple(integer, 2)


def named(kind: Any, *fields: Any) -> Any:
    """The type of the named tuple `kind` with fields of these types."""
    return types.BaseTuple.from_types(fields, kind)
