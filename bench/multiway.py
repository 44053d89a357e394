"""PARAFAC and Tucker3: the time to reach the final loss of each peer at its default settings."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

import mltorch.numpy as ours
from bench.measure import Array, medians, once, verdict
from bench.optima import table
from tests.multiway import compose


def race(title: str, model: str, X: Array, rank: Any, target: float) -> None:
    from bench import multiway_peers as peers  # the rest of this module needs no pyttb

    fit = partial(getattr(ours, model), X, rank, n_starts=1)  # as the peers make
    whole = fit()
    taken = medians({"whole": fit}, 1)["whole"]
    print(f"{title}\n  mltorch, converged {whole.converged}: {taken:.3f} s, loss {whole.chi2:.9g}")
    calls = {name: peers.tensorly(model, X, rank, name) for name in ("numpy", "pytorch")}
    if model == "parafac":
        calls["pyttb"] = peers.pyttb_parafac(X, rank)
    races = []
    for name, call in calls.items():
        runs = [once(call)]
        runs += [once(call) for _ in range(8 if runs[0][0] < 0.5 else 2 if runs[0][0] < 10 else 0)]
        theirs = float(np.median([seconds for seconds, _ in runs]))
        loss = float(np.nansum((X - peers.fitted(runs[0][1], name)) ** 2))
        reached = whole.history <= loss * (1 + 1e-12)
        n_iter = int(reached.argmax()) + 1 if reached.any() else whole.n_iter
        mine = medians({"cut": partial(fit, max_iter=n_iter)}, 3)["cut"]
        label = name if name == "pyttb" else f"TensorLy on {name}"
        ending = f"{theirs / mine:.1f} times as fast" if reached.any() else "but NEVER REACHES IT"
        print(f"  {label}: {theirs:.3f} s, loss {loss:.9g}; mltorch {mine:.3f} s, {ending}")
        races += [(theirs, mine, bool(reached.any()))] * (name != "pyttb")
    theirs, mine, is_valid = min(races)
    verdict("speed-up over TensorLy's faster back end", theirs / mine, "at least", target, is_valid)


def cube(draw: str) -> Array:
    rng = np.random.default_rng(0)
    clean = compose([getattr(rng, draw)(size=(200, 10)) for _ in range(3)])
    return np.asarray(clean + 0.1 * clean.std() * rng.normal(size=clean.shape))


def main() -> None:
    kinetic, _ = table("kinetic")
    with warnings.catch_warnings(action="ignore"):  # the fits are cut short on purpose
        race("kinetic, PARAFAC of rank 4", "parafac", kinetic, 4, 20)
        race("kinetic, Tucker3 of ranks (3, 3, 3, 3)", "tucker", kinetic, [3] * 4, 10)
        for draw in ("normal", "uniform"):
            race(f"200^3 from {draw} factors, PARAFAC of rank 10", "parafac", cube(draw), 10, 3)
        race("IL2, PARAFAC of rank 3", "parafac", tl.datasets.load_IL2data().tensor, 3, 1)
