"""``mltorch info``."""

from __future__ import annotations

import argparse

import torch

from mltorch import __version__
from mltorch_kernels.choice import choose, compile_now
from mltorch_kernels.cpu import store


def run(arguments: argparse.Namespace) -> None:
    print(f"mltorch {__version__}, torch {torch.__version__}, {torch.get_num_threads()} threads")
    devices = {"CPU": "cpu"}
    if torch.cuda.is_available():
        devices["CUDA, on which mltorch is untested"] = "cuda"
    compile_now()
    for case, device in devices.items():
        choice = choose(0, torch.device(device))
        print(f"{case}: {choice.name} kernels, because {choice.reason}", flush=True)
    if not torch.cuda.is_available():
        print("CUDA: not available")
    print(f"Compiled kernels are kept in {store.folder()}")
