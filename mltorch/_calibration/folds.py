"""Each method's predictions for the left-out samples. A fold is a mask of the kept samples."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mltorch._calibration.components import Scale, components
from mltorch._calibration.inputs import Standards
from mltorch._calibration.inverse import regress_on_scores
from mltorch._calibration.likelihood import (
    latent_data,
    latent_fit,
    latent_likelihood,
    latent_line,
    regressed_samples,
    with_known_errors,
)
from mltorch._data.scaling import sample_rows
from mltorch._inference.new_errors import new_errors
from mltorch._models.bilinear import Bilinear, Layout
from mltorch._models.mlpca.result import MLPCAFit
from mltorch._objective.choice import objective_of
from mltorch._objective.problem import Problem
from mltorch._solvers.refit import reweighted_fits
from mltorch._solvers.stopping import Status
from mltorch.noise import Independent
from mltorch_kernels.cells import Cells, row_blocks


def nested_folds(
    method: str, given: Standards, kept: Tensor, ranks: list[int], scale: Scale
) -> tuple[Tensor, int]:
    """(ranks, m, k), and the fewest components of any fold. One fit a fold serves every rank."""
    predictions, fewest = given.y.new_empty(len(ranks), *given.y.shape), ranks[-1]
    for mask in kept:
        rotation, _, slopes, level, _ = components(method, given.of_samples(mask), ranks[-1], scale)
        scores = rotation.score(given.X[~mask], None).scores
        predictions[:, ~mask] = torch.stack(
            [level + scores[:, :rank] @ slopes[:rank] for rank in ranks]
        )
        fewest = min(fewest, len(slopes))
    return predictions, fewest


def score_folds(given: Standards, scores: Tensor, known: Tensor, kept: Tensor) -> Tensor:
    """Predictions (m, k) from fixed scores: only the regression on them is redone in each fold."""
    predictions = torch.zeros_like(given.y)
    for some in row_blocks(len(kept), scores.numel(), scores.device):
        found = _regressed(given, scores.nan_to_num(0), kept[some] & known)
        predictions += _left_out(found, kept[some])
    return predictions.masked_fill(scores.isnan().any(1, keepdim=True), torch.nan)


def _regressed(given: Standards, scores: Tensor, counted: Tensor) -> Tensor:
    slopes, level = regress_on_scores(scores, given.y, counted.to(scores), given.has_intercept)
    return level + scores @ slopes


def _left_out(predictions: Tensor, kept: Tensor) -> Tensor:
    return predictions.masked_fill(kept[..., None], 0).sum(0)


def latent_folds(
    given: Standards, y_sd: Tensor | None, whole: MLPCAFit, kept: Tensor, options: dict[str, Any]
) -> tuple[Tensor, bool]:
    """(m, k), and whether all fits converged. Each starts from the `whole` fit."""
    predictions, is_done = torch.zeros_like(given.y), torch.zeros_like(kept[:, 0])
    if given.estimate is None and options.get("n_starts", 1) in (
        1,
        "auto",
    ):  # otherwise each fold gets its random starts too
        predictions, is_done = _together(given, y_sd, whole, kept, options)
    rank, converged = whole.scores.shape[1], True
    options = options | {"init": whole, "progress": False}
    for mask in kept[~is_done]:
        part, rest = given.of_samples(mask), given.of_samples(~mask)
        part = with_known_errors(part, rank, options | {"init": given.estimate})
        fit = latent_fit(part, rank, None if y_sd is None else y_sd[mask], options)
        scoring, (slopes, level) = latent_line(part, fit)
        estimated = new_errors(scoring.span, None, rest.errors)
        errors = rest.errors if estimated is None else estimated.of(rest.X)
        predictions[~mask] = level + scoring.score(rest.X, errors, rest.likelihood).scores @ slopes
        converged &= fit.converged and (part.estimate or fit).converged
    return predictions, converged


def _together(
    given: Standards, y_sd: Tensor | None, whole: MLPCAFit, kept: Tensor, options: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """Refit the folds as one batch where possible. Returns predictions and the folds done."""
    values, errors = latent_data(given, y_sd)
    predictions, is_done = torch.zeros_like(given.y), torch.zeros_like(kept[:, 0])
    observations, n = (errors or Independent(1.0))._observe(values), given.X.shape[1]
    layout = Layout(whole.scores.shape[1], False, given.has_intercept)
    is_regular = whole.converged and whole._known_rows.all() and whole._known_columns.all()
    if observations.precision is not None or not is_regular:
        return predictions, is_done
    if y_sd is None and not regressed_samples(given, whole).all():
        return predictions, is_done
    if likelihood := latent_likelihood(given, y_sd):
        observations = likelihood.attached(observations)
    cells = observations.cells
    w, _, side, _ = cells.block(slice(None))
    w = w if side is None else w * (side == 0)  # censored cells alone determine nothing
    if ((w[:, :n] > 0).sum(1) < layout.rank).any():
        return predictions, is_done
    offset = [] if whole.column_offset is None else [whole.column_offset / cells.value_unit]
    start = torch.column_stack((whole.loadings, *offset)).to(w)[None]
    usable = ((kept.to(w) @ (w > 0).to(w)).amin(1) > layout.per_column).nonzero()[:, 0]
    model = Bilinear(layout, sample_rows(cells).column_weight)
    problem = Problem(
        model, objective_of(cells), observations.n_observed, observations.weight_ratio
    )
    spectra = objective_of(_first_columns(cells, n))
    limits = options.get("tol", 1e-10), options.get("max_iter", 1000)
    for some, solution in reweighted_fits(problem, start, kept[usable].to(w), *limits):
        folds, parameters = usable[some], solution.point.parameters
        is_done[folds] = torch.as_tensor(solution.has(Status.CONVERGED), device=w.device)
        scores = spectra.sweep(layout.basis(parameters[:, :n])).coefficients
        if y_sd is None:
            found = _regressed(given, scores, kept[folds])
        else:
            regressors = layout.basis(parameters).regressors(scores)
            found = regressors @ parameters[:, n:].mT * cells.value_unit
        predictions += _left_out(found, kept[folds] | ~is_done[folds, None])
    return predictions, is_done


def _first_columns(cells: Cells, n: int) -> Cells:
    limits = cells.limits and _first_columns(cells.limits, n)
    return replace(cells, values=cells.values[:, :n], sd=cells.sd[:, :n], limits=limits)
