"""Whole fits at 5000 x 500, rank 5, float64."""

from functools import partial

from sklearn.decomposition import PCA

from bench import peers
from bench.measure import SD_LAWS, low_rank, medians, once, verdict
from mltorch.numpy import mlpca


def main() -> None:
    for index, law in enumerate(SD_LAWS):
        X, sd = low_rank(5000, 500, 5, law)
        ours = partial(mlpca, X, 5, sd=sd)
        seconds = medians({"mltorch": ours, "PCA": partial(PCA(5).fit_transform, X)})
        fit = ours()
        print(f"sd {law}")
        print(f"  mltorch {seconds['mltorch']:.3f} s, chi2 {fit.chi2:.4f}, {fit.n_iter} iterations")
        print(f"  scikit-learn PCA {seconds['PCA']:.3f} s")
        ratio = seconds["mltorch"] / seconds["PCA"]
        reaches_zero = law == "uniform on (0, 0.01)"
        verdict("time over PCA's", ratio, "at most", 4 if reaches_zero else 2, fit.converged)
        if reaches_zero:  # the peers need thousands of iterations here
            continue
        taken, chi2 = once(partial(peers.andrews, X, sd, 5))
        print(f"  Andrews's algorithm {taken:.1f} s, chi2 {chi2:.4f}")
        no_worse = fit.chi2 <= chi2 * (1 + 1e-12)
        verdict("speed-up over Andrews", taken / seconds["mltorch"], "at least", 40, no_worse)
        if index == 0:
            for rank in (4, 6):
                taken, other = once(partial(mlpca, X, rank, sd=sd))
                print(f"  mltorch at rank {rank}: {taken:.1f} s, converged {other.converged}")
            taken, chi2 = once(partial(peers.empca, X, sd, 5))
            print(f"  wpca EMPCA {taken:.1f} s, chi2 {chi2:.4f} ({chi2 / fit.chi2 - 1:+.1%})")
