"""Error structures: what a fit is told about the covariance of the measurement errors."""

from mltorch.noise._independent import Independent

__all__ = ["Independent"]
