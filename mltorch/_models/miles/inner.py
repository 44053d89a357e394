"""Least-squares fits that are ready for `miles`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mltorch._data.boundary import by_label_later
from mltorch._data.factors import tucker_known_values
from mltorch._data.tensors import as_tensor, checked_matrix, working_dtype
from mltorch._models.miles.subspace import leading_vectors, with_offsets
from mltorch._models.mlpca.fit import mlpca
from mltorch._models.mlpca.method import Offset, checked_layout
from mltorch._models.multiway.parafac import parafac as fit_parafac
from mltorch._models.multiway.results import MultiwayFit
from mltorch._models.multiway.tucker import tucker as fit_tucker
from mltorch._utils.autocast import without_autocast

_INNER_TOL = 1e-12


class Fitted(NamedTuple):
    values: Callable[[], Tensor]  # made when wanted, since the parameters take far less memory
    state: Any
    n_parameters: int | None
    converged: bool = True


@dataclass(frozen=True, repr=False)
class InnerFit:
    """A least-squares function that `miles` can also start warm and count the parameters of."""

    name: str
    refit: Callable[[Tensor, Any], Fitted]  # from a target and the last state, or None
    is_scalable: Callable[[int], bool]  # of a mode; see `miles`
    predicted_modes: tuple[int, ...] = ()  # where it can fill a slice that was never observed
    # A cheaper `refit` for all fits but the last, in any units and with a state of its own.
    track: Callable[[Tensor, Any], Fitted] | None = None
    _remake: Callable[..., InnerFit] | None = None  # see `by_label_later`

    @without_autocast
    def __call__(self, target: Any) -> Any:
        """The fitted values: a tensor for a tensor, and otherwise an array."""
        values = self.refit(as_tensor(target, "target"), None).values()
        return values if isinstance(target, Tensor) else values.numpy()

    def __repr__(self) -> str:
        return f"least_squares.{self.name}(...)"


def _fitted(fit: Any, target: Tensor) -> Fitted:
    n_parameters = None if fit.dof is None else target.numel() - fit.dof
    return Fitted(fit.reconstruct, fit, n_parameters, fit.converged)


def pca(rank: int, *, offset: Offset = None) -> InnerFit:
    """Principal component analysis, as an inner fit.

    Parameters
    ----------
    rank : int
        The number of components.
    offset : None, "columns", "rows" or "both"
        As in `mltorch.mlpca`. "columns" is centring.

    Returns
    -------
    callable
        The inner fit to pass to `miles`. Its state is an `MLPCAFit`.

    References
    ----------
    Bro, Sidiropoulos and Smilde (2002). Maximum likelihood fitting using ordinary least squares
        algorithms. Journal of Chemometrics.

    Examples
    --------
    >>> import torch, mltorch
    >>> X = torch.tensor([[1.0, 2], [2, 4], [3, torch.nan]])
    >>> mltorch.miles(X, mltorch.least_squares.pca(1)).reconstruct()[2].round(decimals=2)
    tensor([3., 6.])
    """

    def refit(target: Tensor, state: Any) -> Fitted:
        fit = mlpca(checked_matrix(target), rank, offset=offset, **_settings(state))
        return _fitted(fit, target)

    def track(target: Tensor, start: Tensor | None) -> Fitted:
        layout = checked_layout(checked_matrix(target).shape, rank, offset)
        scores, vectors = leading_vectors(target, layout, start)
        if scores is None:
            exact = refit(target, vectors[:, : layout.rank])
            vectors[:, : layout.rank] = exact.state.loadings
            return exact._replace(state=vectors)
        left, right = with_offsets(target, layout, scores, vectors[:, : layout.rank])
        return Fitted(lambda: left @ right.T, vectors, None)

    def is_scalable(mode: int) -> bool:
        return offset in (None, ("rows", "columns")[mode % 2])

    return InnerFit("pca", refit, is_scalable, track=track)


@by_label_later()
def parafac(rank: int, *, constraints: Any = None) -> InnerFit:
    """PARAFAC as an inner fit, each fit starting from the last.

    Parameters
    ----------
    rank, constraints
        As in `mltorch.parafac`.

    Returns
    -------
    callable
        The inner fit to pass to `miles`. Its state is a `ParafacFit`.

    References
    ----------
    Bro, Sidiropoulos and Smilde (2002). Maximum likelihood fitting using ordinary least squares
        algorithms. Journal of Chemometrics.

    Examples
    --------
    >>> import torch, mltorch
    >>> X, sd = torch.ones(3, 3, 3), torch.ones(3, 3, 3)
    >>> X[0, 0, 0], sd[0, 0, 0] = 9, 100
    >>> fit = mltorch.miles(X, mltorch.least_squares.parafac(1), sd=sd, tol=1e-4)
    >>> fit.reconstruct()[0, 0].round(decimals=1)
    tensor([1., 1., 1.])
    """

    def refit(target: Tensor, state: Any) -> Fitted:
        fit = fit_parafac(target, rank, constraints=constraints, **_settings(state))
        return _fitted(fit, target)

    return InnerFit("parafac", refit, lambda mode: _keeps_scaling(constraints))


@by_label_later(constraints=tucker_known_values)
def tucker(ranks: int | Sequence[int], *, constraints: Any = None) -> InnerFit:
    """Tucker3 as an inner fit, each fit starting from the last.

    Parameters
    ----------
    ranks, constraints
        As in `mltorch.tucker`.

    Returns
    -------
    callable
        The inner fit to pass to `miles`. Its state is a `TuckerFit`.

    References
    ----------
    Bro, Sidiropoulos and Smilde (2002). Maximum likelihood fitting using ordinary least squares
        algorithms. Journal of Chemometrics.
    Tucker (1966). Some mathematical notes on three-mode factor analysis. Psychometrika 31.

    Examples
    --------
    Called by itself, an inner fit returns the least-squares fitted values.

    >>> import torch, mltorch
    >>> X = torch.arange(8.0).reshape(2, 2, 2)
    >>> torch.allclose(mltorch.least_squares.tucker(2)(X), X, atol=1e-3)
    True
    """

    def refit(target: Tensor, state: Any) -> Fitted:
        fit = fit_tucker(target, ranks, constraints=constraints, **_settings(state))
        return _fitted(fit, target)

    return InnerFit("tucker", refit, lambda mode: _keeps_scaling(constraints))


def _keeps_scaling(constraints: Any) -> bool:
    entries = constraints.values() if isinstance(constraints, Mapping) else [constraints]
    return all(
        each is None or (isinstance(each, str) and each == "nonnegative") for each in entries
    )


def unscaled_start(state: Any, scales: dict[int, Tensor]) -> Any:
    """A start for the same model on a target whose slices are divided by `scales`."""
    if not isinstance(state, MultiwayFit):
        return None
    factors, core = state._model()
    factors = [factor / scales[mode][:, None] for mode, factor in enumerate(factors)]
    return factors if core is None else (core, factors)


def _settings(state: Any) -> dict[str, Any]:
    return {"tol": _INNER_TOL, "progress": False, "n_starts": 1} | (
        {} if state is None else {"init": state}
    )


@by_label_later()
def regression(design: Any) -> InnerFit:
    """Linear regression of X, (m,) or (m, k), as an inner fit.

    Parameters
    ----------
    design : (m, p)
        The regressors, as columns. For an intercept, include a column of ones.

    Returns
    -------
    callable
        The inner fit to pass to `miles`. Its state is the coefficients, (p,) or (p, k).

    References
    ----------
    Bro, Sidiropoulos and Smilde (2002). Maximum likelihood fitting using ordinary least squares
        algorithms. Journal of Chemometrics.
    Draper and Smith (1981). Applied Regression Analysis. Wiley.

    Examples
    --------
    The intercept and slope of a line whose last point is hardly known:

    >>> import torch, mltorch
    >>> line = mltorch.least_squares.regression(torch.tensor([[1.0, 0], [1, 1], [1, 2], [1, 3]]))
    >>> y, sd = torch.tensor([1.0, 3, 5, 9]), torch.tensor([1.0, 1, 1, 30])
    >>> mltorch.miles(y, line, sd=sd).state.round(decimals=1).tolist()
    [1.0, 2.0]
    """
    design = as_tensor(design, "design")
    if design.ndim != 2 or design.numel() == 0 or not design.isfinite().all():
        raise ValueError(
            f"design must be a finite matrix with a row for each sample; it has shape "
            f"{tuple(design.shape)} and {int((~design.isfinite()).sum())} NaN or infinite entries."
        )
    design = design.to(working_dtype(design.device))
    units = design.abs().amax(0).clamp(min=torch.finfo(design.dtype).tiny)
    left, values, right = torch.linalg.svd(design / units, full_matrices=False)
    kept = values > max(design.shape) * torch.finfo(design.dtype).eps * values[0]
    span, back = left[:, kept], right[kept].T / values[kept] / units[:, None]

    def refit(target: Tensor, state: Any) -> Fitted:
        if target.ndim > 2 or len(target) != len(span):
            raise ValueError(
                f"X has shape {tuple(target.shape)}, but design has {len(span)} rows, so X must be "
                f"({len(span)},) or ({len(span)}, k)."
            )
        basis = span.to(target.device)
        amounts = basis.T @ target.to(basis.dtype)
        coefficients = (back.to(target.device) @ amounts).to(dtype := target.dtype)
        return Fitted(lambda: (basis @ amounts).to(dtype), coefficients, amounts.numel())

    return InnerFit("regression", refit, lambda mode: mode == 1, predicted_modes=(0,))
