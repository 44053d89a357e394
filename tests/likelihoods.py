"""Each loss from SciPy's distributions or by quadrature, and data to try it on."""

import numpy as np
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import xlogy

from mltorch import losses
from tests.multiway import compose


def huber(z, k):
    return np.where(abs(z) <= k, z * z, 2 * k * abs(z) - k * k)


def log_tail(loss, t):
    """log P(error > t)."""
    if isinstance(loss, losses.StudentT):
        return stats.t.logsf(t, loss.df)
    if not isinstance(loss, losses.Huber):
        return stats.norm.logsf(t)
    k, size = loss.threshold, abs(t)
    core = np.sqrt(2 * np.pi) * (stats.norm.sf(np.minimum(size, k)) - stats.norm.sf(k))
    total = 2 * sum(
        quad(lambda z: np.exp(-huber(z, k) / 2), *ends)[0] for ends in ((0, k), (k, np.inf))
    )
    with np.errstate(all="ignore"):
        beyond = np.logaddexp(
            np.log(core), -huber(np.maximum(size, k), k) / 2 - np.log(k)
        ) - np.log(total)
    return np.where(t > 0, beyond, np.log1p(-np.exp(beyond)))


def objective(X, mean, sd=1.0, loss=None, limits=(None, None)):
    if isinstance(loss, losses.Poisson):
        shift = (loss.read_sd / loss.gain) ** 2
        y, rate = np.maximum(X / loss.gain + shift, 0), np.maximum(mean / loss.gain + shift, 1e-300)
        return 2 * np.nansum(xlogy(y, y / rate) - y + rate)
    z = (X - mean) / sd
    if isinstance(loss, losses.StudentT):
        cells = 2 * (stats.t.logpdf(0, loss.df) - stats.t.logpdf(z, loss.df))
    else:
        cells = huber(z, loss.threshold) if isinstance(loss, losses.Huber) else z * z
    for limit, sign in zip(limits, (1, -1), strict=True):
        if limit is not None:
            is_past = sign * (limit - X) >= 0
            cells[is_past] = -2 * log_tail(loss, (sign * (mean - limit) / sd)[is_past])
    return np.nansum(cells)


def polished(X, parts, nonnegative, **errors):
    """The least objective that L-BFGS-B finds from these factors, and the core if there is one."""
    ends, is_log = (
        np.cumsum([each.size for each in parts])[:-1],
        getattr(errors.get("loss"), "link", "") == "log",
    )

    def total(flat):
        own = [a.reshape(b.shape) for a, b in zip(np.split(flat, ends), parts, strict=True)]
        fitted = compose(own[: X.ndim], *own[X.ndim :])
        return objective(X, np.exp(fitted) if is_log else fitted, **errors)

    start = np.concatenate([each.ravel() for each in parts])
    bounds = [(0 if nonnegative else None, None)] * len(start)
    options = {"ftol": 1e-13, "maxiter": 15, "maxfun": 600}
    return minimize(total, start, method="L-BFGS-B", bounds=bounds, options=options).fun


def spiked(rng, shape=(300, 60), rank=3, share=0.05, height=50, level=0.02, power=1):
    """The data with spikes and without, their sd, and the truth."""
    truth = compose([rng.random((size, rank)) ** power for size in shape])
    sd = level * rng.uniform(0.5, 1.5, shape)
    clean = truth + sd * rng.normal(size=shape)
    return clean + height * sd * (rng.random(shape) < share), clean, sd, truth


def counts(rng, shape, rank, mean):
    rate = compose([rng.gamma(0.7, size=(size, rank)) for size in shape])
    rate *= mean / rate.mean()
    return rng.poisson(rate).astype(float), rate
