"""``python -m bench [name ...]`` measures the targets. Run it on an otherwise idle machine."""

import platform
import sys
from importlib import import_module

import torch

NAMES = (
    "speed",
    "kernel",
    "hard",
    "memory",
    "accuracy",
    "multiway",
    "multiway_memory",
    "miles",
    "scatter",
    "correlated",
    "batch",
    "gradients",
    "published",
    "calibration",
    "large",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"No benchmark {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
for name in sys.argv[1:] or NAMES:
    module = import_module(f"bench.{name}")
    print(f"\n== {name}: {module.__doc__}", flush=True)
    module.main()
