"""The commands and their flags. Nothing here may import torch."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NoReturn

from mltorch import __version__

_SWITCH = argparse.BooleanOptionalAction


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mltorch: error: {message}. See '{self.prog} --help'.\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="mltorch", description="Fit low-rank models to measurements with known errors."
    )
    top.add_argument("--version", action="version", version=f"mltorch {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, module: str, purpose: str, example: str) -> argparse.ArgumentParser:
        description = purpose[0].upper() + purpose[1:] + "."
        made = commands.add_parser(
            name,
            help=purpose,
            description=description,
            epilog=f"example: mltorch {name} {example}",
            allow_abbrev=False,
        )
        made.set_defaults(module=module, memory_limit=None, checkpoint=None, estimate_errors=None)
        return made

    for name, purpose, example in (
        (
            "mlpca",
            "maximum-likelihood principal component analysis",
            "data.csv --sd sd.csv --rank 3",
        ),
        ("parafac", "PARAFAC of three or more ways", "eems/ --rank 3 --constraint nonnegative"),
        ("tucker", "a Tucker3 model", "cube.npy --rank 4 3 3"),
        (
            "mcr",
            "curve resolution, or positive matrix factorisation",
            "data.csv --sd sd.csv --rank 6",
        ),
    ):
        fit = command(name, "fit", purpose, f"{example} --out results")
        add = fit.add_argument
        add(
            "--rank",
            "--ranks",
            type=int,
            nargs="+" if name == "tucker" else None,
            required=True,
            metavar="N",
            help="number of components" + ", for each mode or for all" * (name == "tucker"),
        )
        if name == "mlpca":
            _offset(add)
        else:
            _constraint(add)
        _search(add)
        _files(fit)
        _large(fit, is_fit=True)

    rank = command(
        "rank",
        "rank",
        "choose the rank by the chi2 test or by cross-validation",
        "data.csv --sd sd.csv --max-rank 6",
    )
    _selection(rank.add_argument)
    _search(rank.add_argument)
    _files(rank, may_estimate=False)

    calibrate = command(
        "calibrate",
        "calibrate",
        "calibrate spectra against reference values",
        "spectra.csv --references y.csv --max-rank 6 --out model",
    )
    _calibration(calibrate)
    _files(calibrate)

    apply = command(
        "apply",
        "apply",
        "apply a saved model to new samples",
        "results/model.safetensors new.csv --out scored",
    )
    apply.add_argument("model", type=Path, help="a saved model, or the folder that holds one")
    _files(apply)
    _large(apply, is_fit=False)

    command(
        "info", "info", "say which kernels run here and why, compiling the CPU's if need be", ""
    )
    _bench(
        command(
            "bench",
            "bench",
            "time simulated fits on every device and back end present",
            "--sizes 1e5 1e7",
        ).add_argument
    )
    return top


def _selection(add: Any) -> None:
    add("--max-rank", type=int, required=True, metavar="N", help="try ranks 1 to N")
    add(
        "--model",
        choices=("mlpca", "mcr", "parafac"),
        help="default: mlpca for a matrix, parafac for more ways",
    )
    add(
        "--method",
        choices=("chi2", "cv"),
        help="default: chi2 where errors are given and it accepts a rank, else cv",
    )
    add("--folds", type=int, default=7, metavar="N", help="for cv (default: 7)")
    _offset(add)
    _constraint(add)


def _constraint(add: Any) -> None:
    add(
        "--constraint",
        action="append",
        default=[],
        metavar="[MODE:]NAME",
        help="nonnegative, unimodal, closure or free; samples are mode 0; may be repeated",
    )


def _offset(add: Any) -> None:
    add("--offset", choices=("columns", "rows", "both"), help="also fit offsets")


def _starts(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give auto or a whole number, not {text!r}") from None


def _search(add: Any) -> None:
    add(
        "--starts",
        "--n-starts",
        type=_starts,
        default="auto",
        metavar="N",
        help="take the best of this many starts (default: auto, which searches until enough agree)",
    )
    add("--seed", type=int, default=0, metavar="N", help="seed of the random starts (default: 0)")
    add(
        "--max-iter",
        type=int,
        default=1000,
        metavar="N",
        help="most iterations a start (default: 1000)",
    )


def _large(command: argparse.ArgumentParser, is_fit: bool) -> None:
    add = command.add_argument_group("large data").add_argument
    add("--memory-limit", metavar="SIZE", help="such as 2GB: work through .npy files in parts")
    if is_fit:
        add("--checkpoint", type=Path, metavar="FILE", help="keep progress here, and go on from it")


def _calibration(command: argparse.ArgumentParser) -> None:
    add, ranks = command.add_argument, command.add_mutually_exclusive_group().add_argument
    add(
        "--references",
        required=True,
        metavar="FILE",
        help="a row for each sample, a column for each response",
    )
    add("--response", action="append", metavar="NAME", help="use only this column; may be repeated")
    add(
        "--method",
        choices=("mlpcr", "mllrr", "pls", "pcr", "cls"),
        default="mlpcr",
        help="default: mlpcr",
    )
    ranks("--rank", type=int, metavar="N", help="number of components")
    ranks("--max-rank", type=int, metavar="N", help="choose among ranks 1 to N by cross-validation")
    add(
        "--folds",
        type=int,
        metavar="N",
        help="default: leave out each sample, or each group of --replicates",
    )
    add("--intercept", action=_SWITCH, default=True, help="whether to centre (default: yes)")
    add(
        "--scale",
        choices=("std", "pooled"),
        help="for pls and pcr: autoscale, or divide by the pooled sd",
    )
    add("--reference-sd", metavar="FILE|NUMBER", help="for mllrr (default: error-free)")
    _layout(add, "reference-", "the references")


def _layout(add: Any, prefix: str, files: str) -> None:
    for name in "header", "labels":
        add(f"--{prefix}{name}", action=_SWITCH, help=f"as --{name}, for {files}")
    add(f"--{prefix}missing", action="append", metavar="MARKER", help=f"as --missing, for {files}")


def _files(command: argparse.ArgumentParser, may_estimate: bool = True) -> None:
    command.add_argument(
        "data",
        help="table, .xlsx, .npy, .npz, .mat (FILE:NAME picks a part), or a folder of EEMs",
    )
    errors = command.add_argument_group(
        "errors", "Give one kind. With none, a fit takes all errors as 1."
    )
    one = errors.add_mutually_exclusive_group().add_argument
    one(
        "--sd",
        metavar="FILE|NUMBER",
        help="standard deviations: like the data, one row or column, or a number",
    )
    one(
        "--constant",
        type=float,
        metavar="SD",
        help="sd = sqrt(constant^2 + (proportional * value)^2)",
    )
    errors.add_argument("--proportional", type=float, metavar="FRACTION", help="see --constant")
    one(
        "--replicates",
        metavar="N|names|FILE",
        help="replicates are each N rows in turn, equal sample names, or a file's groups",
    )
    errors.add_argument(
        "--structure",
        choices=("pooled", "cell", "proportional", "covariance"),
        help="what to estimate from them (default: pooled)",
    )
    one("--covariance", metavar="FILE", help="of the variables, or of the last mode")
    errors.add_argument(
        "--ridge",
        type=float,
        metavar="FRACTION",
        help="add so much of the mean variance to its diagonal",
    )
    if may_estimate:
        errors.add_argument(
            "--estimate-errors",
            choices=("columns", "rows", "both", "signal"),
            metavar="KIND",
            help="columns, rows, both or signal: estimate the sd, or rescale one that is given",
        )
    _likelihood(command.add_argument_group("loss and limits").add_argument)
    add = command.add_argument_group("reading").add_argument
    add("--header", action=_SWITCH, help="whether the first row holds names")
    add("--labels", action=_SWITCH, help="whether the first column holds names")
    add("--skip", type=int, default=0, metavar="N", help="ignore the first N lines of the data")
    add("--transpose", action="store_true", help="samples are columns")
    add(
        "--missing",
        action="append",
        metavar="MARKER",
        help="a number or text that marks a missing value, as in --missing=-999; may be repeated",
    )
    add("--keep-order", action="store_true", help="do not reverse an axis of falling numbers")
    _layout(add, "sd-", "a file of errors or limits, if it differs")
    add = command.add_argument_group("running and writing").add_argument
    add("--device", default="auto", help="cpu, cuda, or auto: CUDA for large data (default)")
    add("--out", type=Path, metavar="DIR", help="write tables, plots and a summary here")
    add("--force", action="store_true", help="replace results already in DIR")
    add("--plots", action=_SWITCH, default=True, help="whether to write plots (default: yes)")
    add("--json", action="store_true", help="print the summary as JSON")


def _likelihood(add: Any) -> None:
    add(
        "--loss",
        choices=("gaussian", "huber", "student", "poisson"),
        help="huber and student withstand outliers; poisson is for counts (default: gaussian)",
    )
    add("--threshold", type=float, metavar="SD", help="for huber (default: 4)")
    add("--df", type=float, metavar="N", help="for student: its degrees of freedom (default: 4)")
    add(
        "--link",
        choices=("identity", "log"),
        help="for poisson: identity (default) with a non-negative model, log with any other",
    )
    add("--gain", type=float, metavar="VALUE", help="for poisson: that of one count (default: 1)")
    add("--read-sd", type=float, metavar="SD", help="for poisson: read noise (default: 0)")
    for flag, kind in ("--below", "detection"), ("--above", "saturation"):
        add(
            flag,
            metavar="FILE|NUMBER",
            help=f"{kind} limits, laid out like --sd: a cell at or {flag[2:]} one is censored",
        )


def _bench(add: Any) -> None:
    models, dtypes = (
        ("sweep", "mlpca", "miles", "parafac", "tucker", "correlated"),
        ("float64", "float32"),
    )
    add("--models", nargs="+", choices=models, default=models, help="default: all")
    add(
        "--sizes",
        nargs="+",
        type=float,
        default=(1e4, 1e5, 1e6),
        metavar="CELLS",
        help="default: 1e4 1e5 1e6",
    )
    add("--dtypes", nargs="+", choices=dtypes, default=dtypes, help="of the data (default: both)")
    add("--repeats", type=int, default=3, help="take the median of so many runs (default: 3)")
    add(
        "--out",
        type=Path,
        default=Path("mltorch-bench"),
        metavar="DIR",
        help="default: mltorch-bench",
    )
    add("--force", action="store_true", help="replace results already in DIR")
