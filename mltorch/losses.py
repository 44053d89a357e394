"""Losses for errors that are not Gaussian, to pass to a fit as ``loss=``."""

import math as _math
import numbers as _numbers
from dataclasses import dataclass as _dataclass
from typing import Any as _Any
from typing import Literal as _Literal

from torch import Tensor as _Tensor

from mltorch_kernels import losses as _kernels

__all__ = ["Huber", "Poisson", "StudentT"]


@_dataclass(frozen=True)
class _Gaussian:
    """The base of the losses. By itself it stands for a Gaussian likelihood with limits."""

    def _for_kernels(self) -> _kernels.Loss:
        return _kernels.Loss(_kernels.GAUSSIAN)

    def _weight(self, z: _Tensor) -> _Tensor:
        """Of a cell whose residual is z times its sd, beside that of one which fits exactly."""
        return z.new_ones(z.shape)

    def _mean(self, fitted: _Tensor) -> _Tensor:
        """The inverse of the link."""
        return _kernels.expected(self._for_kernels(), fitted)

    def _keep_number(self, name: str, may_be_zero: bool = False) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, _numbers.Real) and not isinstance(value, bool)
        if not (
            is_number and _math.isfinite(value) and (value > 0 or (may_be_zero and value == 0))
        ):
            kind = "from 0 up" if may_be_zero else "above 0"
            raise ValueError(f"{name} must be one finite number {kind}, not {value!r}.")
        object.__setattr__(self, name, float(value))


@_dataclass(frozen=True)
class Huber(_Gaussian):
    """``z²`` for a residual of z standard deviations, but ``2 k |z| - k²`` beyond a threshold k.

    An outlier's pull is bounded, and the loss is convex. At 4, this is the robust mode of positive
    matrix factorisation.

    Parameters
    ----------
    threshold : float
        In units of each cell's sd.

    References
    ----------
    Huber (1964). Robust estimation of a location parameter. Annals of Mathematical Statistics 35.

    Examples
    --------
    >>> import torch, mltorch
    >>> X = torch.outer(torch.arange(1.0, 7), torch.ones(5))
    >>> X[2, 3] = 9
    >>> fit = mltorch.mlpca(X, 1, sd=0.001, loss=mltorch.losses.Huber(2))
    >>> fit.reconstruct()[2].round(decimals=2)
    tensor([3., 3., 3., 3., 3.])
    """

    threshold: float = 4.0

    def __post_init__(self) -> None:
        self._keep_number("threshold")

    def _for_kernels(self) -> _kernels.Loss:
        return _kernels.Loss(_kernels.HUBER, self.threshold)

    def _weight(self, z: _Tensor) -> _Tensor:
        return (self.threshold / z.abs()).clamp_(max=1)


@_dataclass(frozen=True)
class StudentT(_Gaussian):
    """``(df + 1) log(1 + z² / df)`` for a residual of z standard deviations.

    The errors follow Student's t with sd as its scale. A far outlier hardly pulls at all.

    Parameters
    ----------
    df : float
        The degrees of freedom. 1 is Cauchy's law, and a large number is nearly Gaussian.

    References
    ----------
    Lange, Little and Taylor (1989). Robust statistical modeling using the t distribution. Journal
        of the American Statistical Association 84.

    Examples
    --------
    >>> import torch, mltorch
    >>> X = torch.outer(torch.arange(1.0, 7), torch.ones(5))
    >>> X[2, 3] = 9
    >>> fit = mltorch.mlpca(X, 1, sd=0.1, loss=mltorch.losses.StudentT(3))
    >>> fit.cell_weights(X, sd=0.1)[2].round(decimals=2)
    tensor([1., 1., 1., 0., 1.])
    """

    df: float = 4.0

    def __post_init__(self) -> None:
        self._keep_number("df")

    def _for_kernels(self) -> _kernels.Loss:
        return _kernels.Loss(_kernels.STUDENT, self.df)

    def _weight(self, z: _Tensor) -> _Tensor:
        return 1 / (1 + z.square() / self.df)


@_dataclass(frozen=True)
class Poisson(_Gaussian):
    """The deviance of counts, ``2 Σ (y log(y / λ) - y + λ)``. It takes no sd.

    Parameters
    ----------
    link : "identity" or "log"
        Whether the low-rank model is the expected value of X, and so must be non-negative, or its
        logarithm. Either way, `reconstruct` gives the expected value.
    gain : float
        The value of X for one count.
    read_sd : float
        The sd of Gaussian noise that is added to X. Its variance in counts is added to y and to λ,
        which gives the sum the right mean and variance (Snyder et al. 1995).

    References
    ----------
    Chi and Kolda (2012). On tensors, sparsity, and nonnegative factorizations. SIAM Journal on
        Matrix Analysis and Applications 33.
    Snyder, Helstrom, Lanterman, Faisal and White (1995). Compensation for readout noise in CCD
        images. Journal of the Optical Society of America A 12.

    Examples
    --------
    The fit has the total of the counts, however many are zero.

    >>> import torch, mltorch
    >>> X = torch.tensor([[0.0, 1, 0, 3], [1, 0, 0, 2], [0, 0, 0, 1]])
    >>> mltorch.mcr(X, 1, loss=mltorch.losses.Poisson()).reconstruct().sum().round(decimals=3)
    tensor(8.)
    """

    link: _Literal["identity", "log"] = "identity"
    gain: float = 1.0
    read_sd: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.link, str) and self.link in ("identity", "log")):
            raise ValueError(f'link must be "identity" or "log", not {self.link!r}.')
        self._keep_number("gain")
        self._keep_number("read_sd", may_be_zero=True)

    def _for_kernels(self) -> _kernels.Loss:
        kind = _kernels.LOG_POISSON if self.link == "log" else _kernels.POISSON
        return _kernels.Loss(kind, self.gain, (self.read_sd / self.gain) ** 2)


_NAMED = {"gaussian": _Gaussian(), "huber": Huber(), "student": StudentT(), "poisson": Poisson()}


def _resolve(loss: _Any) -> _Gaussian:
    """The loss that a ``loss=`` argument stands for."""
    if isinstance(loss, _Gaussian):
        return loss
    if loss is None or (isinstance(loss, str) and loss in _NAMED):
        return _NAMED[loss or "gaussian"]
    raise ValueError(
        f'loss must be "gaussian", "huber", "student", "poisson" or an object from '
        f"mltorch.losses, such as losses.Huber(2.5), not {loss!r}."
    )
