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


def calibration_set(number, level, rng):
    """Sets 8 to 10 (section 5.3): X, sd, y, y_sd of 20 samples, then X, sd, y of 100 new ones."""
    wavelength = np.linspace(400, 600, 41)
    y = rng.random((120, 3))
    clean = y @ np.exp(-0.5 * ((wavelength - np.array([[480], [500], [520]])) / 20) ** 2)
    base, slope = 0.01 * clean[:20].max(), 2 * np.log(9) / 40
    if number == 8:
        wings = 1 / (1 + np.exp(slope * (wavelength - 460))) + 1 / (
            1 + np.exp(slope * (540 - wavelength))
        )
        sd = np.broadcast_to(base * (1 + (level - 1) * wings), clean.shape)
    else:
        sd = np.hypot(base, (level if number == 9 else 0.02) * clean)
    X, y_sd = clean + sd * rng.normal(size=clean.shape), y[:20] * (level if number == 10 else 0)
    return (X[:20], sd[:20], y[:20] + y_sd * rng.normal(size=y_sd.shape), y_sd), (
        X[20:],
        sd[20:],
        y[20:],
    )


def sources(seed, shape=(60, 14), count=9):
    """X and sd of more sources than a fit will have, each in a few columns: many local minima."""
    rng = np.random.default_rng(seed)
    profiles = [rng.gamma(0.3, size=(size, count)) for size in shape]
    clean = np.einsum(",".join(f"{axis}z" for axis in "ijk"[: len(shape)]), *profiles)
    sd = 0.1 * clean + 0.02 * clean.mean()
    return clean + sd * rng.normal(size=shape), sd


def unknown_errors(rng, shape, rank, kind, gaps=0.0):
    """A non-negative model, an sd of a kind that `noise.Estimated` takes, and measurements."""
    factors = [rng.random((size, rank)) ** 2 for size in shape]
    clean = np.einsum("ia,ja->ij" if len(shape) == 2 else "ia,ja,ka->ijk", *factors)
    rows = rng.lognormal(0, 0.8, (shape[0], *[1] * len(shape[1:])))
    columns = rng.lognormal(0, 0.8, shape[1:])
    sd = {"columns": columns, "rows": rows, "both": rows * columns}.get(kind)
    sd = np.hypot(0.002, 0.05 * clean) if sd is None else 0.005 * sd
    X = clean + sd * rng.normal(size=shape)
    return clean, sd, np.where(rng.random(shape) < gaps, np.nan, X)
