"""The arguments that steer every fit's search."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mltorch._data.sampling import seeded
from mltorch._data.tensors import whole_number
from mltorch._solvers.checkpoint import Plan
from mltorch_kernels.host import Array


@dataclass(frozen=True)
class Options:
    """The settings that every fit takes."""

    n_starts: int | str
    seed: int | None
    tol: float
    max_iter: int
    progress: bool | None
    checkpoint: Plan | None = None
    dof: Array | None = None  # of each set of data, if its errors are stated

    def __post_init__(self) -> None:
        if not isinstance(self.n_starts, str):
            whole_number(self.n_starts, "n_starts", 1)
        elif not self.searches:
            raise ValueError(f'n_starts must be "auto" or a whole number, not {self.n_starts!r}.')
        whole_number(self.max_iter, "max_iter", 1)
        if self.seed is not None:
            whole_number(self.seed, "seed", 0)
        if not (isinstance(self.tol, numbers.Real) and 0 <= self.tol < 1):
            raise ValueError(f"tol is a fraction of chi², from 0 to below 1, not {self.tol!r}.")

    @property
    def searches(self) -> bool:
        return self.n_starts == "auto"

    @property
    def count(self) -> int:
        """The starts that are sure to be made."""
        return 1 if isinstance(self.n_starts, str) else self.n_starts

    def expecting(self, dof: Any, has_errors: bool) -> Options:
        """With what chi² should be if the model holds."""
        return (
            replace(self, dof=np.array(torch.as_tensor(dof, device="cpu").tolist(), float))
            if has_errors
            else self
        )

    def generator(self) -> torch.Generator | None:
        return seeded(self.seed)


def check_passed_on(settings: Mapping[str, Any], function: str, also: Sequence[str] = ()) -> None:
    """For a function built on fits. With `group`, say, its own work would miss the others' rows."""
    allowed = ["init", "n_starts", "seed", "tol", "max_iter", "progress", *also]
    if others := [name for name in settings if name not in allowed]:
        raise TypeError(
            f"{function} takes no {others[0]}. Of its fits' settings, it passes on "
            f"{', '.join(allowed)}."
        )
