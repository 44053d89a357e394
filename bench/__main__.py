"""``python -m bench [name ...]`` measures the targets. Run it on an otherwise idle machine."""

import argparse
import platform
import sys
from importlib import import_module

import torch

from bench.against import compare
from bench.measure import compile_kernels
from bench.sections import SECTIONS

NAMES = (
    "measured",
    "speed",
    "kernel",
    "hard",
    "memory",
    "accuracy",
    "multiway",
    "multiway_memory",
    "rivals",
    "losses",
    "miles",
    "scatter",
    "correlated",
    "estimated",
    "batch",
    "gradients",
    "published",
    "calibration",
    "large",
    "calls",
    "startup",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"{', '.join(NAMES)}; with --against: {', '.join(SECTIONS)}")
    add("--against", metavar="COMMIT", help="compare with this commit, and not with the peers")
    add("--quick", action="store_true", help="one round, for measured and --against")
    add("--seeds", type=int, default=1, metavar="N", help="fit the measured data with N seeds")
    add("--n-starts", type=int, metavar="N", help="for measured and --against; else the default")
    given = parser.parse_intermixed_args()
    known = SECTIONS if given.against else NAMES
    if unknown := set(given.names) - set(known):
        parser.error(f"No benchmark {unknown.pop()!r}. Choose from {', '.join(known)}.")
    if given.seeds < 1:
        parser.error("--seeds is the number of seeds, so it must be at least 1.")
    names, seeds = given.names or known, list(range(given.seeds))
    starts = {} if given.n_starts is None else {"n_starts": given.n_starts}

    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    if given.against:
        sys.exit(0 if compare(given.against, names, given.quick, seeds, starts) else 1)
    compile_kernels()
    for name in names:
        module = import_module(f"bench.{name}")
        print(f"\n== {name}: {module.__doc__}", flush=True)
        if name == "measured":
            module.main(seeds, 1 if given.quick else 3, **starts)
        else:
            module.main()


if __name__ == "__main__":
    main()
