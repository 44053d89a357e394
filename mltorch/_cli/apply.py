"""``mltorch apply``."""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import mltorch
from mltorch import losses, plot
from mltorch._cli import weights
from mltorch._cli.given import Shown, read_given
from mltorch._cli.inputs import data_options, naming_cells, read_data
from mltorch._cli.likelihood import Stated, name_of, read_likelihood
from mltorch._cli.outputs import MODEL, Outputs, chi2_text, numbered
from mltorch._data.call import remembered
from mltorch._data.keys import as_objects
from mltorch._io.arrays import SUFFIXES
from mltorch._io.landscapes import read_landscape
from mltorch._io.missing import with_gaps
from mltorch._io.saved import load_with_context
from mltorch._io.table import Table, aligned, falls, reversed_along
from mltorch._models.result import upper_tail
from mltorch._utils.adapted import unadapted
from mltorch._utils.warnings import holding_warnings, warn


def run(arguments: argparse.Namespace) -> None:
    files = "predictions.csv", "scores.csv", "scores.png", "residuals.png", *weights.FILES
    outputs = Outputs(arguments, *files)
    path = arguments.model / MODEL if arguments.model.is_dir() else arguments.model
    saved, context = load_with_context(path, "cpu")
    model = unadapted(saved)
    if not (isinstance(model, mltorch.Calibration) or hasattr(model, "_span")):
        raise ValueError(
            f"{path} holds a {type(model).__name__}, which has no use for new samples. Apply a fit "
            "or a calibration."
        )
    fitted = _fitted_variables(path, saved, context)
    data = _read_like(arguments, fitted)
    if isinstance(model, mltorch.Calibration) and arguments.memory_limit is not None:
        raise ValueError("A calibration takes no --memory-limit. Apply it to part of the file.")
    with naming_cells(data):
        stated = _likelihood(arguments, data, model)
        X, settings, shown, _ = read_given(arguments, data, stated.limits)
        if isinstance(model, mltorch.Calibration):
            _predict(outputs, model.assess(X, **settings), data, context.get("responses"), stated)
            return
        if shown.errors is None:
            settings["noise"] = context.get("usual") or getattr(saved, "_usual", None)
            shown = shown._replace(errors=settings["noise"])
        shown = shown.under(model)
        found = drawn = model.project(X, **settings)
        if arguments.memory_limit is not None:
            with holding_warnings():  # they have just been given
                drawn = model.project(shown.X, noise=shown.errors, limits=shown.limits)
        _project(outputs, found, data, drawn, shown, stated)


def _likelihood(arguments: argparse.Namespace, data: Table, model: Any) -> Stated:
    """The limits are those of the new samples, and the loss is the model's."""
    stated, own = read_likelihood(arguments, data), getattr(model, "_loss", None)
    if arguments.loss is not None and (stated.loss or losses._Gaussian()) != (
        own or losses._Gaussian()
    ):
        name = name_of(own)
        raise ValueError(
            f"The model applies the loss that it was fitted with, "
            f"{name if name == 'gaussian' else own}. Drop --loss, or fit it again."
        )
    return stated._replace(loss=own)


def _fitted_variables(path: Path, saved: Any, context: dict[str, Any]) -> Table:
    """A table of no samples, with the model's labels."""
    model = unadapted(saved)
    is_calibration = isinstance(model, mltorch.Calibration)
    shape = (len(model.loadings),) if is_calibration else tuple(model._span().known.shape)
    if axes := remembered(model).get("X"):
        labels = [
            None if axis.labels is None else list(map(str, as_objects(axis))) for axis in axes[1:]
        ]
        turned = [mode for mode, axis in enumerate(axes) if axis.file_order < 0]
    else:  # format version 1 kept them beside the model
        names = getattr(saved, "feature_names_in_", None)
        labels = context.get("labels", [None] * len(shape) if names is None else [list(names)])
        turned = context.get("reversed", [])
    values = np.empty((0, *shape))
    return Table(path, values, (None, *labels), ("",) * values.ndim, tuple(turned))


def _read_like(arguments: argparse.Namespace, fitted: Table) -> Table:
    """With the variables in the model's order."""
    path, n_modes = Path(arguments.data), fitted.values.ndim
    if n_modes == 3 and path.is_file() and path.suffix.lower() not in SUFFIXES:
        options = data_options(arguments)
        data = with_gaps(read_landscape(path, options), options)
    else:
        data = read_data(arguments, fitted)
    if data.values.ndim == n_modes - 1:
        data = data._rearranged(
            lambda cells: cells[None],
            labels=(None, *data.labels),
            names=("", *data.names),
            _reversed=(),
        )
    if data.values.ndim != n_modes:
        raise ValueError(
            f"{data.path} has shape {data.values.shape}, but the model takes samples of shape "
            f"{fitted.values.shape[1:]}."
        )
    for mode in range(1, n_modes):
        if data.axis(mode) is None:
            continue
        if fitted.axis(mode) is not None and falls(data, mode) != falls(fitted, mode):
            data = reversed_along(data, mode)
        elif fitted.labels[mode] is None and falls(data, mode) and not arguments.keep_order:
            warn(
                f"{data.path} has a falling axis, and the model has no labels to match it to. It "
                "was taken in the file's order, which must be the order that was fitted."
            )
    modes = {mode: mode for mode in range(1, n_modes)}
    found = data._rearranged(
        lambda cells: aligned(replace(data, values=cells), fitted, modes, spreads=False)
    )
    if found.values.size < data.values.size:
        warn(f"{data.path} has variables that the model was not fitted to, which are left out.")
    labels = [theirs or own for own, theirs in zip(data.labels, fitted.labels, strict=True)]
    if (arguments.covariance or arguments.sd) and any(
        own and own != theirs for own, theirs in zip(data.labels, labels, strict=True)
    ):
        warn(
            "The variables were put in the model's order, which errors without labels must follow."
        )
    turned = tuple(
        mode for mode in range(n_modes) if mode in (data if data.labels[mode] else fitted)._reversed
    )
    return replace(found, labels=tuple(labels), _reversed=turned)


def _predict(
    outputs: Outputs,
    found: mltorch.Prediction,
    data: Table,
    names: list[str] | None,
    stated: Stated,
) -> None:
    values, sd = (each.reshape(len(each), -1) for each in (found.y, found.sd))
    names = names or numbered("y", values.shape[1])
    columns = [*names, *(f"{name} sd" for name in names), "leverage", "p_value"]
    table = torch.column_stack((values, sd, found.leverage, found.p_value))
    outputs.table("predictions", data, 0, columns, table)
    summary, lines = stated.described(data)
    summary |= {
        "samples": data.labels[0],
        "responses": names,
        "predictions": values,
        "sd": sd,
        "p_value": found.p_value,
    }
    outputs.finish(data, summary, lines | _outside(found.p_value), _listed(data, names, values))


def _project(
    outputs: Outputs,
    found: mltorch.Projection,
    data: Table,
    drawn: mltorch.Projection,
    shown: Shown,
    stated: Stated,
) -> None:
    """`drawn` is the projection of the samples that are `shown`."""
    errors = shown.errors
    names, sd = (
        numbered("C", found.scores.shape[1]),
        found.covariance.diagonal(dim1=1, dim2=2).sqrt(),
    )
    columns = [*names, *(f"{name} sd" for name in names), "chi2", "dof"]
    outputs.table(
        "scores", data, 0, columns, torch.column_stack((found.scores, sd, found.chi2, found.dof))
    )
    outputs.plot("scores", partial(plot.scores, drawn, labels=shown.data))
    outputs.plot(
        "residuals",
        partial(
            plot.residuals, drawn, shown.X, noise=errors, limits=shown.limits, labels=shown.data
        ),
    )
    summary, lines = stated.described(data)
    lines |= {"chi2": chi2_text(found.chi2.sum()), "dof": str(int(found.dof.sum()))}
    if errors is not None and stated.limits is None and name_of(stated.loss) == "gaussian":
        lines |= _outside(upper_tail(found.chi2, found.dof))
    summary |= {"samples": data.labels[0], "chi2": found.chi2.sum(), "dof": found.dof.sum()}
    if drawn is found:  # those of streamed data are too many for anything but their table
        entries, told = weights.add_weights(outputs, found, shown)
        summary, lines = summary | {"scores": found.scores, "sd": sd} | entries, lines | told
    outputs.finish(data, summary, lines, _listed(data, names, found.scores))


def _outside(p_values: torch.Tensor) -> dict[str, str]:
    return {"outside": f"{int((p_values < 0.01).sum())} samples do not fit the model, at p < 0.01"}


def _listed(data: Table, columns: list[str], values: Any, most: int = 20) -> str:
    names = (data.labels[0] or numbered("", min(most, len(values))))[:most]
    width = max(map(len, names))
    lines = [" " * width + "".join(f" {name:>12}" for name in columns)]
    lines += [
        f"{name:{width}}" + "".join(f" {each:12.6g}" for each in row)
        for name, row in zip(names, values[:most].tolist(), strict=True)
    ]
    return "\n".join(
        lines + [f"and {len(values) - most} more; --out gives them all"] * (len(values) > most)
    )
