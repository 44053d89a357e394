"""What every fit reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mltorch._solvers.driver import Outcome, Status
from mltorch._warnings import ConvergenceWarning, warn


class Result:
    """A bundle of tensors. The NumPy adapter shows any of these as arrays."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    chi2: Tensor
    dof: int
    converged: bool
    history: Tensor

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def p_value(self) -> Tensor:
        if self.dof == 0:  # a model that fits anything cannot be rejected
            return torch.ones_like(self.chi2)
        half = self.chi2.cpu().double() / 2
        return torch.special.gammaincc(torch.full_like(half, self.dof / 2), half).to(self.chi2)

    def _quality(self) -> str:
        return (
            f"chi2={float(self.chi2):.7g}, dof={self.dof}, p_value={float(self.p_value):.3g}, "
            f"converged={self.converged}, n_iter={self.n_iter}"
        )


def warn_unless_converged(outcome: Outcome[Any], model: str) -> None:
    if outcome.status is Status.OUT_OF_STEPS:
        warn(
            f"{model} did not converge in max_iter={len(outcome.history)} iterations. Raise "
            "max_iter, continue with init=<this fit>, or try more starts or a lower rank.",
            ConvergenceWarning,
        )
    elif outcome.status is Status.STALLED:
        warn(
            f"{model} did not converge: rounding errors hide the way down. Either sd spans too "
            "wide a range (raise the smallest to a hundred-thousandth of their neighbours), or a "
            "component is running off to infinity in the gaps (try more starts or a lower rank).",
            ConvergenceWarning,
        )
