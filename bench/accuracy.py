"""The chi-squared law, subspace angles and interval coverage on simulated data."""

import numpy as np
from scipy import stats

from tests.simulated import thesis_set
from tests.studies import coverage, replicates


def main() -> None:
    print("set, Kolmogorov-Smirnov p of 1000 replicates, degrees off: PCA U, V, MLPCA U, V")
    for number in range(1, 6):
        rng = np.random.default_rng(number)
        p_values, deviations = replicates(thesis_set(number, rng), rng, 1000)
        angles = "" if number == 5 else deviations.mean(0).round(2)  # offsets shift the subspace
        print(f"  {number} {stats.kstest(p_values, 'uniform').pvalue:.2f} {angles}")
    print("samples fitted, coverage of 95 % intervals with sd known, and estimated")
    for n_fitted in (20, 100, 1000):
        rng = np.random.default_rng(n_fitted)
        known, estimated = (coverage(rng, n_fitted, is_known, 200) for is_known in (True, False))
        print(f"  {n_fitted} {known:.1%} {estimated:.1%}")
