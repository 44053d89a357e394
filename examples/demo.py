"""MLPCA on real measurements with gaps, and beside PCA on noisy simulated spectra."""

import time
from typing import Any

import numpy as np
from tensorly.datasets import load_kinetic

from mltorch.numpy import mlpca, select_rank

Array = np.ndarray[Any, Any]


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def pca(X: Array, rank: int) -> Array:
    left, values, right = np.linalg.svd(X, full_matrices=False)
    return np.asarray(left[:, :rank] * values[:rank] @ right[:rank])


def fluorescence(rng: np.random.Generator) -> None:
    kinetic = load_kinetic()
    X = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    X = X.reshape(len(X), -1)
    print("Kinetic fluorescence (Nikolajsen, Booksh, Hansen and Bro 2003)")
    print(f"  {X.shape[0]} samples x {X.shape[1]} readings, {np.isnan(X).sum()} of them missing")
    print(f"  {mlpca(X, 4)}")

    hidden = ~np.isnan(X) & (rng.random(X.shape) < 0.2)
    gappy = np.where(hidden, np.nan, X)
    start = time.perf_counter()
    fit = mlpca(gappy, 4)
    seconds = time.perf_counter() - start
    filled = np.where(np.isnan(gappy), np.nanmean(gappy, 0), gappy)
    print("  With a fifth of the readings hidden, the RMS error in predicting them is")
    print(f"    PCA, gaps filled with means  {rms((pca(filled, 4) - X)[hidden]):7.1f}")
    print(f"    MLPCA ({seconds:.2f} s)               {rms((fit.reconstruct() - X)[hidden]):7.1f}")


def spectra(rng: np.random.Generator) -> None:
    wavelength = np.linspace(400, 600, 101)
    bands = np.exp(-0.5 * ((wavelength - np.array([[470], [500], [530]])) / 20) ** 2)
    clean = rng.random((60, 3)) @ bands
    sd = np.hypot(0.005, 0.02 * clean) * np.where(rng.random(clean.shape) < 0.05, 30, 1)
    X = clean + sd * rng.normal(size=clean.shape)
    selection = select_rank(X, range(1, 5), sd=sd)
    print("Simulated spectra of three compounds; one reading in twenty is 30 times noisier")
    print("  " + repr(selection).replace("\n", "\n  "))
    print("  The RMS distance from the error-free spectra is")
    print(f"    as measured  {rms(X - clean):.4f}")
    print(f"    PCA          {rms(pca(X, 3) - clean):.4f}")
    print(f"    MLPCA        {rms(selection.fits[3].reconstruct() - clean):.4f}")


if __name__ == "__main__":
    fluorescence(np.random.default_rng(0))
    print()
    spectra(np.random.default_rng(1))
