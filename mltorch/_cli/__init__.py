"""The ``mltorch`` command. Each subcommand is a module, imported only once it is chosen."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from mltorch import __version__


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        try:
            import_module(f"mltorch._cli.{arguments.command}").run(arguments)
        except OSError as error:
            _tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        except (ValueError, RuntimeError) as error:
            _tell("error", error)
        except KeyboardInterrupt:
            return 130
        else:
            return 0
    return 1


def _tell(kind: str, message: object) -> None:
    print(f"mltorch: {kind}: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mltorch", description="Fit low-rank models to measurements with known errors."
    )
    parser.add_argument("--version", action="version", version=f"mltorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "info",
        help="say which kernels run here, and why",
        description="Say which kernels run here, and why. Compiles the CPU kernel if need be.",
    )

    fit = commands.add_parser(
        "mlpca",
        help="maximum-likelihood principal component analysis",
        description="Find the low-rank model that minimises the sum of (residual / sd) squared.",
        epilog="example: mltorch mlpca data.csv --sd uncertainty.csv --rank 3 --out results",
        allow_abbrev=False,
    )
    add, switch = fit.add_argument, argparse.BooleanOptionalAction
    add("data", type=Path, help="text table or .npy with samples as rows; blank or NA is missing")
    add("--sd", help="standard deviations: a table like the data, or one number (default: 1)")
    add("--rank", type=int, required=True, help="number of components")
    add("--offset", choices=("columns", "rows", "both"), help="also fit offsets")
    add("--starts", type=int, default=1, help="take the best of this many starts (default: 1)")
    add("--seed", type=int, default=0, help="seed of the random starts (default: 0)")
    add("--max-iter", type=int, default=1000, help="most iterations a start (default: 1000)")
    add("--device", default="auto", help="cpu, cuda, or auto: CUDA for large data (default)")
    add("--header", action=switch, help="whether the first row names the columns")
    add("--labels", action=switch, help="whether the first column names the samples")
    add("--out", type=Path, metavar="DIR", help="write scores, loadings and a summary here")
    add("--force", action="store_true", help="replace results already in DIR")
    add("--json", action="store_true", help="print the summary as JSON")

    add = commands.add_parser(
        "bench",
        help="time the fits on every device and back end present",
        description="Time simulated fits on every device and back end, and check that they agree.",
        allow_abbrev=False,
    ).add_argument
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
    return parser
