"""The ``mltorch`` command. Each subcommand is a module, imported only once it is chosen."""

from __future__ import annotations

import gc
import io
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module

from mltorch._cli.arguments import parser


def script() -> int:
    """`main`, in a process of its own.

    What is imported lives to the end, and searching it for garbage, above all at exit, takes longer
    than most fits.
    """

    def resume() -> None:
        gc.freeze()
        gc.enable()

    gc.disable()
    try:
        return main(after_import=resume)
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None, after_import: Callable[[], None] = lambda: None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        try:
            command = import_module(f"mltorch._cli.{arguments.module}")
            after_import()
            command.run(arguments)
        except OSError as error:
            _tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        except (ValueError, RuntimeError) as error:
            _tell("error", error)
        except MemoryError:
            _tell("error", "There is not enough memory. Use .npy files and --memory-limit.")
        except KeyboardInterrupt:
            return 130
        else:
            return 0
    return 1


def _in_flags(message: str) -> str:
    message = message.replace('losses.Poisson(link="log")', "--link log")
    message = message.replace("losses.Poisson(read_sd=...)", "--read-sd")
    message = message.replace('constraints="nonnegative"', "--constraint nonnegative")
    message = re.sub(r'\bmethod="(chi2|cv)"', r"--method \1", message)
    return re.sub(r'\bmemory_limit\b(="2GB")?', "--memory-limit", message).replace(
        "with device=", "with --device"
    )


def _tell(kind: str, message: object) -> None:
    print(f"mltorch: {kind}: {_in_flags(' '.join(str(message).splitlines()))}", file=sys.stderr)
