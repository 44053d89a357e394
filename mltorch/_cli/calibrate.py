"""``mltorch calibrate``."""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

import mltorch
from mltorch import plot
from mltorch._cli.inputs import (
    naming_cells,
    number_or_table,
    on_device,
    read_data,
    read_errors,
    read_groups,
    side_options,
)
from mltorch._cli.likelihood import Stated, read_likelihood, warn_if_unscaled
from mltorch._cli.outputs import ESTIMATED, MODEL, Outputs, estimated_text, numbered
from mltorch._io.options import Options
from mltorch._io.read import read_table
from mltorch._io.table import Table, aligned
from mltorch.noise._unknown import SdTerms

_FILES = (
    "fitted.csv",
    "coefficients.csv",
    "ranks.csv",
    "ranks.png",
    "loadings.png",
    "predicted_[0-9]*.png",
    "leverage_[0-9]*.png",
)
_MOST_PLOTTED = 12  # responses


def run(arguments: argparse.Namespace) -> None:
    outputs, method, data = (
        Outputs(arguments, MODEL, *ESTIMATED, *_FILES),
        arguments.method,
        read_data(arguments),
    )
    X, references = on_device(arguments, data), _references(arguments, data)
    y, names = references.values, references.labels[1] or numbered("y", references.values.shape[1])
    stated = _likelihood(arguments, data)
    settings, validation = _settings(arguments, references) | stated.settings(), None
    with naming_cells(data):
        settings["noise"] = read_errors(arguments, data, X)
        warn_if_unscaled(stated, settings["noise"])
        if arguments.max_rank is None:
            model = getattr(mltorch, method)(
                X, y, *[arguments.rank] * (method != "cls"), **settings
            )
        else:
            ranks, groups = range(1, arguments.max_rank + 1), read_groups(arguments, data)
            validation = mltorch.cross_validate(
                X, y, ranks, method, folds=arguments.folds, groups=groups, **settings
            )
            model = validation.models[validation.rank]
    summary, lines = stated.described(data)
    summary |= {
        "model": method,
        "responses": names,
        "rank": model.rank,
        "rmsec": model.rmsec,
        "intercept": model.intercept,
        "converged": model.converged,
    }
    lines |= {
        "responses": ", ".join(names),
        "method": f"{method}, rank {model.rank}",
        "rmsec": ", ".join(f"{each:.4g}" for each in model.rmsec.tolist()),
    }
    if arguments.estimate_errors:
        terms = model._scoring.span.sd_terms
        summary |= outputs.estimated(
            data, terms, partial(_estimated_sd, model, X, settings["noise"])
        )
        lines["errors"] = estimated_text(summary)
    lines["converged"] = "yes" if model.converged else "NO"
    columns = [*names, *(f"{name} studentised residual" for name in names), "leverage"]
    outputs.table(
        "fitted",
        data,
        0,
        columns,
        torch.column_stack((model.fitted, model.studentised_residuals, model.leverage)),
    )
    outputs.table("coefficients", data, 1, names, model.coefficients)
    outputs.plot("loadings", partial(plot.loadings, model, labels=data))
    for number, name in enumerate(names[:_MOST_PLOTTED]):
        outputs.plot(
            f"predicted_{number + 1}",
            partial(plot.predicted, validation or model, y, number, labels=data),
            name,
        )
        outputs.plot(
            f"leverage_{number + 1}", partial(plot.leverage, model, number, labels=data), name
        )
    if validation is not None:
        summary |= {"ranks": validation.ranks, "rmsecv": validation.rmsecv}
        outputs.rows("ranks", "rank", list(map(str, validation.ranks)), names, validation.rmsecv)
        outputs.plot("ranks", partial(plot.ranks, validation, names=names))
    outputs.model(model, data, references, responses=names)
    outputs.finish(data, summary, lines, "" if validation is None else repr(validation))


def _estimated_sd(model: Any, X: torch.Tensor, noise: Any) -> torch.Tensor:
    terms = SdTerms(*model._scoring.span.sd_terms)
    sd: torch.Tensor = (
        model._with_errors(X, None, noise)[1].sd if terms.kind == "signal" else terms.sd(None)
    )
    return sd


def _likelihood(arguments: argparse.Namespace, data: Table) -> Stated:
    stated, method = read_likelihood(arguments, data), arguments.method
    if method in ("mlpcr", "mllrr") or not stated.settings():
        return stated
    if censored := data._censored():
        raise ValueError(f"{censored}, which {method} cannot use. Give --method mlpcr or mllrr.")
    raise ValueError("--loss, --below and --above go only with --method mlpcr or mllrr.")


def _settings(arguments: argparse.Namespace, references: Table) -> dict[str, Any]:
    method, has_rank = (
        arguments.method,
        arguments.rank is not None or arguments.max_rank is not None,
    )
    if has_rank == (method == "cls"):
        raise ValueError(
            "cls takes no rank: it has a component for each response."
            if has_rank
            else f"{method} needs --rank or --max-rank."
        )
    for flag, is_given, applies, use in (
        ("--scale", arguments.scale, method in ("pls", "pcr"), "pls and pcr"),
        ("--reference-sd", arguments.reference_sd, method == "mllrr", "mllrr"),
        (
            "--estimate-errors",
            arguments.estimate_errors,
            method in ("mlpcr", "mllrr"),
            "mlpcr and mllrr",
        ),
        ("--folds", arguments.folds, arguments.max_rank, "--max-rank"),
    ):
        if is_given is not None and not applies:
            raise ValueError(f"{flag} goes only with {use}. Drop it.")
    settings: dict[str, Any] = {"fit_intercept": arguments.intercept}
    if arguments.scale:
        settings["scale"] = arguments.scale == "std" or "pooled"
    if arguments.reference_sd:
        options = side_options(arguments, "reference", Options())
        settings["y_sd"] = number_or_table(arguments.reference_sd, references, options)
    return settings


def _references(arguments: argparse.Namespace, data: Table) -> Table:
    """In the data's order of samples."""
    samples = Table(data.path, np.empty((len(data.values), 0)), (data.labels[0], None), ("", ""))
    options = side_options(arguments, "reference", Options())
    table = read_table(arguments.references, options, samples)
    if table.values.shape == (1, len(data.values)):  # a vector
        table = Table(table.path, table.values.T, table.labels[::-1], ("", ""))
    if table.values.ndim != 2:
        raise ValueError(
            f"{table.path} has shape {table.values.shape}, but needs a row for each sample."
        )
    values, names = aligned(table, data, {0: 0}, spreads=False), table.labels[1]
    if arguments.response:
        if absent := [each for each in arguments.response if each not in (names or ())]:
            raise ValueError(
                f"{table.path} has no column {absent[0]!r}. Its columns are {names or 'unnamed'}."
            )
        values, names = (
            values[:, [(names or []).index(each) for each in arguments.response]],
            arguments.response,
        )
    table = replace(table, values=values, labels=(data.labels[0], names), _reversed=())
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"{table.path} has no value for {table._name_cell(*bad[0])}. Leave that sample out, or "
            "pick columns with --response."
        )
    return table
