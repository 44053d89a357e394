"""The simulated data sets of Andrews (1997), section 4.3."""

from typing import NamedTuple

import numpy as np


class Simulation(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    clean: np.ndarray
    sd: np.ndarray
    offset: str | None = None

    @property
    def rank(self):
        return self.left.shape[1]

    def measure(self, rng):
        return self.clean + self.sd * rng.standard_normal(self.clean.shape)


def random_errors(rng, m, n, rank=2):
    """Sets 1 to 3: sd uniform on (0, 0.01), so the weights span many orders of magnitude."""
    left, right = rng.random((m, rank)), rng.random((n, rank))
    return Simulation(left, right, left @ right.T, 0.01 * rng.random((m, n)))


def spectra(rng, offsets=False):
    """Sets 4 and 5: three overlapping bands with constant and proportional errors."""
    wavelength = np.linspace(400, 600, 41)[:, None]
    left, right = rng.random((20, 3)), np.exp(-0.5 * ((wavelength - [480, 500, 520]) / 20) ** 2)
    clean = left @ right.T
    sd = np.hypot(0.01 * clean.max(), 0.05 * clean)
    if offsets:
        clean = clean + rng.normal(0, 0.1, (20, 1)) + rng.normal(0, 0.1, 41)
    return Simulation(left, right, clean, sd, "both" if offsets else None)


def thesis_set(number, rng):
    if number <= 3:
        return random_errors(rng, *[(10, 20), (20, 20), (20, 100)][number - 1])
    return spectra(rng, offsets=number == 5)


def noisy(rng, m=30, n=12, rank=2, missing=0.0):
    """X and sd, with sd spread over about two orders of magnitude and some cells NaN."""
    sd = 0.01 * np.exp(rng.normal(size=(m, n)))
    X = rng.random((m, rank)) @ rng.random((rank, n)) + sd * rng.normal(size=(m, n))
    X[rng.random((m, n)) < missing] = np.nan
    return X, sd
