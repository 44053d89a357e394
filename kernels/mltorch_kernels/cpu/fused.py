"""`gram_matvec` in one pass over the matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mltorch_kernels.cpu import compiled, threads
from mltorch_kernels.cpu.signatures import f1, f2, real

Array = np.ndarray[Any, Any]


def gram_rows(X: Array, vector: Array, level: float, scores: Array, product: Array) -> None:
    for i in range(X.shape[0]):
        score = 0.0
        for j in range(X.shape[1]):
            score += X[i, j] * vector[j]
        scores[i] = score = score - level
        for j in range(X.shape[1]):
            product[j] += score * X[i, j]


SIGNATURES = {gram_rows: (f2, f1, real, f1, f1)}
OPTIONS = {"fastmath": {"reassoc", "contract"}}


def gram_matvec(X: Tensor, vector: Tensor, level: float) -> tuple[Tensor, Tensor]:
    matrix, values, n_parts = X.numpy(), vector.contiguous().numpy(), torch.get_num_threads()
    scores, products = np.empty(len(X)), np.zeros((n_parts, len(values)))

    def run(part: int) -> None:
        rows = slice(len(matrix) * part // n_parts, len(matrix) * (part + 1) // n_parts)
        compiled.load().gram_rows(matrix[rows], values, level, scores[rows], products[part])

    threads.run_parts(run, n_parts)
    return torch.from_numpy(scores), torch.from_numpy(products.sum(0))
