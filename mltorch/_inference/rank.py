"""Choosing the rank."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.tensors import checked_matrix, narrow, whole_number, with_graph
from mltorch._inference.held_out import elbow, fold_losses, simplest_near_minimum
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.mlpca.method import Offset, checked_layout
from mltorch._models.multiway.mcr import mcr
from mltorch._models.multiway.parafac import parafac
from mltorch._models.result import Result
from mltorch._solvers.options import check_passed_on
from mltorch._utils.autocast import without_autocast
from mltorch._utils.warnings import holding_warnings, warn
from mltorch.noise import Estimated, Independent
from mltorch.noise._independent import resolve

_MODELS: dict[str, Callable[..., Any]] = {"mlpca": mlpca, "mcr": mcr, "parafac": parafac}


class NoTest(ValueError):
    """The model's chi² follows no known law."""


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(Result):
    """What `select_rank` returns. Printing it gives a table.

    Attributes
    ----------
    rank : int or None
        The lowest rank that the χ² test does not reject, if there is one. By cross-validation, the
        lowest whose held-out error is within a standard error of the minimum.
    fits : dict of int to a fit
        Each is of all the cells. Past a cross-validated `rank`, they have one start by default.
    ranks, objective, chi2, dof, p_value
        One entry for each rank, in rising order. `dof` and `p_value` are None if the fits' are.
    rmsecv : (ranks,) or None
        The root mean square of the held-out cells' errors, each over its sd or, if that is larger,
        the sd typical of its row and column. Under a loss or limits, the root of their mean loss.
    minimum, elbow : int or None
        The rank with the least `rmsecv`, and the last to which it falls steeply. These three are
        None after the χ² test.
    """

    rank: int | None
    fits: dict[int, Any]
    rmsecv: Tensor | None = None
    elbow: int | None = None

    @property
    def ranks(self) -> list[int]:
        return list(self.fits)

    @property
    def minimum(self) -> int | None:
        return None if self.rmsecv is None else self.ranks[int(self.rmsecv.argmin())]

    @property
    def objective(self) -> Tensor:
        return torch.stack([fit.objective for fit in self.fits.values()])

    @property
    def chi2(self) -> Tensor:
        return torch.stack([fit.chi2 for fit in self.fits.values()])

    @property
    def dof(self) -> Tensor | None:
        each = [fit.dof for fit in self.fits.values()]
        return None if None in each else torch.tensor(each, device=self.chi2.device)

    @property
    def p_value(self) -> Tensor | None:
        each = [fit.p_value for fit in self.fits.values()]
        return None if any(value is None for value in each) else torch.stack(each)

    def __repr__(self) -> str:
        marks = {"selected": self.rank, "minimum": self.minimum, "elbow": self.elbow}
        last = f"{'dof':>10} {'p_value':>10}" if self.rmsecv is None else f"{'rmsecv':>12}"
        name = "objective" if self.fits[self.ranks[0]]._loss else "chi2"
        lines = [f"rank {name:>14} {last}"]
        for place, (rank, fit) in enumerate(self.fits.items()):
            if self.rmsecv is None:
                last = f"{fit.dof:10} {fit.p_value.item():10.3g}"
            else:
                last = f"{self.rmsecv[place].item():12.5g}"
            notes = [name for name, marked in marks.items() if marked == rank]
            notes += ["not converged"] * (not fit.converged)
            lines.append("  ".join([f"{rank:4} {fit.objective.item():14.8g} {last}", *notes]))
        if self.rmsecv is not None and self.ranks[0] < self.ranks[-1] == self.rank:
            lines.append("The error still falls at the highest rank tried.")
        return "\n".join(lines)


@by_label()
@without_autocast
def select_rank(
    X: Any,
    ranks: Iterable[int],
    *,
    model: Literal["mlpca", "mcr", "parafac"] = "mlpca",
    method: Literal["chi2", "cv"] = "chi2",
    alpha: float = 0.01,
    folds: int = 7,
    offset: Offset = None,
    **options: Any,
) -> RankSelection:
    """Fit a model at each of several ranks, and select the lowest that explains the data.

    The models are not nested, so each rank is a fit of its own.

    Parameters
    ----------
    X : (m, n), or three or more ways for "parafac"
        NaN marks a missing cell.
    ranks : iterable of int
        For example ``range(1, 7)``.
    model : "mlpca", "mcr" or "parafac"
    method : "chi2" or "cv"
        The χ² test believes `sd`: if that is too small every rank is rejected, and if it is too
        large too low a rank passes. It does not hold under non-negativity, a loss or limits.
        Cross-validation holds cells out, predicts them from the others, and scores them by the
        loss. It needs no `sd`, but uses one if it is given. Errors must be independent.
    alpha : float
        The χ² test rejects a rank if its p-value is below this.
    folds : int
        Cross-validation holds out one cell in so many at a time. `seed` decides which.
    offset, **options
        As in the model's own function, such as ``sd=`` or ``constraints=``, but for `checkpoint`
        and `batch_dims`. Cross-validation takes no `memory_limit` or `group`.

    Returns
    -------
    RankSelection
        The selected rank, and each rank's fit with its chi² and its p-value or held-out error.

    References
    ----------
    Wentzell, Andrews, Hamilton, Faber and Kowalski (1997). Maximum likelihood principal component
        analysis. Journal of Chemometrics 11.
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, section 4.4.2.
    Wold (1978). Cross-validatory estimation of the number of components in factor and principal
        components models. Technometrics 20.

    Examples
    --------
    >>> import torch, mltorch
    >>> _ = torch.manual_seed(0)
    >>> amounts = torch.rand(12, 2)
    >>> X = amounts @ torch.rand(2, 6) + 0.01 * torch.randn(12, 6)
    >>> mltorch.select_rank(X, range(1, 4), sd=0.01).rank
    2
    >>> mltorch.select_rank(X, range(1, 4), method="cv").rank
    2
    """
    options = _checked_options(model, method, offset, options)
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list the ranks to try, like range(1, 7), not {ranks!r}.")
    ascending = sorted({whole_number(rank, "rank", 1) for rank in ranks})
    if not ascending:
        raise ValueError("ranks is empty. List the ranks to try, like range(1, 7).")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, like 0.01, not {alpha!r}.")
    whole_number(folds, "folds", 3)  # two diagonal folds would each fall into unconnected halves
    if options.get("memory_limit") is None and options.get("group") is None:
        X = with_graph(X, "X")
        _check_shape(X, model, ascending[-1], offset)  # before the time is spent on the others

    fits: dict[int, Any] = {}
    fit_at: Callable[..., Any] = partial(_MODELS[model], X, **options)
    lower = choice = None
    for rank in ascending:
        # Past the selected rank, a search would only compare ways of fitting the noise.
        if choice and rank > choice.rank and options.get("n_starts", "auto") == "auto":
            fit_at = partial(fit_at, n_starts=1)
        with holding_warnings() as held:
            fit = fit_at(rank)
            if model == "mlpca" and lower is not None and fit.objective > lower.objective:
                # More components cannot truly fit worse.
                fit = min(fit, fit_at(rank, init=lower), key=lambda each: each.objective.item())
        fits[rank] = lower = fit
        if method == "chi2":
            _check_testable(fit)
        elif choice is None:  # after one fit, which has refused any bad input
            choice = cross_validated(X, ascending, model, folds, options)
        # That a wrong rank is degenerate, or never converges, is no news.
        for message, category in held if not choice or rank in (choice.rank, choice.elbow) else ():
            warn(message, category)
    return RankSelection(fits=fits, **choice._asdict()) if choice else _tested(fits, alpha)


def _checked_options(
    model: str, method: str, offset: Offset, options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of each fit."""
    if not (isinstance(model, str) and model in _MODELS):
        raise ValueError(f'model must be "mlpca", "mcr" or "parafac", not {model!r}.')
    if method not in ("chi2", "cv"):
        raise ValueError(f'method must be "chi2" or "cv", not {method!r}.')
    if model == "mlpca" and "constraints" in options:
        raise TypeError(
            'select_rank takes no constraints for MLPCA. Pass model="mcr" or model="parafac".'
        )
    if model != "mlpca" and offset is not None:
        raise ValueError(f"Only MLPCA has offsets, and {model} does not. Drop offset.")
    passed_on = "sd", "noise", "loss", "limits", "constraints", "memory_limit", "device", "group"
    check_passed_on(options, "select_rank", passed_on)
    if isinstance(options.get("noise"), Estimated):
        raise ValueError(
            "Estimated errors grow to match any rank, so they cannot choose one. Use "
            'method="cv" with no errors, or with the sd that a fit of a generous rank estimates.'
        )
    if method == "cv":
        for name in "memory_limit", "group":
            if options.get(name) is not None:
                raise ValueError(
                    f"Cross-validation fits its folds as a batch, which takes no {name}. Choose "
                    'the rank on some of the samples, or use method="chi2".'
                )
        if not isinstance(errors := resolve(options.get("sd"), options.get("noise")), Independent):
            raise ValueError(
                f"Cross-validation needs independent errors, and {errors!r} is correlated: a "
                "component that fits such errors also predicts them in held-out cells. Use "
                'method="chi2".'
            )
    return options | ({"offset": offset} if model == "mlpca" else {})


def _check_shape(X: Tensor, model: str, highest: int, offset: Offset) -> None:
    if model == "parafac":
        return
    if X.ndim > 2:
        raise ValueError(
            f"X must be a 2-D matrix for {model}, but has shape {tuple(X.shape)}. For a tensor, "
            'pass model="parafac". For a batch, take one matrix at a time.'
        )
    checked_layout(checked_matrix(X).shape, highest, offset)


def _check_testable(fit: Any) -> None:
    if fit.p_value is None:
        raise NoTest(
            "Under a loss, limits, or constraints such as non-negativity, chi² follows no χ² law, "
            'so there is no test. Use method="cv".'
        )


def _tested(fits: dict[int, Any], alpha: float) -> RankSelection:
    selected = next((rank for rank, fit in fits.items() if fit.dof and fit.p_value >= alpha), None)
    if selected is None:
        warn(
            f"Every rank in {list(fits)} is rejected at alpha={alpha}. Either the rank is higher, "
            "or sd is too small. Look for the rank at which chi² stops falling steeply or, if the "
            'errors are independent, use method="cv".'
        )
    return RankSelection(selected, fits)


class Choice(NamedTuple):
    rank: int
    rmsecv: Tensor
    elbow: int


def cross_validated(
    X: Tensor, ranks: list[int], model: str, folds: int, options: Mapping[str, Any]
) -> Choice:
    """The arguments must be ones that `model` has accepted."""
    fit_batch = partial(parafac, batch_dims=1) if model == "parafac" else _MODELS[model]
    losses = fold_losses(fit_batch, X, ranks, folds, options)
    if not losses.isfinite().any():
        raise ValueError(
            f"With some cells held out, too few are left for any rank in {ranks}. Try lower ranks, "
            "or more folds."
        )
    rmsecv, place = losses.mean(1).sqrt(), simplest_near_minimum(losses)
    bend = elbow(ranks[: place + 1], rmsecv[: place + 1].tolist())
    return Choice(ranks[place], narrow(rmsecv, X.dtype), bend)
