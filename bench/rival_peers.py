"""The libraries of `bench.rivals`, with their default rules for stopping.

Each function prepares the inputs untimed, and returns a call that gives the fitted factors.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorly as tl
from scipy import sparse
from sklearn.decomposition import NMF
from tensorly.decomposition import non_negative_parafac_hals

from bench.measure import Array

Peer = Callable[[], Sequence[Array]]


def esat_model(X: Array, sd: Array, rank: int, seed: int, compiled: bool) -> Any:
    """Trained by least-squares NMF."""
    from esat.model.sa import SA

    logging.disable(logging.WARNING)  # its import turns on all of Python's logging
    model = SA(X, sd, rank, seed=seed)
    model.optimized &= compiled
    model.initialize()
    model.train()
    return model


def esat(X: Array, sd: Array, rank: int, seed: int) -> Peer:
    """Its Python path."""

    def call() -> Sequence[Array]:
        model = esat_model(X, sd, rank, seed, compiled=False)
        return model.W, model.H.T

    return call


def scikit_learn(X: Array, rank: int, solver: str) -> Peer:
    def call() -> Sequence[Array]:
        model = NMF(rank, solver=solver, random_state=0)
        return model.fit_transform(X), model.components_.T

    return call


def hals(X: Array, rank: int, backend: str) -> Peer:
    with tl.backend_context(backend):
        tensor = tl.tensor(np.ascontiguousarray(X))

    def call() -> Sequence[Array]:
        with tl.backend_context(backend):
            weights, (first, *others) = non_negative_parafac_hals(tensor, rank, random_state=0)
        return [np.asarray(each) for each in (first * weights, *others)]

    return call


def cmfrec(X: Array, rank: int, is_sparse: bool) -> Peer:
    """In float64, and without its offsets and nearly all its ridge, so that the loss is chi²."""
    from cmfrec import CMF

    seen = ~np.isnan(X)
    given = sparse.coo_array((X[seen], seen.nonzero()), X.shape) if is_sparse else X
    plain = dict.fromkeys(("user_bias", "item_bias", "center", "use_float"), False)

    def call() -> Sequence[Array]:
        model = CMF(rank, 1e-6, precompute_for_predictions=False, **plain).fit(given)
        return model.A_, model.B_

    return call
