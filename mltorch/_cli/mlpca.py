"""``mltorch mlpca``."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

import mltorch
from mltorch._devices import resolve_device
from mltorch._io.output import as_csv, check_folder, write_files
from mltorch._io.table import Table, aligned, read_table
from mltorch._tensors import as_tensor
from mltorch.noise._survey import BadCells

_OUTPUTS = ("scores.csv", "loadings.csv", "row_offset.csv", "column_offset.csv", "summary.json")


def run(arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        check_folder(arguments.out, _OUTPUTS, arguments.force)
    data = read_table(arguments.data, arguments.header, arguments.labels)
    device = resolve_device(arguments.device, data.values.size)
    try:
        fit = mltorch.mlpca(
            as_tensor(data.values, "X").to(device),
            arguments.rank,
            sd=_read_sd(arguments, data),
            offset=arguments.offset,
            n_starts=arguments.starts,
            seed=arguments.seed,
            max_iter=arguments.max_iter,
        )
    except BadCells as error:
        raise ValueError(error.message.format(position=data.name_cell(*error.position))) from None
    summary = {
        "shape": list(data.values.shape),
        "missing": int(np.isnan(data.values).sum()),
        "rank": arguments.rank,
        "offset": arguments.offset,
        "chi2": float(fit.chi2),
        "dof": fit.dof,
        "p_value": float(fit.p_value),
        "converged": fit.converged,
        "n_iter": fit.n_iter,
        "singular_values": fit.singular_values.tolist(),
        "kernels": fit._kernels,
        "device": str(device),
    }
    as_json = json.dumps(summary, indent=2)
    print(as_json if arguments.json else _report(summary, data))
    if arguments.out is not None:
        files = {**_tables(fit, data), "summary.json": as_json + "\n"}
        write_files(arguments.out, files)
        for stale in set(_OUTPUTS) - set(files):
            (arguments.out / stale).unlink(missing_ok=True)
        if not arguments.json:
            print(f"wrote      {', '.join(files)} in {arguments.out}")


def _read_sd(arguments: argparse.Namespace, data: Table) -> Any:
    if arguments.sd is None:
        return None
    try:
        return float(arguments.sd)
    except ValueError:
        pass
    return aligned(read_table(Path(arguments.sd), arguments.header, arguments.labels, data), data)


def _report(summary: dict[str, Any], data: Table) -> str:
    (m, n), chi2 = summary["shape"], summary["chi2"]

    def span(labels: list[str] | None) -> str:
        return f"{labels[0]!r} to {labels[-1]!r}" if labels else "unlabelled"

    offset = f", offset: {summary['offset']}" if summary["offset"] else ""
    lines = {
        "samples": f"{m}, {span(data.row_labels)}",
        "variables": f"{n}, {span(data.column_labels)}",
        "missing": summary["missing"],
        "rank": f"{summary['rank']}{offset}",
        "chi2": f"{chi2:.2f}" if 100 <= chi2 < 1e12 else f"{chi2:.6g}",
        "dof": summary["dof"],
        "p-value": f"{summary['p_value']:.3g}",
        "converged": f"{'yes' if summary['converged'] else 'NO'}, {summary['n_iter']} iterations",
        "kernels": summary["kernels"],
    }
    return "\n".join(f"{name:10} {value}" for name, value in lines.items())


def _tables(fit: mltorch.MLPCAFit, data: Table) -> dict[str, str]:
    m, n = data.values.shape
    samples = data.corner or "sample", data.row_labels or [str(i + 1) for i in range(m)]
    variables = "variable", data.column_labels or [str(j + 1) for j in range(n)]
    components = [f"PC{k + 1}" for k in range(fit.scores.shape[1])]
    return {
        f"{name}.csv": as_csv(*labels, columns, values.reshape(len(values), -1).cpu().numpy())
        for name, labels, columns, values in (
            ("scores", samples, components, fit.scores),
            ("loadings", variables, components, fit.loadings),
            ("row_offset", samples, ["offset"], fit.row_offset),
            ("column_offset", variables, ["offset"], fit.column_offset),
        )
        if values is not None
    }
