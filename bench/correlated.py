"""MLPCA under correlated errors, at rank 3. Building the error structure is part of each call."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse, stats

from bench import peers
from bench.measure import Array, low_rank, medians, once, verdict
from bench.peak import peak_bytes
from mltorch import noise
from mltorch.numpy import mlpca
from tests.studies import beamforming_snr, set_7_p_values


def chain(size: int, correlation: Any) -> Array:
    """First-order autoregressive."""
    return np.asarray(correlation ** np.abs(np.arange(size)[:, None] - np.arange(size)))


def signal(rng: np.random.Generator, m: int, n: int) -> Array:
    return rng.random((m, 3)) @ rng.random((3, n))


def block_a_row(m: int, n: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.01, 0.05, (m, n, 1))
    blocks = chain(n, rng.uniform(0.3, 0.9, (m, 1, 1))) * sd * sd.swapaxes(1, 2)
    return signal(rng, m, n) + (np.linalg.cholesky(blocks) @ rng.normal(size=sd.shape))[
        ..., 0
    ], blocks


def banded(m: int, n: int) -> tuple[Array, Any]:
    """Errors smoothed over five cells in the order of reading, which runs on from row to row."""
    rng, size = np.random.default_rng(0), m * n
    root = sparse.diags([1, 0.8, 0.6, 0.4, 0.2], range(5), (size, size + 4))
    root = root @ sparse.diags(rng.uniform(0.01, 0.03, size + 4))
    return signal(rng, m, n) + (root @ rng.normal(size=size + 4)).reshape(m, n), (
        root @ root.T
    ).tocsr()


def separable(m: int, n: int) -> tuple[Array, Array, Array]:
    """X, and the covariances of its rows and of its columns."""
    rng, covariances = np.random.default_rng(0), (chain(m, 0.6), 1e-4 * chain(n, 0.9))
    rows, columns = map(np.linalg.cholesky, covariances)
    return signal(rng, m, n) + rows @ rng.normal(size=(m, n)) @ columns.T, *covariances


def _large(kind: str) -> tuple[Callable[[], Any], int]:
    errors: Any
    X, errors = block_a_row(1000, 200) if kind == "Correlated" else banded(300, 200)
    arrays = [errors] if kind == "Correlated" else [errors.data, errors.indices, errors.indptr]
    return lambda: mlpca(X, 3, noise=getattr(noise, kind)(errors)), sum(
        a.nbytes for a in (X, *arrays)
    )


def prepare(kind: str) -> Callable[[], Any]:
    return _large(kind)[0]


def against_andrews() -> None:
    X, blocks = block_a_row(60, 50)
    fit = mlpca(X, 3, noise=noise.Correlated(blocks))
    ours = medians({"": lambda: mlpca(X, 3, noise=noise.Correlated(blocks))})[""]
    print(f"60 x 50, one block a row: {ours:.4f} s, chi2 {fit.chi2:.6f}, {fit.n_iter} iterations")
    dense = linalg.block_diag(*blocks)
    runs = [once(partial(peers.andrews_correlated, X, dense, 3)) for _ in range(3)]
    taken, chi2 = sorted(runs)[1]
    print(f"  Andrews's Table 4.2: {taken:.2f} s, chi2 {chi2:.6f}")
    verdict("speed-up", taken / ours, "at least", 100, fit.chi2 <= chi2 * (1 + 1e-12))
    taken, chi2 = once(partial(peers.andrews_correlated, X, blocks, 3))
    print(f"  the same with sparse matrices: {taken:.2f} s, chi2 {chi2:.6f}")


def against_svd() -> None:
    X, *covariances = separable(2000, 500)
    calls: dict[str, Callable[[], Any]] = {
        "ours": lambda: mlpca(X, 3, noise=noise.Kronecker(*covariances)),
        "thin": partial(np.linalg.svd, X, full_matrices=False),
        "full": partial(np.linalg.svd, X),
    }
    ours, thin, full = medians(calls, 2).values()
    print(f"2000 x 500, Kronecker: {ours:.3f} s; SVD {thin:.3f} s, with square U {full:.3f} s")
    verdict("time over that of the SVD with all 500 vectors", ours / thin, "at most", 2)


def with_baselines(m: int, n: int, gaps: float) -> tuple[Array, Array, Array, Array]:
    """X without and with an offset and a slope in each row, its sd, and those two shapes."""
    rng, (X, sd) = np.random.default_rng(1), low_rank(m, n, 3)
    X[rng.random(X.shape) < gaps] = np.nan
    shapes = np.vander(np.linspace(-1, 1, n), 2)
    return X, X + rng.normal(size=(m, 2)) @ shapes.T, sd, shapes


def prepare_low_rank(m: int, n: int, gaps: float) -> Callable[[], Any]:
    _, X, sd, shapes = with_baselines(m, n, gaps)
    return lambda: mlpca(X, 3, noise=noise.LowRank(sd, shapes), n_starts=1)


def against_independent() -> None:
    for m, n, gaps in (2000, 500, 0.0), (2000, 500, 0.2), (500, 2000, 0.0):
        X, _, sd, _ = with_baselines(m, n, gaps)
        call = prepare_low_rank(m, n, gaps)
        independent = partial(mlpca, X, 3, sd=sd, n_starts=1)
        (ours, plain), fit = medians({"ours": call, "plain": independent}, 3).values(), call()
        print(f"{m} x {n}, LowRank, {gaps:.0%} gaps: {ours:.3f} s, p {fit.p_value:.2f}")
        verdict("time over that of independent errors", ours / plain, "at most", 5, fit.converged)
    for m, n in (2000, 500), (8000, 500), (2000, 2000):
        ratio = peak_bytes(prepare_low_rank, m, n, 0.0) / (16 * m * n)
        print(f"{m} x {n}, LowRank: peak memory {ratio:.1f} times X and sd")


def main() -> None:
    against_andrews()
    against_independent()
    against_svd()
    for kind, title in ("Correlated", "1000 x 200, one block a row"), ("Full", "300 x 200, banded"):
        call, size = _large(kind)
        taken, fit = once(call)
        print(f"{title}: {taken:.2f} s, converged {fit.converged}, p {fit.p_value:.2f}")
        verdict(
            "peak memory over the inputs",
            peak_bytes(prepare, kind) / size,
            "at most",
            4,
            fit.converged,
        )
    heeded, ignored = (stats.kstest(each, "uniform").pvalue for each in set_7_p_values(500))
    print(f"set 7, 500 replicates: KS p {heeded:.2f}, and {ignored:.0e} with the variances alone")
    with warnings.catch_warnings(action="ignore"):
        snr = beamforming_snr(100)
    for name, each in zip(
        ("least squares", "estimated covariance", "true covariance"), snr.T, strict=True
    ):
        print(
            f"beamforming, {name}: {each.mean():.1f} dB, {np.sum(each > snr[:, 0])} of 100 higher"
        )
