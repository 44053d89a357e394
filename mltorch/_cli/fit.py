"""``mltorch mlpca``, ``parafac``, ``tucker`` and ``mcr``."""

from __future__ import annotations

import argparse
from functools import cache, partial
from itertools import product
from typing import Any

import mltorch
from mltorch import plot
from mltorch._cli import weights
from mltorch._cli.given import Shown, read_given
from mltorch._cli.inputs import naming_cells, read_data
from mltorch._cli.likelihood import read_likelihood, warn_if_unscaled
from mltorch._cli.outputs import ESTIMATED, MODEL, Outputs, chi2_text, estimated_text, numbered
from mltorch._io.table import Table
from mltorch._utils.warnings import holding_warnings
from mltorch.noise import Independent
from mltorch.noise._usual import usual_errors

_TABLES = (
    "scores.csv",
    "loadings.csv",
    "loadings_[0-9].csv",
    "core.csv",
    "row_offset.csv",
    "column_offset.csv",
)
_MINIMA_SHOWN = 5
_PLOTS = ("scores.png", "loadings.png", "loadings_[0-9].png", "residuals.png", "convergence.png")


def search_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"n_starts": arguments.starts, "seed": arguments.seed, "max_iter": arguments.max_iter}


def run(arguments: argparse.Namespace) -> None:
    outputs = Outputs(arguments, MODEL, *ESTIMATED, *_TABLES, *weights.FILES, *_PLOTS)
    name = arguments.command
    data, rank = read_data(arguments), arguments.rank
    n_modes = data.values.ndim
    if (n_modes == 2) != (name in ("mlpca", "mcr")):
        raise ValueError(
            f"{data.path} has shape {data.values.shape}. A matrix takes mlpca or mcr, and more "
            "ways take parafac or tucker."
        )
    own = (
        {"offset": arguments.offset}
        if name == "mlpca"
        else {"constraints": by_mode(arguments.constraint, n_modes)}
    )
    with naming_cells(data):
        stated = read_likelihood(arguments, data)
        given = read_given(arguments, data, stated.limits)
        warn_if_unscaled(stated, given.shown.errors)
        settings = given.settings | stated.settings() | own | search_settings(arguments)
        if arguments.checkpoint is not None:
            settings["checkpoint"] = arguments.checkpoint
        rank = rank[0] if isinstance(rank, list) and len(rank) == 1 else rank
        fit = getattr(mltorch, name)(given.X, rank, **settings)
    summary, lines = stated.described(data)
    summary |= {"model": name, "rank": rank, **own}
    summary |= {
        key: getattr(fit, key)
        for key in ("objective", "chi2", "dof", "p_value", "converged", "n_iter", "n_agreed")
    }
    lines |= {
        "rank": f"{rank}" + "".join(f", {key}: {value}" for key, value in own.items() if value),
        "chi2": chi2_text(fit.chi2),
    }
    if stated.settings():
        lines["objective"] = chi2_text(fit.objective)
    shown, usual = given.shown, given.shown.errors
    if fit._sd_terms:
        summary |= outputs.estimated(data, fit._sd_terms, lambda: fit.sd)
        lines["errors"], usual = estimated_text(summary), None  # the model has them
        is_whole = arguments.memory_limit is None
        shown = shown._replace(errors=Independent(fit.sd)) if is_whole else shown.under(fit)
    if fit.p_value is not None:
        lines |= {"dof": fit.dof, "p-value": f"{float(fit.p_value):.3g}"}
    lines["converged"] = f"{'yes' if fit.converged else 'NO'}, {fit.n_iter} iterations"
    summary |= {"n_starts": len(fit.start_chi2), "other_minima": fit.other_minima}
    if len(fit.start_chi2) > 1:
        what = "objective" if stated.settings() else "chi2"
        lines["starts"] = f"{fit.n_agreed} of {len(fit.start_chi2)} reached this {what}"
    if len(fit.other_minima):
        lines["other minima"] = ", ".join(map(chi2_text, fit.other_minima[:_MINIMA_SHOWN]))
    if name == "mlpca":
        summary |= {"singular_values": fit.singular_values, "kernels": fit._kernels}
        lines["kernels"] = fit._kernels
    if arguments.memory_limit is None:
        entries, told = weights.add_weights(outputs, fit, shown)
        summary, lines = summary | entries, lines | told
    _add_tables(outputs, fit, data)
    _add_plots(outputs, fit, shown, is_whole=arguments.memory_limit is None)
    if arguments.out is not None:
        outputs.model(fit, data, usual=None if usual is None else usual_errors(usual, shown.X))
    outputs.finish(data, summary | {"device": str(given.device)}, lines)


def _add_plots(outputs: Outputs, fit: Any, shown: Shown, is_whole: bool) -> None:
    data, X, errors, limits = shown

    @cache
    def projected() -> mltorch.Projection:
        with holding_warnings():  # the fit has given them
            return fit.project(X, noise=errors, limits=limits)

    def residuals(ax: Any) -> None:
        drawn = fit if is_whole else projected()
        plot.residuals(drawn, X, noise=errors, limits=limits, labels=data, ax=ax)

    outputs.plot("scores", lambda ax: plot.scores(projected(), labels=data, ax=ax))
    for mode in range(1, X.ndim):
        outputs.plot(_loadings_name(mode, X.ndim), partial(plot.loadings, fit, mode, labels=data))
    outputs.plot("residuals", residuals)
    outputs.plot("convergence", partial(plot.convergence, fit))


def by_mode(given: list[str], n_modes: int) -> dict[int, list[str]] | None:
    names: dict[int, list[str]] = {}
    for mode, _, name in (each.rpartition(":") for each in given):
        if mode and not mode.isdecimal():
            raise ValueError(
                f"--constraint {mode}:{name} must start with the number of a mode, as in 1:{name}."
            )
        for each in [int(mode)] if mode else range(n_modes):
            names.setdefault(each, []).append(name)
    return names or None


def _loadings_name(mode: int, n_modes: int) -> str:
    return "loadings" if n_modes == 2 else f"loadings_{mode}"


def _add_tables(outputs: Outputs, fit: Any, data: Table) -> None:
    is_mlpca = isinstance(fit, mltorch.MLPCAFit)
    factors, core = ([fit.scores, fit.loadings], None) if is_mlpca else fit._model()
    for mode, factor in enumerate(factors):
        name = _loadings_name(mode, len(factors)) if mode else "scores"
        outputs.table(
            name, data, mode, numbered("PC" if is_mlpca else "C", factor.shape[1]), factor
        )
    if core is not None:
        places = [" ".join(each) for each in product(*(numbered("C", size) for size in core.shape))]
        outputs.rows("core", "components", places, ["value"], core.flatten())
    for mode, name in enumerate(("row_offset", "column_offset")):
        if (offset := getattr(fit, name, None)) is not None:
            outputs.table(name, data, mode, ["offset"], offset)
