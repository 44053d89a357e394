"""``mltorch rank``."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import torch

import mltorch
from mltorch import plot
from mltorch._cli.fit import by_mode, search_settings
from mltorch._cli.inputs import naming_cells, on_device, read_data, read_errors
from mltorch._cli.likelihood import read_likelihood, warn_if_unscaled
from mltorch._cli.outputs import Outputs
from mltorch._inference.rank import NoTest, RankSelection, cross_validated
from mltorch._io.table import Table
from mltorch._utils.warnings import holding_warnings, warn


def run(arguments: argparse.Namespace) -> None:
    outputs, data = Outputs(arguments, "ranks.csv", "ranks.png"), read_data(arguments)
    X, (model, own) = on_device(arguments, data), _model(arguments, data)
    stated = read_likelihood(arguments, data)
    with naming_cells(data):
        settings = {"noise": read_errors(arguments, data, X), **own, **search_settings(arguments)}
        warn_if_unscaled(stated, settings["noise"])
        found, method = _selected(arguments, X, model, settings | stated.settings())
    columns = {name: getattr(found, name) for name in ("chi2", "dof", "p_value", "rmsecv")}
    columns |= {"objective": found.objective} if stated.settings() else {}
    present = {name: each.double() for name, each in columns.items() if each is not None}
    labels = list(map(str, found.ranks))
    outputs.rows("ranks", "rank", labels, list(present), torch.stack(list(present.values()), 1))
    outputs.plot("ranks", partial(plot.ranks, found))
    summary, lines = stated.described(data)
    summary |= {
        "model": model,
        "method": "chi2" if found.rmsecv is None else "cv",
        **{name: getattr(found, name) for name in ("rank", "minimum", "elbow", "ranks")},
        **columns,
        "converged": all(fit.converged for fit in found.fits.values()),
    }
    outputs.finish(data, summary, lines | {"model": model, "method": method}, repr(found))


def _model(arguments: argparse.Namespace, data: Table) -> tuple[str, dict[str, Any]]:
    """Its name, and the arguments that are its own."""
    n_modes = data.values.ndim
    model = arguments.model or ("mlpca" if n_modes == 2 else "parafac")
    if (n_modes == 2) == (model == "parafac"):
        raise ValueError(
            f"{data.path} has shape {data.values.shape}. A matrix takes --model mlpca or mcr, and "
            "more ways take parafac."
        )
    if model != "mlpca":
        if arguments.offset:
            raise ValueError(f"--offset goes only with mlpca, and the model is {model}. Drop it.")
        return model, {"constraints": by_mode(arguments.constraint, n_modes)}
    if arguments.constraint:
        raise ValueError("mlpca takes no --constraint. Add --model mcr.")
    return model, {"offset": arguments.offset}


def _selected(
    arguments: argparse.Namespace, X: torch.Tensor, model: Any, settings: dict[str, Any]
) -> tuple[RankSelection, str]:
    """With the method, and why it was taken."""
    ranks, errors = range(1, arguments.max_rank + 1), settings["noise"]
    select = partial(mltorch.select_rank, X, ranks, model=model, folds=arguments.folds, **settings)
    if arguments.method == "cv":
        return select(method="cv"), "cross-validation"
    if arguments.method == "chi2" or not (errors is None or errors._is_cellwise):
        if errors is None:
            warn("No errors were given, so the test takes every sd as 1. Use --method cv.")
        return select(), "chi2 test"
    if "loss" in settings or "limits" in settings:
        return select(method="cv"), "cross-validation, as chi2 has no test here"
    if errors is None:
        return select(method="cv"), "cross-validation, as no errors were given"
    try:
        with holding_warnings() as held:
            tested = select()
    except NoTest:
        return select(method="cv"), "cross-validation, as chi2 has no test here"
    for message, category in held[: -1 if tested.rank is None else None]:  # the last is answered
        warn(message, category)
    if tested.rank is not None:
        return tested, "chi2 test"
    choice = cross_validated(X, tested.ranks, model, arguments.folds, settings)
    found = RankSelection(fits=tested.fits, **choice._asdict())
    return found, "cross-validation, as the chi2 test rejects every rank"
