"""Inner fits that MILES needs on set 4 of Andrews (1997), to reach the plain iteration's chi2."""

import numpy as np

from bench.measure import Array, verdict
from mltorch.numpy import miles
from tests.simulated import thesis_set


def pca(target: Array) -> Array:
    left, values, right = np.linalg.svd(target, full_matrices=False)
    return np.asarray(left[:, :3] * values[:3] @ right[:3])


def plain(X: Array, sd: Array) -> list[float]:
    """Bro, Sidiropoulos and Smilde (2002), to a relative change of 1e-10."""
    w, model, history = sd**-2, X, [np.inf]
    while len(history) < 3 or history[-2] / history[-1] - 1 > 1e-10:
        model = pca(model + w / w.max() * (X - model))
        history.append(float(np.sum(w * (X - model) ** 2)))
    return history[1:]


def main() -> None:
    counts: dict[str, list[int]] = {"plain": [], "scalable": [], "any function": []}
    for rng in map(np.random.default_rng, range(20)):
        simulation = thesis_set(4, rng)
        X = simulation.measure(rng)
        history = plain(X, simulation.sd)
        counts["plain"].append(len(history))
        for name in ("scalable", "any function"):
            fit = miles(X, pca, sd=simulation.sd, scalable=name == "scalable")
            needed = int(np.flatnonzero(fit.history <= history[-1])[0]) + 1
            counts[name].append(needed + (name == "scalable"))  # with the call that checks
    means = {name: float(np.mean(each)) for name, each in counts.items()}
    print("  mean of 20 draws: " + ", ".join(f"{name} {mean:.1f}" for name, mean in means.items()))
    for name in ("scalable", "any function"):
        verdict(f"saving, {name}", means["plain"] / means[name], "at least", 10)
