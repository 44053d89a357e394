"""The cells and samples that a robust loss has taken for outliers."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import torch

from mltorch import losses
from mltorch._cli.given import Shown
from mltorch._cli.outputs import Outputs, numbered
from mltorch._models.robust import weights_of

FILES = "cell_weights.csv", "sample_weights.csv"
_MOST_IN_JSON = 100_000  # cells
_MOST_NAMED = 3


def add_weights(
    outputs: Outputs, result: Any, shown: Shown
) -> tuple[dict[str, Any], dict[str, str]]:
    """Those of a fit or projection of `shown`. Gives entries for the summary and its lines."""
    if not isinstance(result._loss, losses.Huber | losses.StudentT):
        return {}, {}
    data, X, errors, limits = shown
    sd = None if errors is None else errors._sd(X.shape)
    weights = weights_of(result._loss, result.reconstruct(), X, sd, limits).cpu()
    rows = weights.flatten(1)
    sums, counts = rows.nansum(1), (~rows.isnan()).sum(1)
    names = [own or numbered("", size) for own, size in zip(data.labels, X.shape, strict=True)]
    outputs.table("cell_weights", data, 0, list(map(" ".join, product(*names[1:]))), rows)
    by_sample = torch.column_stack((sums, counts, sums / counts))
    outputs.table("sample_weights", data, 0, ["sum", "cells", "mean"], by_sample)

    least = rows.flatten().nan_to_num(math.inf).min(0)
    place = map(int, torch.unravel_index(least.indices, weights.shape))
    means = by_sample[:, 2]
    lowest = means.nan_to_num(math.inf).argsort(stable=True)[:_MOST_NAMED].tolist()
    lines = {
        "weights": f"{int((rows < 0.5).sum())} of {int(counts.sum())} cells under 0.5; the least "
        f"is {least.values:.2g}, at {data._name_cell(*place)}",
        "by sample": "lowest mean weights: "
        + ", ".join(f"{names[0][k]!r} {means[k]:.2f}" for k in lowest),
    }
    summary = {
        "cell_weights": weights if weights.numel() <= _MOST_IN_JSON else None,
        "sample_weights": {"sum": sums, "cells": counts, "mean": means},
    }
    return summary, lines
