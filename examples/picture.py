"""Draws docs/weights.png: the scores of five simulated mixtures, without and with their errors."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mltorch import plot
from mltorch.numpy import mlpca

rng, wavelength = np.random.default_rng(0), np.linspace(400, 600, 80)
bands = np.exp(-0.5 * ((wavelength - np.array([[480], [520]])) / 20) ** 2)
amounts = np.repeat([[0.3, 0.3], [0.3, 0.9], [0.9, 0.3], [0.9, 0.9], [0.6, 0.6]], 12, axis=0)
sd = np.where(rng.random((60, 80)) < 0.1, 1.0, 0.1)  # a tenth of the cells are ten times as noisy
X = amounts @ bands + sd * rng.normal(size=sd.shape)

figure = Figure(figsize=(9, 2.9), layout="constrained")
spectra, *panels = figure.subplots(1, 3)
spectra.plot(wavelength, X[::6].T, linewidth=0.5)
spectra.set(title="Five mixtures, 10 % noisy cells", xlabel="wavelength (nm)")
for ax, title, errors in zip(panels, ("PCA", "MLPCA, given the sd"), (None, sd), strict=True):
    fit = mlpca(X, 2, sd=errors, offset="columns")
    plot.scores(fit, ax=ax).set_title(title)
    ax.scatter(*fit.scores.T, s=14, c=np.repeat([f"C{k}" for k in range(5)], 12), zorder=3)
figure.savefig(Path(__file__).parents[1] / "docs" / "weights.png", dpi=90)
