"""MILES: maximum likelihood by iterative least squares."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mltorch._data.boundary import by_label
from mltorch._data.factors import fitted_values
from mltorch._data.labels import Labels
from mltorch._data.sampling import random_normal
from mltorch._data.tensors import as_tensor, narrow, whole_number
from mltorch._data.validation import Observations
from mltorch._models.factorisation import Factorisation
from mltorch._models.hidden import warn_of_hidden
from mltorch._models.miles.balance import balance, rescale
from mltorch._models.miles.caller import Caller
from mltorch._models.miles.inner import InnerFit
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._models.multiway.results import MultiwayFit
from mltorch._models.result import Fit, summary
from mltorch._models.short import name_slices
from mltorch._solvers.majorisation import Majorisation, Majorised, Weights
from mltorch._solvers.multistart import search
from mltorch._solvers.options import Options
from mltorch._solvers.solution import Solution
from mltorch._solvers.stopping import Status
from mltorch._utils.autocast import without_autocast
from mltorch._utils.warnings import ConvergenceWarning, UnderdeterminedWarning, warn
from mltorch.noise import Noise
from mltorch.noise._independent import resolve
from mltorch.noise._precision import Precision
from mltorch_kernels.cells import Cells, Pair, row_blocks

_PRIOR = 1e-6  # the weight of the grand mean in a column's mean
_TAMED_FROM = 10  # times less than the median weight
_MEDIAN_FROM = 2**14  # cells at least, which give it to about a percent
_ARRAYS_IN_CACHE = 4  # so many times shorter blocks than the kernels'; measured


@dataclass(frozen=True, eq=False, repr=False)
class MILESFit(Fit):
    """What `miles` returns.

    Attributes
    ----------
    state : object
        That of the best inner fit, which holds the model's parameters: the second result of a
        function with `warm_start`, or what a ready-made fit says. Otherwise None. Any chi² in it
        is that of the inner fit to its target, not of the data.
    chi2, dof, p_value, converged, n_iter, history, start_chi2, n_agreed, other_minima
        As in `MLPCAFit`. An iteration is one inner fit. `dof` and `p_value` are None unless the
        inner fit is a ready-made one that knows its parameter count.
    """

    state: Any
    _fitted: Tensor

    def _with_labels(self, labels: Labels | None) -> MILESFit:
        """A function of the user's may keep a fit to anything as its state."""
        state = self.state
        if isinstance(state, Fit) and hasattr(state, "reconstruct"):
            is_of_data = state.reconstruct().shape == self._fitted.shape
            state = state._with_labels(labels) if is_of_data else state
        return replace(self, state=state, _labels=labels)

    def reconstruct(self) -> Tensor:
        """The fitted values, in the shape of X, missing cells included."""
        return self._fitted.clone()

    def __repr__(self) -> str:
        return f"MILESFit(shape={tuple(self._fitted.shape)}, {self._quality()})"


@by_label(init=fitted_values)
@without_autocast
def miles(
    X: Any,
    least_squares: Callable[..., Any],
    *,
    sd: Any = None,
    noise: Noise | None = None,
    warm_start: bool = False,
    scalable: bool | Sequence[int] = False,
    init: Any = "data",
    n_starts: int = 1,
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    progress: bool | None = None,
) -> MILESFit:
    """Fit by maximum likelihood any model that you can fit by least squares.

    It takes more inner fits the wider the weights are. Where `mlpca`, `parafac` or `tucker` has
    the model, that is far quicker.

    Parameters
    ----------
    X : any shape
        NaN or a masked entry marks a missing cell.
    least_squares : function, or one from `mltorch.least_squares`
        Takes a finite target of X's shape and dtype, and returns the values of the model that is
        nearest to it in the plain sum of squares. Without `warm_start`, its last call returns the
        final model, so an estimator that it refits is left holding that.
    sd, noise, n_starts, seed, progress
        As in `mlpca`.
    warm_start : bool
        If true the call is ``least_squares(target, state)`` and returns ``(fitted, state)``. The
        state is None at first, and then that of the last fit that was kept; do not change it in
        place. A call need not finish its fit, so long as it improves on the state.
    scalable : bool or list of modes
        A promise that multiplying each slice of these modes (all, if True) by its own positive
        number turns any model into another: both modes for PCA, only mode 1 for centred PCA.
        Targets are then rescaled to even out the weights, which can save most of the inner fits.
        A last call checks the promise. Ready-made fits know their own modes. Correlated errors
        are never rescaled.
    init : "data", "random", a fit, or values of X's shape
        The first target. "data" is X, with missing and very noisy cells moved to column means.
    tol : float
        Converged means that a bound on the fall in chi² still to come is below this fraction. It
        counts as at least 1e-6 if the inner fit works in float32.
    max_iter : int
        The most inner fits a start may take.

    Returns
    -------
    MILESFit
        On the device and in the floating dtype of `X`.

    Warns
    -----
    ConvergenceWarning, UnderdeterminedWarning

    References
    ----------
    Bro, Sidiropoulos and Smilde (2002). Maximum likelihood fitting using ordinary least squares
        algorithms. Journal of Chemometrics.
    Kiers (1997). Weighted least squares fitting using ordinary least squares algorithms.
        Psychometrika 62.

    Examples
    --------
    A function that knows only the plain mean gives the weighted mean, (4 × 1 + 6) / 5.

    >>> import torch, mltorch
    >>> def mean(target):
    ...     return target.mean().expand_as(target)
    >>> X, sd = torch.tensor([1.0, 6]), torch.tensor([1.0, 2])
    >>> mltorch.miles(X, mean, sd=sd).reconstruct().round(decimals=2)
    tensor([2., 2.])
    """
    X = as_tensor(X, "X")
    options = Options(whole_number(n_starts, "n_starts", 1), seed, tol, max_iter, progress)
    if X.ndim == 0 or X.numel() == 0:
        raise ValueError(f"X must have at least one axis and one cell, not shape {tuple(X.shape)}.")
    observations = resolve(sd, noise)._observe(X)
    cells, n_observed = observations.cells, int(observations.row_counts.sum())
    if n_observed == 0:
        raise ValueError("X has no observed cell. NaN in X or an infinite sd marks one as missing.")
    caller = Caller(least_squares, warm_start, X, cells.value_unit)
    modes = caller.scalable_modes(scalable)
    w, x = (each.reshape(X.shape).contiguous() for each in cells.load(slice(None)))
    first = _checked_init(init, x, cells.value_unit)
    precision = observations.precision
    scales = balance(w, x, modes if precision is None else [])
    first = rescale(first, scales, 1) if isinstance(first, Tensor) else first
    weights = _independent(w, x) if precision is None else _correlated(precision, w, x, cells)
    problem = Majorised(x, weights, not cells.complete, caller, caller.is_warm)

    ratio = cells.value_unit / cells.sd_unit
    targets = _targets(first, w, x, options.generator())

    def starts(count: int) -> Solution:
        return Solution.at(problem, problem.evaluate(next(targets), None))

    solution = search(starts, [Majorisation()], options, ratio * ratio)
    _warn_unless_converged(solution, math.sqrt(weights.most / weights.least))
    best = solution.point
    fitted = best.fitted()
    misfit = float(rescale((x - fitted).masked_fill_(w == 0, 0), scales, -1).norm())
    fitted = rescale(fitted, scales, -1)
    call = caller.finish(best, fitted, misfit, scales)
    if not call.converged:
        solution = replace(solution, status=[Status.STALLED])

    fitted = fitted * cells.value_unit
    if X.ndim > 1:
        _mark_empty_slices(fitted, observations.slice_counts(), least_squares)
    fit = MILESFit(
        dof=None if call.n_parameters is None else max(n_observed - call.n_parameters, 0),
        state=call.state,
        _fitted=narrow(fitted, X.dtype),
        **summary(solution, observations.to_chi2, x, X.dtype),
    )
    _check_components(fit, observations)
    return fit


def _check_components(fit: MILESFit, observations: Observations) -> None:
    """Only a state that is one of the library's fits shows them."""
    if isinstance(fit.state, MLPCAFit):
        model = Factorisation([fit.state.scores, fit.state.loadings])
    elif isinstance(fit.state, MultiwayFit):
        model = fit.state._model()
    else:
        return
    if tuple(map(len, model.factors)) == fit._fitted.shape:
        pairs = zip(observations.slice_counts(), model.factors, strict=True)
        known = [seen >= factor.shape[1] for seen, factor in pairs]
        warn_of_hidden(observations, model, known, fit.chi2)


def _independent(w: Tensor, x: Tensor) -> Weights:
    def weigh(rows: slice, residual: Tensor) -> Pair:
        weighted = w[rows] * residual
        return weighted, residual.mul_(weighted).sum()

    blocks = list(row_blocks(len(w), _ARRAYS_IN_CACHE * w[0].numel(), w.device))
    least, most = map(float, w.aminmax())
    least = least or float(w.where(w > 0, most).min())
    return Weights(weigh, blocks, float((w * x).mul_(x).sum()), least, most)


def _correlated(precision: Precision, w: Tensor, x: Tensor, cells: Cells) -> Weights:
    unit = cells.sd_unit**2

    def weigh(_: slice, residual: Tensor) -> Pair:
        weighted, terms = precision.weigh(residual[None])
        return weighted[0] * unit, terms.sum() * unit

    energy = float((w * precision.mean_diagonal(cells.sd) * x * x).sum())
    bounds = unit / precision.largest_variance, unit * precision.largest_weight()
    return Weights(weigh, [slice(None)], energy, *bounds)


def _checked_init(init: Any, x: Tensor, unit: float) -> str | Tensor:
    if isinstance(init, str) and init in ("data", "random"):
        return init
    if init is None or isinstance(init, str):
        raise ValueError(f'init must be "data", "random", a fit or fitted values, not {init!r}.')
    with torch.no_grad():
        values = as_tensor(init.reconstruct() if hasattr(init, "reconstruct") else init, "init")
    if values.shape != x.shape:
        raise ValueError(f"init has shape {tuple(values.shape)}, but X has {tuple(x.shape)}.")
    return values.to(x).nan_to_num(0, 0, 0) / unit


def _targets(
    init: str | Tensor, w: Tensor, x: Tensor, generator: torch.Generator | None
) -> Iterator[Tensor]:
    if isinstance(init, Tensor):
        yield init
    elif init == "data":
        yield _tamed(w, x)[0]
    tamed, means = _tamed(w, x)
    spread = tamed.sub_(means).square_().mean(0).sqrt()
    del tamed
    while True:
        yield means + spread * random_normal(x.shape, x, generator)


def _tamed(w: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The data with missing and very noisy cells moved to the column means, and those means."""
    seen = w.flatten() if w.min() > 0 else w[w > 0]
    trust = (w / seen[:: len(seen) // _MEDIAN_FROM | 1].median()).clamp_(max=1)
    sums, totals = (trust * x).sum(0), trust.sum(0)
    means = (sums + _PRIOR * sums.sum() / totals.sum()) / (totals + _PRIOR)
    # Only cells far noisier than most are moved far, so that this is near the least-squares fit.
    return torch.lerp(means, x, trust.mul_(_TAMED_FROM).clamp_(max=1)), means


def _mark_empty_slices(fitted: Tensor, counts: list[Tensor], least_squares: Any) -> None:
    is_known = isinstance(least_squares, InnerFit)
    for mode, seen in enumerate(counts):
        named = name_slices(f"mode {mode}, slice", seen == 0)
        if named and not (is_known and mode in least_squares.predicted_modes):
            values = "NaN" if is_known else "whatever least_squares makes of its start"
            warn(
                f"No observation in {named}: the values there are {values}.", UnderdeterminedWarning
            )
            if is_known:
                fitted.movedim(mode, 0)[seen == 0] = math.nan


def _warn_unless_converged(solution: Solution, sd_spread: float) -> None:
    if solution.status[0] is Status.OUT_OF_STEPS:
        warn(
            f"MILES did not converge in max_iter={len(solution.history[0])} inner fits. It is slow "
            f"when sd is uneven, and here the largest is {sd_spread:.2g} times the smallest. Raise "
            "max_iter, continue with init=<this fit>, pass scalable= if the model allows it, or "
            "use mlpca, parafac or tucker.",
            ConvergenceWarning,
        )
    elif solution.status[0] is Status.STALLED:
        warn(
            "MILES did not converge: the inner fits no longer lower chi². Check that least_squares "
            "minimises the plain sum of squares, with no scaling or penalty. If it iterates, "
            "tighten its tolerance or pass warm_start=True; or else raise tol.",
            ConvergenceWarning,
        )
