"""What a command prints, and the files that it leaves."""

from __future__ import annotations

import argparse
import io
import json
import math
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from typing import Any

import numpy as np
from torch import Tensor

from mltorch._io.output import as_csv, check_folder
from mltorch._io.saved import as_bytes
from mltorch._io.table import Table
from mltorch._utils.atomic import write_files
from mltorch._utils.warnings import warn
from mltorch.noise._unknown import SdTerms

MODEL = "model.safetensors"
ESTIMATED = "estimated_sd.csv", "estimated_sd.npy"


class Outputs:
    """`patterns` match every file that the command may write. Nothing is written until `finish`."""

    def __init__(self, arguments: argparse.Namespace, *patterns: str) -> None:
        self._arguments, self._folder, self._patterns = (
            arguments,
            arguments.out,
            ("summary.json", *patterns),
        )
        self._makers: dict[str, Callable[[], str | bytes]] = {}
        if self._folder is not None:
            check_folder(self._folder, self._earlier(), arguments.force)

    def _earlier(self) -> list[str]:
        names = (
            sorted(each.name for each in self._folder.iterdir()) if self._folder.is_dir() else []
        )
        return [name for name in names if any(fnmatch(name, each) for each in self._patterns)]

    def table(
        self, name: str, data: Table, mode: int, columns: Sequence[str], values: Tensor
    ) -> None:
        """With a row for each entry of one mode of the data."""
        corner = data.names[mode] or ("sample" if not mode else "variable")
        self.rows(
            name,
            corner,
            data.labels[mode] or [str(k + 1) for k in range(len(values))],
            columns,
            values,
        )

    def rows(
        self, name: str, corner: str, labels: Sequence[str], columns: Sequence[str], values: Tensor
    ) -> None:
        self._makers[f"{name}.csv"] = lambda: as_csv(
            corner, labels, columns, values.reshape(len(values), -1).cpu().numpy()
        )

    def estimated(self, data: Table, terms: list[Tensor], sd: Callable[[], Any]) -> dict[str, Any]:
        """Write an estimated sd so that ``--sd`` reads it. Returns its part of the summary."""
        found = SdTerms(*terms)
        summary: dict[str, Any] = {"estimated_errors": found.kind}
        if found.kind == "signal":
            constant = (found.rows * found.columns).item()
            summary |= {"constant": constant, "proportional": found.proportion.item()}
        is_small = found.kind in ("columns", "rows") and not found.stated.numel()
        if self._arguments.memory_limit is not None and not is_small:
            if self._folder is not None:
                warn(
                    "The estimated sd is as large as the data, so --memory-limit keeps it out of a "
                    f"file of its own. It is mltorch.load({str(self._folder / MODEL)!r}).sd."
                )
            return summary

        def contents() -> str | bytes:
            values = sd().cpu().numpy()
            values = values.reshape((1,) * (data.values.ndim - values.ndim) + values.shape)
            if values.ndim > 2:
                np.save(file := io.BytesIO(), np.flip(values, data._reversed))
                return file.getvalue()
            rows, columns = (
                ["sd"] if size == 1 else labels or numbered("", size)
                for size, labels in zip(values.shape, data.labels, strict=True)
            )
            return as_csv(data.names[0] or "sample", rows, columns, values)

        self._makers[ESTIMATED[data.values.ndim > 2]] = contents
        return summary

    def plot(self, name: str, draw: Callable[..., Any], title: str = "") -> None:
        def image() -> bytes:
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            figure, file = Figure(figsize=(7, 5), dpi=120), io.BytesIO()
            figure.set_layout_engine("tight", pad=0.4)  # one pass; "constrained" makes two
            canvas = FigureCanvasAgg(figure)
            draw(ax=figure.add_subplot())
            if title:
                figure.suptitle(title, parse_math=False)
            # `savefig` would draw it all twice.
            canvas.print_png(file, pil_kwargs={"compress_level": 3})
            return file.getvalue()

        if self._arguments.plots:
            self._makers[f"{name}.png"] = image

    def model(
        self, model: Any, data: Table, references: Table | None = None, **context: Any
    ) -> None:
        labels = {"X": data._axes()} | ({"y": references._axes()} if references else {})
        model = model._with_labels(labels)
        self._makers[MODEL] = lambda: as_bytes(model, context)

    def finish(
        self, data: Table, summary: dict[str, Any], lines: dict[str, Any], closing: str = ""
    ) -> None:
        """`summary` is for programs and `lines` for people. Both begin with what was read."""
        described = data._lines()
        read = {
            "shape": list(data.values.shape),
            "missing": int(described["missing"]),
            "labelled": [each is not None for each in data.labels],
        }
        as_json = json.dumps(_plain(read | summary), indent=2)
        report = [f"{name:10} {value}" for name, value in (described | lines).items()]
        print(
            as_json if self._arguments.json else "\n".join([*report, closing]).rstrip(), flush=True
        )
        if self._folder is None:
            return
        files = {name: make() for name, make in self._makers.items()} | {
            "summary.json": as_json + "\n"
        }
        earlier = self._earlier()  # the fit may have taken long, so look again
        check_folder(self._folder, earlier, self._arguments.force)
        write_files(self._folder, files)
        for name in set(earlier) - set(files):
            (self._folder / name).unlink()
        if not self._arguments.json:
            print(f"wrote      {', '.join(files)} in {self._folder}")


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those are null."""
    value = value.tolist() if isinstance(value, Tensor) else value
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{k + 1}" for k in range(count)]


def chi2_text(chi2: Tensor) -> str:
    return f"{float(chi2):.2f}" if 100 <= chi2 < 1e12 else f"{float(chi2):.6g}"


def estimated_text(summary: dict[str, Any]) -> str:
    if "constant" in summary:
        return "estimated: constant {constant:.4g}, proportional {proportional:.4g}".format(
            **summary
        )
    return f"estimated by {summary['estimated_errors'].replace('both', 'rows and columns')}"
