"""The libraries that the multiway fits are compared with. Their inputs are prepared untimed."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyttb
import tensorly as tl
from tensorly import decomposition

from bench.measure import Array


def tensorly(model: str, X: Array, rank: Any, backend: str) -> Callable[[], Any]:
    """With its default settings. It takes gaps as a mask over zeros."""
    seen = ~np.isnan(X)
    with tl.backend_context(backend):
        filled = tl.tensor(np.ascontiguousarray(np.where(seen, X, 0)))
        mask = None if seen.all() else tl.tensor(np.ascontiguousarray(seen, float))

    def call() -> Any:
        with tl.backend_context(backend), warnings.catch_warnings(action="ignore"):
            return getattr(decomposition, model)(filled, rank, mask=mask, random_state=0)

    return call


def fitted(result: Any, backend: str) -> Array:
    if backend == "pyttb":
        return np.asarray(result.full().data)
    with tl.backend_context(backend):
        return np.asarray(result.to_tensor())


def pyttb_parafac(X: Array, rank: int) -> Callable[[], Any]:
    """Its ALS from singular vectors or, with gaps, its masked gradient method."""
    seen = ~np.isnan(X)
    logging.disable(logging.WARNING)  # it logs each copy of a factor
    tensor, mask = pyttb.tensor(np.where(seen, X, 0)), pyttb.tensor(seen.astype(float))

    def call() -> Any:
        if seen.all():
            return pyttb.cp_als(tensor, rank, init="nvecs", printitn=0)[0]
        from pyttb.gcp.handles import Objectives
        from pyttb.gcp.optimizers import LBFGSB

        np.random.seed(0)
        return pyttb.gcp_opt(tensor, rank, Objectives.GAUSSIAN, LBFGSB(), mask=mask, printitn=0)[0]

    return call
