"""What every fit reports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mltorch._data.boundary import RemembersLabels
from mltorch._data.tensors import narrow
from mltorch._models.robust import ReportsLoss
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._utils.autocast import guard_methods
from mltorch._utils.warnings import ConvergenceWarning, warn
from mltorch.noise._unknown import Estimated, SdTerms
from mltorch_kernels.host import Array

NO_MINIMA = torch.empty(0, device="cpu")


class Result(RemembersLabels):
    """A bundle of tensors. The NumPy adapter shows any of these as arrays."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        guard_methods(cls)


class ListsMinima(Result):
    """Older files and pickles have no `other_minima`, so theirs is empty."""

    def __post_init__(self) -> None:
        if (own := vars(self)).get("other_minima", NO_MINIMA) is NO_MINIMA:
            own["other_minima"] = own["chi2"].new_empty(*own["chi2"].shape, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False, repr=False)
class EstimatesSd(Result):
    """A fit or a batch, which keeps an estimated sd as the fields of `SdTerms`."""

    _sd_terms: list[Tensor] | None = field(default=None, kw_only=True)

    @property
    def sd(self: Any) -> Tensor | None:
        """Under `noise.Estimated`, the sd that the fit used. It broadcasts against X."""
        if self._sd_terms is None:
            return None
        sd = narrow(self._rescaled(self._sd_terms[-1]), self.chi2.dtype)
        return sd if self.chi2.ndim else sd.squeeze(0)

    def _rescaled(self: Any, stated: Tensor) -> Tensor:
        """The sd that the fit made of a stated one."""
        if self._sd_terms is None:
            return stated
        terms = SdTerms(*self._sd_terms)._replace(stated=stated)
        return terms.sd(self.reconstruct().nan_to_num_(0) if terms.proportion.numel() else None)


def fitted_errors(fit: Any, sd: Any, noise: Any) -> tuple[Any, Any]:
    """`sd` and `noise` for a fit's data: those that it estimated, unless others are given."""
    is_open = sd is None and (noise is None or isinstance(noise, Estimated))
    return (fit.sd, None) if is_open and getattr(fit, "_sd_terms", None) else (sd, noise)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ListsMinima, ReportsLoss, EstimatesSd):
    chi2: Tensor
    dof: int | None
    converged: bool
    history: Tensor
    start_chi2: Tensor
    n_agreed: int
    other_minima: Tensor = field(default=NO_MINIMA, kw_only=True)

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def p_value(self) -> Tensor | None:
        has_law = not (self._loss or self._sd_terms)
        return upper_tail(self.chi2, self.dof) if has_law and self.dof is not None else None

    def _quality(self) -> str:
        p_value = self.p_value
        test = "" if p_value is None else f"dof={self.dof}, p_value={p_value.item():.3g}, "
        count = len(self.start_chi2)
        starts = f", n_agreed={self.n_agreed} of {count}" if count > 1 else ""
        test = f"objective={self.objective.item():.7g}, " if self._loss else test
        return (
            f"chi2={self.chi2.item():.7g}, {test}converged={self.converged}, n_iter={self.n_iter}"
            f"{starts}"
        )


def on_device(value: Any, device: torch.device) -> Any:
    """A result, with every tensor in it moved."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [on_device(each, device) for each in value]
    if is_dataclass(value) and not isinstance(value, type):
        names = (each.name for each in fields(value))
        return replace(value, **{name: on_device(getattr(value, name), device) for name in names})
    return value


def map_tensors(fields: dict[str, Any], change: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """Those that are fields of their own, or in a list."""

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(changed, value))
        return change(value) if isinstance(value, Tensor) else value

    return {name: changed(value) for name, value in fields.items()}


def upper_tail(chi2: Tensor, dof: int | Tensor) -> Tensor:
    half, count = chi2.cpu().double() / 2, torch.as_tensor(dof, device="cpu").double()
    tail = torch.special.gammaincc(count / 2, half)
    # A model that fits anything cannot be rejected.
    return tail.masked_fill((count == 0) & ~half.isnan(), 1).to(chi2)


def summary(
    solution: Solution,
    to_chi2: Callable[[Tensor], Tensor],
    like: Tensor,
    dtype: torch.dtype,
    is_batch: bool = False,
) -> dict[str, Any]:
    """The fields of `Fit` but `dof`. `to_chi2` takes the solver's chi² to the user's."""
    n_iter = list(map(len, solution.history))
    padded = [each + each[-1:] * (max(n_iter) - len(each)) for each in solution.history]
    history, ends, minima = (
        narrow(to_chi2(like.new_tensor(each)), dtype)
        for each in (padded, solution.start_chi2, solution.other_minima)
    )
    others = {"converged": solution.has(Status.CONVERGED), "n_agreed": solution.n_agreed}
    if not is_batch:
        scalars = {name: each.item() for name, each in others.items()}
        return {
            "chi2": history[0, -1].clone(),
            "history": history[0],
            "start_chi2": ends[0],
            "other_minima": minima[0],
            **scalars,
        }
    others["n_iter"] = np.array(n_iter)
    tensors = {name: torch.as_tensor(each, device=like.device) for name, each in others.items()}
    tensors |= {"history": history, "start_chi2": ends, "other_minima": minima}
    return {"chi2": history[:, -1].clone(), **tensors}


def is_found_once(solution: Solution, options: Options) -> Array:
    """For each member, whether a search was run and no second start confirmed its result."""
    if not options.searches or solution.ends is None:
        return np.zeros(len(solution), bool)
    has_searched = (~np.isnan(solution.ends)).sum(1) > 1
    is_alone: Array = has_searched & (solution.n_agreed == 1) & solution.has(Status.CONVERGED)
    return is_alone


def warn_of_found_once(model: str) -> None:
    """The text has no figures, so that a loop of fits shows it once."""
    warn(
        f"{model} reached its lowest chi² from only one start, so there may be a lower minimum. "
        "Fit with a few other seeds and keep the lowest chi², or lower the rank.",
        ConvergenceWarning,
    )


_RUNS_PAST_LIMITS = (
    " If the fit lies ever further past the limits in censored cells, there is no finite optimum: "
    "lower the rank, or leave out the samples that have few other cells."
)


def warn_unless_converged(solution: Solution, model: str, member: int = 0) -> None:
    status = solution.status[member]
    if status is Status.OUT_OF_STEPS:
        is_censored = solution.problem is not None and solution.problem.objective.cells.limits
        warn(
            f"{model} did not converge in max_iter={len(solution.history[member])} iterations. "
            "Raise max_iter, continue with init=<this fit>, or try another seed or a lower rank."
            + (_RUNS_PAST_LIMITS if is_censored else ""),
            ConvergenceWarning,
        )
    elif status is Status.UNSETTLED:
        warn(
            f"{model} did not converge: the estimated sd has not settled. Continue with "
            "init=<this fit>, or try a lower rank or a simpler kind of estimate.",
            ConvergenceWarning,
        )
    elif status is Status.STALLED:
        warn(
            f"{model} did not converge: rounding errors hide the way down. Either sd spans too "
            "wide a range (raise the smallest to a hundred-thousandth of their neighbours), or a "
            "component is running off to infinity, in the gaps or to escape a constraint that the "
            "data do not obey (try another seed or a lower rank).",
            ConvergenceWarning,
        )
