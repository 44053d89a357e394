"""Piecewise direct standardisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mltorch._calibration.many import principal_slopes
from mltorch._calibration.spectra import checked_spectra
from mltorch._calibration.windows import checked_window, window_places, windowed
from mltorch._models.result import Result
from mltorch._tensors import as_tensor, narrow, whole_number


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseTransfer(Result):
    """What `pds` returns: ``primary ≈ X @ matrix.T + intercept``.

    Attributes
    ----------
    matrix : (n, n)
        Banded, and made when it is asked for. `noise.propagate` takes it.
    intercept : (n,)
    """

    _band: Tensor  # (n, window)
    _intercept: Tensor
    _is_single: bool  # whether the standards came in single precision

    @property
    def matrix(self) -> Tensor:
        n, window = self._band.shape
        places = window_places(n, window, self._band.device)
        return self._reported(self._band.new_zeros(n, n).scatter_(1, places, self._band))

    @property
    def intercept(self) -> Tensor:
        return self._reported(self._intercept)

    def to_primary(self, X: Any) -> Tensor:
        """New spectra of the secondary instrument, (m, n). A gap spreads over its window."""
        X, dtype = checked_spectra(X, None, len(self._band))
        return narrow(windowed(X, self._band) + self._intercept.to(X), dtype)

    def _reported(self, values: Tensor) -> Tensor:
        return narrow(values, torch.float32) if self._is_single else values

    def __repr__(self) -> str:
        return f"PiecewiseTransfer(channels={len(self._band)}, window={self._band.shape[1]})"


def pds(
    X: Any, primary: Any, window: int = 5, rank: int | None = 2, *, fit_intercept: bool = True
) -> PiecewiseTransfer:
    """Regress each channel of a primary instrument on the secondary's channels around it.

    Parameters
    ----------
    X, primary : (s, n)
        The same standards on the secondary and on the primary instrument, without gaps.
    window : int
        An odd number of channels. Near an end, the last whole window is used.
    rank : int or None
        The principal components of each window that are regressed on, or as many as it holds.
        None is plain least squares, which needs many more standards than `window`.
    fit_intercept : bool
        Whether each channel has an offset. Instruments often differ mostly in that.
    """
    (X, dtype), window = checked_spectra(X), checked_window(window)
    places, y = window_places(X.shape[1], window, X.device), as_tensor(primary, "primary").to(X)
    if y.shape != X.shape:
        raise ValueError(
            f"primary has shape {tuple(y.shape)}, but must hold the standards and channels of X, "
            f"{tuple(X.shape)}. For instruments with different channels, use transfer."
        )
    if len(bad := (~(X + y).isfinite()).nonzero()):
        raise ValueError(
            f"The standards are NaN or infinite in {len(bad)} cells, first at "
            f"{tuple(bad[0].tolist())}. Leave those out, or use transfer, which takes gaps."
        )
    if len(X) <= fit_intercept:
        raise ValueError("1 sample cannot give both a slope and an intercept. Measure more.")
    rank = window if rank is None else whole_number(rank, "rank", 1)
    slopes, level = principal_slopes(
        X[:, places].transpose(0, 1), y.T[..., None], torch.ones_like(y.T), rank, fit_intercept
    )
    return PiecewiseTransfer(slopes[..., 0], level[:, 0, 0], dtype == torch.float32)
