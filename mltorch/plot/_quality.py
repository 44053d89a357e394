"""How well a model fits, and how it got there."""

from __future__ import annotations

from typing import Any

import numpy as np

import mltorch
from mltorch._data.boundary import by_label
from mltorch._data.roles import applied_to
from mltorch._data.tensors import as_tensor
from mltorch._io.table import Array, Table
from mltorch._models.result import Fit, fitted_errors
from mltorch._models.robust import residuals_of
from mltorch.losses import Poisson
from mltorch.noise._independent import resolve
from mltorch.plot._axes import array, axes, check_labels, mode_name, positions, unwrapped

_MOST_PIXELS = 1000  # along each axis
_MOST_SHOWN = 10  # times the largest held-out error below the best rank


@by_label(X=applied_to("fit", free=None))
def residuals(
    fit: Any,
    X: Any,
    *,
    sd: Any = None,
    noise: Any = None,
    limits: Any = None,
    sample: int | None = None,
    labels: Table | None = None,
    ax: Any = None,
) -> Any:
    """A map of the residuals over each cell's sd, or with no errors given over their own.

    Gaps are grey. Of over 1000 rows or columns, it shows an even spread.

    Parameters
    ----------
    fit : a fit or a Projection
        Of two or more ways.
    X, sd, noise, limits
        The data that were fitted, with their errors and limits. A censored cell has a residual only
        if the fit is on the wrong side of its limit. Counts have the sd of their fitted values.
    sample : int, optional
        The one to show of data with three or more ways. The default is the worst fitted.
    labels : mltorch.io.Table, optional
        The table that was fitted, whose labels make the axes.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    References
    ----------
    Draper and Smith (1981). Applied Regression Analysis. Wiley.

    Examples
    --------
    The title counts the samples from 1.

    >>> import torch, mltorch
    >>> X = torch.ones(4, 3, 3)
    >>> X[2, 0, 0] = 2
    >>> mltorch.plot.residuals(mltorch.parafac(X, 1), X).get_title()
    'sample 3'
    """
    fit, values = unwrapped(fit, Fit, mltorch.Projection), as_tensor(X, "X")
    fitted = fit.reconstruct().detach()
    if fitted.shape != values.shape or fitted.ndim < 2:
        raise ValueError(
            f"X has shape {tuple(values.shape)}, but this needs the fitted data, "
            f"{tuple(fitted.shape)}, of two or more ways."
        )
    check_labels(labels, dict(enumerate(fitted.shape)))
    sd, noise = fitted_errors(unwrapped(fit, Fit, mltorch.Projection), sd, noise)
    errors = array(resolve(sd, noise)._sd(values.shape))
    if isinstance(loss := fit._loss, Poisson):
        errors = np.sqrt(loss.gain * array(fitted) + loss.read_sd**2).clip(np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        residual = array(residuals_of(fitted, values, limits))
        scaled = np.where(errors < np.inf, residual / errors, np.nan)
        if sd is None and noise is None and loss is None:
            scaled /= np.sqrt(np.nanmean(scaled**2)) or 1
    first, title = int(scaled.ndim > 2), ""
    if first:
        sample = _chosen_sample(scaled, sample)
        names = labels.labels[0] if labels else None
        title = f"sample {names[sample] if names else sample + 1}"
        scaled = scaled[sample].reshape(scaled.shape[1], -1)
    is_merged = fitted.ndim > 3
    x_label = "further modes" if is_merged else mode_name(labels, first + 1, fitted.ndim)
    ax = axes(ax, x_label, mode_name(labels, first, fitted.ndim))
    rows = positions(ax.yaxis, labels, first, len(scaled))
    columns = positions(ax.xaxis, None if is_merged else labels, first + 1, scaled.shape[1])
    down, across = (slice(None, None, -(-size // _MOST_PIXELS)) for size in scaled.shape)
    mesh = ax.pcolormesh(
        columns[across],
        rows[down],
        scaled[down, across],
        cmap="RdBu_r",
        vmin=-4,
        vmax=4,
        shading="nearest",
        rasterized=True,
    )
    ax.set_facecolor("0.6")
    ax.set_title(title, parse_math=False)
    ax.figure.colorbar(mesh, ax=ax, label="residual / sd", extend="both")
    return ax


def _chosen_sample(scaled: Array, sample: int | None) -> int:
    count = len(scaled)
    if sample is None:
        return int(np.nansum(scaled.reshape(count, -1) ** 2, 1).argmax())
    if not -count <= sample < count:
        raise ValueError(f"sample must be from 0 to {count - 1}, not {sample}.")
    return sample % count


def ranks(selection: Any, *, names: list[str] | None = None, ax: Any = None) -> Any:
    """The quality of fit against rank, with the selected rank marked.

    Parameters
    ----------
    selection : RankSelection or CrossValidation
        The first gives chi² and its degrees of freedom or, if it was cross-validated, the held-out
        error and its elbow. The second gives each response's RMSECV.
    names : list of str, optional
        Those of the responses, for the legend.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    References
    ----------
    Wentzell, Andrews, Hamilton, Faber and Kowalski (1997). Maximum likelihood principal component
        analysis. Journal of Chemometrics 11.
    Wold (1978). Cross-validatory estimation of the number of components in factor and principal
        components models. Technometrics 20.

    Examples
    --------
    >>> import torch, mltorch
    >>> X = torch.tensor([[1.0, 0, 1], [0, 2, 2], [3, 1, 4], [1, 1, 2.1]])
    >>> ax = mltorch.plot.ranks(mltorch.select_rank(X, [1, 2], sd=0.1))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['chi²', 'degrees of freedom', 'selected']
    """
    selection = unwrapped(selection, mltorch.RankSelection, mltorch.CrossValidation)
    marks = [("selected", selection.rank, ":")]
    if isinstance(selection, mltorch.RankSelection) and selection.rmsecv is not None:
        quantity, names, curves = "RMSECV", ["held-out error"], array(selection.rmsecv)
        marks.append(("elbow", selection.elbow, "--"))
    elif isinstance(selection, mltorch.RankSelection):
        quantity, names = "chi²", ["chi²", "degrees of freedom"]
        curves = np.c_[array(selection.chi2), array(selection.dof)]
    else:
        quantity, curves = "RMSECV", array(selection.rmsecv).reshape(len(selection.ranks), -1)
        count = curves.shape[1]
        names = [f"response {k + 1}" for k in range(count)] if names is None else list(names)
        if len(names) != count:
            raise ValueError(f"names needs one entry for each of {count} responses, not {names}.")
    ax = axes(ax, "rank", quantity)
    lines = ax.plot(selection.ranks, curves, "o-")
    for name, rank, style in marks:
        if rank is not None:
            lines.append(ax.axvline(rank, color="0.6", linestyle=style))
            names.append(name)
    for text, name in zip(ax.legend(lines, ["."] * len(lines)).get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    ax.set(xticks=selection.ranks, yscale="log" if (curves > 0).all() else "linear")
    if quantity == "RMSECV" and curves.ndim == 1:
        _leave_out_wild_ranks(ax, curves)
    return ax


def _leave_out_wild_ranks(ax: Any, errors: Array) -> None:
    """Far too high a rank can predict so badly that the others would look alike."""
    top = _MOST_SHOWN * errors[: errors.argmin() + 1].max()
    if errors.min() > 0 and top < errors.max():
        ax.set_ylim(errors.min() / 1.5, top)


def convergence(fit: Any, *, ax: Any = None) -> Any:
    """How far above its last value chi², or the objective, was after each iteration.

    Parameters
    ----------
    fit : a fit
        Its `history` is drawn.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    References
    ----------
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, section 4.4.1.

    Examples
    --------
    >>> import torch, mltorch
    >>> X = torch.tensor([[1.0, 2], [2, 3], [3, 7]])
    >>> fit = mltorch.mlpca(X, 1, sd=torch.tensor([[1.0, 2], [3, 1], [1, 1]]))
    >>> mltorch.plot.convergence(fit).get_title().startswith("converged")
    True
    """
    fit = unwrapped(fit, Fit)
    name = "objective" if fit._loss else "chi²"
    history, ax = array(fit.history), axes(ax, "iteration", f"{name} less its last value")
    excess = history - history[-1]
    iterations = np.arange(1, len(history) + 1)
    ax.plot(iterations, np.where(excess > 0, excess, np.nan), "o-", markersize=3)
    state = "converged" if fit.converged else "NOT converged"
    ax.set(
        title=f"{state} at {name} = {history[-1]:.8g}",
        xlim=(0.5, len(history) + 0.5),
        yscale="log" if (excess > 0).any() else "linear",
    )
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return ax
