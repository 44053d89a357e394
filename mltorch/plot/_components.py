"""Scores and loadings."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import numpy as np

import mltorch
from mltorch._io.table import Array, Table
from mltorch._models.multiway.results import MultiwayFit
from mltorch.plot._axes import (
    array,
    axes,
    check_labels,
    mode_name,
    name_points,
    positions,
    unwrapped,
)

_MOST_ELLIPSES = 2000


def scores(
    result: Any,
    components: tuple[int, int] = (0, 1),
    *,
    level: float = 0.95,
    labels: Table | None = None,
    ax: Any = None,
) -> Any:
    """One component's scores against another's, or for rank 1 against the sample.

    Parameters
    ----------
    result : a fit, a Calibration or a Projection
        A `Projection`, as from ``fit.project(X, sd=sd)``, also gets each sample's confidence
        ellipse. Of over 2000 samples, an even spread get one.
    components : (int, int)
        Those along the two axes, counted from 0.
    level : float
        The confidence of the ellipses.
    labels : mltorch.io.Table, optional
        The table that was fitted, whose names mark the samples that stand out.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    References
    ----------
    Andrews (1997). Maximum likelihood multivariate methods in analytical chemistry. PhD thesis,
        Dalhousie University, chapter 6.

    Examples
    --------
    >>> import torch, mltorch
    >>> X = torch.tensor([[1.0, 0, 1], [0, 2, 2], [3, 1, 4], [1, 1, 2]])
    >>> ax = mltorch.plot.scores(mltorch.mlpca(X, 2).project(X, sd=0.1))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('component 1', 'component 2')
    """
    result = unwrapped(
        result, mltorch.Projection, mltorch.MLPCAFit, MultiwayFit, mltorch.Calibration
    )
    points = array(result._model().factors[0] if isinstance(result, MultiwayFit) else result.scores)
    covariance = array(result.covariance) if isinstance(result, mltorch.Projection) else None
    (m, rank), pair = points.shape[-2:], list(components)
    is_pair = len(pair) == 2 and all(0 <= k < rank for k in pair)
    if points.ndim > 2 or not 0 < level < 1 or (rank > 1 and not is_pair):
        raise ValueError(
            f"This needs one fit, a level between 0 and 1, and two components from 0 to {rank - 1}."
        )
    check_labels(labels, {0: m})
    if rank == 1:
        ax, reach = axes(ax, mode_name(labels, 0, 2), "component 1"), None
        if covariance is not None:
            reach = np.nan_to_num(_reach(covariance[:, 0, 0], level, 1), posinf=np.nan)
        ax.errorbar(positions(ax.xaxis, labels, 0, m), points[:, 0], reach, fmt=".")
        return ax
    ax, points = axes(ax, *(f"component {k + 1}" for k in pair)), points[:, pair]
    ax.plot(*points.T, ".", markersize=4)
    if covariance is not None:
        _draw_ellipses(ax, points, covariance[:, pair][:, :, pair], level)
    centred = points - np.nanmean(points, 0)
    name_points(ax, points, labels, (centred**2 / np.nanmean(centred**2, 0).clip(1e-300)).sum(1))
    return ax


def _reach(variances: Array, level: float, n_axes: int) -> Array:
    """Half the extent of a confidence region, along its one or two axes with these variances."""
    # The quantiles of chi² in closed form: importing SciPy's would take as long as all the plots.
    quantile = -2 * np.log1p(-level) if n_axes == 2 else NormalDist().inv_cdf((1 - level) / 2) ** 2
    return np.sqrt(quantile * variances.clip(0))


def _draw_ellipses(ax: Any, points: Array, blocks: Array, level: float) -> None:
    from matplotlib.collections import EllipseCollection

    shown = np.flatnonzero(np.isfinite(blocks).all((1, 2)))[:: -(-len(points) // _MOST_ELLIPSES)]
    variances, directions = np.linalg.eigh(blocks[shown])
    heights, widths = 2 * _reach(variances, level, 2).T
    angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
    place: dict[str, Any] = {"offsets": points[shown], "offset_transform": ax.transData}
    style = {"facecolors": "none", "edgecolors": "C0", "linewidths": 0.6, "alpha": 0.6}
    ellipses = EllipseCollection(widths, heights, angles, units="xy", **place, **style)
    ax.add_collection(ellipses, autolim=False)


def loadings(fit: Any, mode: int = 1, *, labels: Table | None = None, ax: Any = None) -> Any:
    """Each component's profile along one mode, on that mode's own axis.

    Parameters
    ----------
    fit : an MLPCA, PARAFAC, Tucker3 or MCR fit, or a Calibration
        Each of its components gets a line.
    mode : int
        0 is the samples, and 1 the channels of a matrix.
    labels : mltorch.io.Table, optional
        The table that was fitted, whose labels, such as wavelengths, make the axis.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    References
    ----------
    Malinowski (1991). Factor Analysis in Chemistry, 2nd edition. Wiley.

    Examples
    --------
    >>> import torch, mltorch
    >>> fit = mltorch.mlpca(torch.tensor([[3.0, 4, 0], [6, 8, 0]]), 1)
    >>> mltorch.plot.loadings(fit).lines[0].get_ydata()[:2].round(2)
    array([0.6, 0.8])
    """
    fit = unwrapped(fit, mltorch.MLPCAFit, MultiwayFit, mltorch.Calibration)
    factors = getattr(fit, "factors", None) or (
        fit._model().factors if isinstance(fit, MultiwayFit) else [fit.scores, fit.loadings]
    )
    if not 0 <= mode < len(factors):
        raise ValueError(f"mode must be from 0 to {len(factors) - 1}, not {mode}.")
    profiles = array(factors[mode])
    check_labels(labels, {mode: len(profiles)})
    ax = axes(ax, mode_name(labels, mode, len(factors)), "loading" if mode else "score")
    places = positions(ax.xaxis, labels, mode, len(profiles))
    style = ".-" if len(places) < 50 else "-"
    for number, profile in enumerate(profiles.T, 1):
        ax.plot(places, profile, style, linewidth=1, label=f"component {number}")
    if 0 < profiles.shape[1] <= 10:
        ax.legend(fontsize="small")
    return ax
