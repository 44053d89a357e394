"""Measured data: chi² beside the best known optimum, and time beside scikit-learn's PCA."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import numpy as np
from sklearn.decomposition import PCA

from bench.measure import Array, compile_kernels, low_rank, turn
from bench.optima import OPTIMA, Optimum, table
from mltorch.numpy import mlpca

SMALL = 25_000  # cells; below this, Python's overhead matters more than the arithmetic
GROUPS = f"tables under {SMALL} cells", "the other tables"
AT_OPTIMUM = 5e-4  # the relative excess in chi² within which a fit counts as having reached it


class Run(NamedTuple):
    case: Optimum
    excess: float
    is_found_once: bool
    seconds: float
    over_pca: float


def group_of(case: Optimum) -> str:
    return GROUPS[table(case.data)[0].size >= SMALL]


def available() -> list[Optimum]:
    cases = [case for case in OPTIMA if case.is_available]
    if len(cases) < len(OPTIMA):
        print(f"MLTORCH_DATA is not set, so {len(OPTIMA) - len(cases)} measured fits are skipped.")
    return cases


def tiny(**settings: Any) -> Callable[[], Any]:
    X, sd = low_rank(20, 10, 2)
    return partial(mlpca, X, 2, sd=sd, **settings)


def pca(X: Array, rank: int) -> Callable[[], Any]:
    """Of X unfolded to one row a sample, with each gap filled by its column's mean."""
    X = X.reshape(len(X), -1)
    filled = np.where(np.isnan(X), np.ma.masked_invalid(X).mean(0).filled(0), X)
    return partial(PCA(rank, random_state=0).fit_transform, filled)


def beside_pca(
    call: Callable[[], Any], X: Array, rank: int, rounds: int
) -> tuple[Any, float, float]:
    """The fit, its median time, and that over PCA's."""
    peer = pca(X, rank)
    ours, theirs = zip(*((turn(call), turn(peer)) for _ in range(rounds)), strict=True)
    seconds = median(taken for taken, _ in ours)
    return ours[0][1], seconds, seconds / median(taken for taken, _ in theirs)


def show(name: str, seed: int, fit: Any, excess: str, seconds: float, over_pca: float) -> None:
    agreed = f"{fit.n_agreed}/{len(fit.start_chi2)}"
    print(
        f"{name:31} {seed:4} {fit.chi2:14.10g} {excess:>8} {fit.n_iter:10} {fit.converged!s:>9} "
        f"{agreed:>7} {len(fit.other_minima):6} {1e3 * seconds:9.1f} {over_pca:8.1f}",
        flush=True,
    )


def summarise(runs: list[Run]) -> None:
    groups = {name: [run for run in runs if group_of(run.case) == name] for name in GROUPS}
    groups["mlpca"] = [run for run in runs if run.case.model == "mlpca"]
    groups["all"] = runs
    for name, members in groups.items():
        if members:
            seconds = geometric_mean(run.seconds for run in members)
            over_pca = geometric_mean(run.over_pca for run in members)
            print(f"geometric mean, {name}: {1e3 * seconds:.1f} ms, {over_pca:.1f} times PCA")
    print(
        f"{sum(run.excess <= AT_OPTIMUM for run in runs)} of {len(runs)} fits within "
        f"{AT_OPTIMUM:.2%} of the best known; the worst {max(run.excess for run in runs):+.2%}"
    )
    if unsure := [run for run in runs if run.is_found_once]:
        n_missed = sum(run.excess > AT_OPTIMUM for run in unsure)
        print(f"{len(unsure)} searches reached their best only once; {n_missed} of them missed")


def main(seeds: Sequence[int] = (0,), rounds: int = 3, **settings: Any) -> None:
    compile_kernels()
    cases, runs = available(), []
    print(
        f"{'':31} seed {'chi2':>14} {'excess':>8} iterations converged {'agreed':>7} others "
        f"{'ms':>9} {'over PCA':>8}"
    )
    with warnings.catch_warnings(action="ignore"):  # the table says what has not converged
        for case in cases:
            for seed in seeds:
                call = case.prepare(seed=seed, **settings)
                fit, *times = beside_pca(call, table(case.data)[0], case.rank, rounds)
                is_found_once = fit.n_agreed == 1 < len(fit.start_chi2)
                runs.append(Run(case, fit.chi2 / case.chi2 - 1, is_found_once, *times))
                show(case.name, seed, fit, f"{runs[-1].excess:+z.3%}", *times)
        for seed in seeds:
            fit, *times = beside_pca(tiny(seed=seed, **settings), low_rank(20, 10, 2)[0], 2, rounds)
            show("simulated 20 x 10 mlpca 2", seed, fit, "", *times)
    summarise(runs)
