"""The comparison as a table and as a plot."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence

from mltorch._bench.compare import Row

_LINE = "{:10} {:>14} {:7} {:6} {:7} {:>9} {:>9} {:>5} {:>8} {:>9} {:>6}  {}"
_TITLES = "model,shape,dtype,device,kernels,seconds,transfer,iter,peak MB,bandwidth,FLOPs,chi2"
HEADING = _LINE.format(*_TITLES.split(","))


def line(row: Row) -> str:
    notes = " DISAGREES" * (not row.agrees) + " NOT CONVERGED" * (not row.converged)
    return _LINE.format(
        row.model,
        "x".join(map(str, row.shape)),
        row.dtype,
        row.device,
        row.kernels,
        f"{row.seconds:.3g}",
        "-" if row.transfer_seconds is None else f"{row.transfer_seconds:.3g}",
        row.n_iter,
        "-" if row.peak_bytes is None else f"{row.peak_bytes / 1e6:.0f}",
        f"{row.bandwidth_share:.1%}",
        f"{row.flop_share:.1%}",
        f"{row.chi2:.9g}{notes}",
    )


def plot(rows: Sequence[Row]) -> bytes:
    """A PNG of time against size, with a panel for each model."""
    from matplotlib.figure import Figure

    models = list(dict.fromkeys(row.model for row in rows))
    places = list(dict.fromkeys((row.device, row.kernels) for row in rows))
    n_columns = min(3, len(models))
    n_rows = math.ceil(len(models) / n_columns)
    figure = Figure(figsize=(4 * n_columns, 3.2 * n_rows), layout="constrained")
    for number, model in enumerate(models, 1):
        axes = figure.add_subplot(
            n_rows, n_columns, number, title=model, xlabel="cells", ylabel="seconds"
        )
        curves: dict[tuple[str, str, str], list[tuple[int, float]]] = {}
        for row in (row for row in rows if row.model == model):
            point = math.prod(row.shape), row.seconds
            curves.setdefault((row.device, row.kernels, row.dtype), []).append(point)
        for (device, kernels, dtype), points in curves.items():
            style = f"C{places.index((device, kernels)) % 10}o{'-' if dtype == 'float64' else '--'}"
            sizes, times = zip(*sorted(points), strict=True)
            axes.loglog(sizes, times, style, label=f"{device}, {kernels}, {dtype}")
        axes.legend(fontsize="small")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
