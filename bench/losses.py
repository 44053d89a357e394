"""Robust, censored and Poisson fits: beside the Gaussian fit, and beside the peers."""

import io
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from sklearn.decomposition import NMF

from bench.measure import Array, compile_kernels, verdict
from bench.optima import table
from bench.peak import peak_of
from bench.rival_peers import Peer
from bench.rivals import is_installed, judge, races, timed
from mltorch import losses
from mltorch import numpy as ml
from tests.likelihoods import counts, objective, spiked
from tests.multiway import compose


def cases() -> Iterator[tuple[str, Callable[..., Any], Array, Array]]:
    """With the data for the robust losses, and those for limits."""
    for model, shape, rank in (
        ("mlpca", (300, 60), 3),
        ("mlpca", (5000, 500), 5),
        ("mcr", (1000, 100), 4),
        ("parafac", (60, 50, 40), 4),
    ):
        X, clean, sd, _ = spiked(np.random.default_rng(0), shape, rank)
        name = f"simulated {' x '.join(map(str, shape))} {model} {rank}"
        yield name, partial(getattr(ml, model), rank=rank, sd=sd), X, clean
    measured = ("epa_baton_rouge", "mcr", 6), ("metal_ions", "mlpca", 3), ("sdss_rm017", "mlpca", 3)
    for data, model, rank in measured if os.environ.get("MLTORCH_DATA") else ():
        X, sd = table(data)
        yield f"{data} {model} {rank}", partial(getattr(ml, model), rank=rank, sd=sd), X, X


def beside_gaussian() -> None:
    """A third of the columns get a limit that 70 % of their cells are below."""
    print("times the Gaussian fit of the same data, by default and (with one start):")
    ratios: dict[str, list[tuple[float, ...]]] = {"huber": [], "student": [], "limits": []}
    for name, fit, X, clean in cases():
        lower = np.nanquantile(clean, 0.7, axis=0)
        lower = np.where(np.arange(lower.size).reshape(lower.shape) % 3, -np.inf, lower)
        line = f"  {name:36}"
        for kind, data, own in (
            ("huber", X, {"loss": "huber"}),
            ("student", X, {"loss": "student"}),
            ("limits", clean, {"limits": (lower, None)}),
        ):
            pairs = [
                [timed(partial(fit, data, n_starts=starts, **each)) for each in (own, {})]
                for starts in ("auto", 1)
            ]
            ratios[kind].append(tuple(ours[0] / plain[0] for ours, plain in pairs))
            mark = "" if all(ours[1].converged for ours, _ in pairs) else " NOT CONVERGED"
            line += f" {kind} {ratios[kind][-1][0]:5.2f} ({ratios[kind][-1][1]:5.2f}){mark}"
        print(line, flush=True)
    for kind, each in ratios.items():
        default, single = map(geometric_mean, zip(*each, strict=True))
        verdict(f"{kind}, geometric mean (one start: {single:.2f})", default, "at most", 3)


def memory() -> None:
    X, _, sd, _ = spiked(np.random.default_rng(0), (20000, 500), 5)
    fit = partial(ml.mlpca, X, 5, sd=sd, n_starts=1, loss="student", limits=(0.3, None))
    verdict(
        "peak memory of a robust, censored fit over X's", peak_of(fit)[0] / X.nbytes, "at most", 1
    )


def _loss_of(loss: Any) -> Callable[..., float]:
    def of_factors(factors: Sequence[Any], X: Array, sd: Array | None) -> float:
        fitted = compose([np.asarray(each, float) for each in factors])
        return float(objective(X, fitted, sd, loss))

    return of_factors


def against_scikit_learn() -> None:
    for shape, rank, mean in ((1000, 200), 5, 0.3), ((1000, 200), 5, 20):
        X = counts(np.random.default_rng(0), shape, rank, mean)[0]

        def call(X: Array = X, rank: int = rank) -> Sequence[Array]:
            model = NMF(rank, solver="mu", beta_loss="kullback-leibler", random_state=0)
            return model.fit_transform(X), model.components_.T

        fit, title = partial(ml.mcr, loss="poisson"), f"1000 x 200 counts of mean {mean}, mcr 5"
        calls = {"scikit-learn, KL": call}
        judge(races(title, fit, (X, None), rank, calls, _loss_of(losses.Poisson())), 5)


def against_pyttb() -> None:
    if not is_installed("pyttb", "pyttb"):
        return
    import pyttb

    X = counts(np.random.default_rng(0), (60, 50, 40), 4, 0.5)[0]

    def cp_apr(tensor: Any) -> Sequence[Array]:
        np.random.seed(0)
        model = pyttb.cp_apr(tensor, 4, printitn=0)[0]
        return [model.factor_matrices[0] * model.weights, *model.factor_matrices[1:]]

    dense = pyttb.tensor(np.asfortranarray(X))
    calls = {
        "CP-APR, dense": partial(cp_apr, dense),
        "CP-APR, sparse": partial(cp_apr, dense.to_sptensor()),
    }
    fit = partial(ml.parafac, loss="poisson", constraints="nonnegative")
    title = "60 x 50 x 40 counts of mean 0.5, parafac 4"
    judge(races(title, fit, (X, None), 4, calls, _loss_of(losses.Poisson())), 5)


def _robusta(X: Array, sd: Array, rank: int) -> Peer:
    """In float64, and timed after JAX has compiled it."""
    import jax
    from robusta_hmf import Robusta

    jax.config.update("jax_enable_x64", True)
    is_seen, model = ~np.isnan(X) & np.isfinite(sd), Robusta(rank, robust_nu=4)
    values, weights = (jax.numpy.asarray(np.where(is_seen, each, 0)) for each in (X, sd**-2))

    def call() -> Sequence[Array]:
        with redirect_stdout(io.StringIO()):
            state = model.fit(values, weights)[0]
        return np.asarray(state.A), np.asarray(state.G)

    call()
    return call


def against_robusta() -> None:
    if not is_installed("robusta_hmf", "robusta-hmf"):
        return
    X, _, sd, _ = spiked(np.random.default_rng(0), (2000, 300), 5)
    listed: list[Any] = [("2000 x 300 with spikes", X, sd, 5)]
    listed += [("sdss_rm017", *table("sdss_rm017"), 3)] if os.environ.get("MLTORCH_DATA") else []
    for name, X, sd, rank in listed:
        fit, calls = partial(ml.mlpca, loss="student"), {"robusta-hmf": _robusta(X, sd, rank)}
        title = f"{name}, Student's loss, mlpca {rank}"
        judge(races(title, fit, (X, sd), rank, calls, _loss_of(losses.StudentT())), 5)


def main() -> None:
    compile_kernels()
    with warnings.catch_warnings(action="ignore"):  # the races cut fits short on purpose
        for part in beside_gaussian, memory, against_scikit_learn, against_pyttb, against_robusta:
            part()
