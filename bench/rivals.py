"""Non-negative and incomplete fits: the time to reach the loss at which each peer stops."""

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import numpy as np

from bench import rival_peers as peers
from bench.measure import Array, compile_kernels, low_rank, once, turn, verdict
from bench.optima import table
from mltorch import numpy as ml
from tests.multiway import compose

ESAT_SEEDS = range(3)  # it starts at random, and ends in another minimum each time


class Race(NamedTuple):
    theirs: float
    ours: float
    is_reached: bool


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of up to five turns, and the result."""
    runs = [once(call)]
    runs += [turn(call) for _ in range(4 if runs[0][0] < 0.5 else 2 if runs[0][0] < 2 else 0)]
    return median(seconds for seconds, _ in runs), runs[0][1]


def chi2_of(factors: Any, X: Array, sd: Array | None) -> float:
    residual = X - compose([np.asarray(each, float) for each in factors])
    return float(np.nansum((residual if sd is None else residual / sd) ** 2))


def races(
    title: str,
    fit: Callable[..., Any],
    data: tuple[Array, Array | None],
    rank: int,
    calls: Mapping[str, peers.Peer],
    loss_of: Callable[..., float] = chi2_of,
) -> list[Race]:
    """Each loss is computed here, from the peer's factors.

    If one start never gets that low, our time is that of the whole default fit.
    """
    fit = partial(fit, data[0], rank, sd=data[1])
    single, (default, whole) = fit(n_starts=1), timed(fit)
    print(f"{title}\n  mltorch, whole default fit: {default:.3f} s, loss {whole.objective:.9g}")
    found = []
    for name, call in calls.items():
        theirs, factors = timed(call)
        loss = loss_of(factors, *data)
        ours, how, reached = default, "the default fit", single.history <= loss * (1 + 1e-12)
        if reached.any():
            n_iter = int(reached.argmax()) + 1
            ours, how = timed(partial(fit, n_starts=1, max_iter=n_iter))[0], f"{n_iter} iterations"
        found.append(
            Race(theirs, ours, bool(reached.any() or whole.objective <= loss * (1 + 1e-12)))
        )
        print(
            f"  {name}: {theirs:.3f} s, loss {loss:.9g}; mltorch {ours:.4f} s in {how}, "
            + (f"{theirs / ours:.1f} times as fast" if found[-1].is_reached else "NEVER AS LOW")
            + f" (the whole default fit {theirs / default:.1f})",
            flush=True,
        )
    return found


def judge(found: list[Race], target: float) -> None:
    """By the form of the peer that comes off best."""
    least = min(each.theirs / each.ours for each in found)
    verdict("least speed-up", least, "at least", target, all(each.is_reached for each in found))


def is_installed(module: str, packages: str) -> bool:
    try:
        import_module(module)
    except ImportError as error:
        print(f"SKIPPED {module}: {error}. Get it with: pip install {packages}")
        return False
    return True


def has_data(name: str) -> bool:
    if not os.environ.get("MLTORCH_DATA"):
        print(f"SKIPPED {name}: MLTORCH_DATA is not set.")
    return bool(os.environ.get("MLTORCH_DATA"))


def against_esat() -> None:
    # It pins NumPy, Numba and SciPy, so it is not in the `bench` extra.
    if not (is_installed("esat.model.sa", "--no-deps esat psutil") and has_data("epa_baton_rouge")):
        return
    X, sd = table("epa_baton_rouge")
    assert sd is not None
    calls = {f"ESAT in Python, seed {seed}": peers.esat(X, sd, 6, seed) for seed in ESAT_SEEDS}
    found = races("Baton Rouge, mcr of rank 6", ml.mcr, (X, sd), 6, calls)
    ratio = geometric_mean(each.theirs / each.ours for each in found)
    verdict("mean speed-up", ratio, "at least", 50, all(each.is_reached for each in found))
    # In 2025.0.1 the compiled path is right only for arrays that are stored by columns.
    for order, laid_out in ("C", np.ascontiguousarray), ("Fortran", np.asfortranarray):
        seconds, model = once(partial(peers.esat_model, laid_out(X), laid_out(sd), 6, 0, True))
        if model.optimized:
            print(
                f"  ESAT compiled, seed 0, {order} order: {seconds:.3f} s, loss "
                f"{chi2_of((model.W, model.H.T), X, sd):.7g}; it reports {model.q_list[-1]:.7g} "
                f"at its last iteration, and then {model.Qtrue:.7g}"
            )


def against_scikit_learn() -> None:
    X = low_rank(5000, 500, 5)[0].clip(0)  # it refuses negative values
    calls = {f"scikit-learn, {name}": peers.scikit_learn(X, 5, name) for name in ("cd", "mu")}
    judge(races("5000 x 500 unweighted, mcr of rank 5", ml.mcr, (X, None), 5, calls), 3)


def against_hals() -> None:
    rng = np.random.default_rng(0)
    clean = compose([rng.random((100, 5)) for _ in range(3)])
    cases = [("100^3", clean + 0.1 * clean.std() * rng.normal(size=clean.shape), 5)]
    if has_data("amino"):
        cases.append(("amino", table("amino")[0], 3))
    fit = partial(ml.parafac, constraints="nonnegative")
    for name, X, rank in cases:
        calls = {f"TensorLy on {each}": peers.hals(X, rank, each) for each in ("numpy", "pytorch")}
        judge(races(f"{name}, non-negative PARAFAC of rank {rank}", fit, (X, None), rank, calls), 3)


def against_cmfrec() -> None:
    if not is_installed("cmfrec", "cmfrec"):
        return
    X, draws = low_rank(5000, 500, 5)[0], np.random.default_rng(1).random((5000, 500))
    cases = [
        (f"5000 x 500 with {share:.0%} gaps", np.where(draws < share, np.nan, X), 5)
        for share in (0.3, 0.8)
    ]
    if has_data("lrmf_dino_trimmed"):
        cases.append(("lrmf_dino_trimmed", table("lrmf_dino_trimmed")[0], 4))
    for name, X, rank in cases:
        calls = {
            f"cmfrec, {form} input": peers.cmfrec(X, rank, form == "sparse")
            for form in ("dense", "sparse")
        }
        judge(races(f"{name}, mlpca of rank {rank}", ml.mlpca, (X, None), rank, calls), 3)


def main() -> None:
    compile_kernels()
    with warnings.catch_warnings(action="ignore"):  # the fits are cut short on purpose
        for part in against_esat, against_scikit_learn, against_hals, against_cmfrec:
            part()
