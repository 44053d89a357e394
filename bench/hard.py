"""Andrews's set 3 recipe (sd uniform on 0 to 0.01) at 1000 x 100, rank 2."""

from functools import partial

import numpy as np

from bench import peers
from bench.measure import medians, once, verdict
from mltorch.numpy import mlpca
from tests.simulated import random_errors


def main() -> None:
    for seed in range(5):
        rng = np.random.default_rng(seed)
        simulation = random_errors(rng, 1000, 100)
        X, sd = simulation.measure(rng), simulation.sd
        ours = partial(mlpca, X, 2, sd=sd)
        seconds, fit = medians({"": ours}, rounds=3)[""], ours()
        best = ours(init=simulation.right, n_starts=5, tol=0).chi2
        taken, chi2 = once(partial(peers.plain_sweeps, X, sd, 2, 4000))
        print(
            f"seed {seed}: mltorch {seconds:.3f} s, {fit.chi2 - best:+.0e} from the best found;"
            f" 4000 plain sweeps {taken:.2f} s, {chi2 - best:+.3g}"
        )
        is_optimum = fit.converged and fit.chi2 <= best * (1 + 1e-10)
        verdict("time over the sweeps'", seconds / taken, "at most", 0.1, is_optimum)
