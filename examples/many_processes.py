"""``torchrun --nproc-per-node=2 many_processes.py X.npy sd.npy RANK``"""

import os
import sys

import numpy as np
import torch
import torch.distributed as dist

import mltorch

device = "cpu"
if torch.cuda.is_available():
    device = "cuda"
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if device == "cuda" else "gloo")
number, size = dist.get_rank(), dist.get_world_size()
X, sd = (np.array_split(np.load(path, mmap_mode="r"), size)[number] for path in sys.argv[1:3])
fit = mltorch.mlpca(
    X,
    int(sys.argv[3]),
    sd=sd,
    group=dist.group.WORLD,
    device=device,
    memory_limit="2GB",
    checkpoint="checkpoint.safetensors",
)
mltorch.save(fit, f"fit_{number}.safetensors")  # the loadings, and this process's scores
dist.destroy_process_group()
