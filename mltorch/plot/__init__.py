"""Pictures of fits, in matplotlib.

Each function takes a result of `mltorch` or `mltorch.numpy`, draws on ``ax=`` or else on a new
figure, and returns the axes. ``labels=`` is the `mltorch.io.Table` that was fitted.
"""

from mltorch.plot._calibration import leverage, predicted
from mltorch.plot._components import loadings, scores
from mltorch.plot._quality import convergence, ranks, residuals

__all__ = ["convergence", "leverage", "loadings", "predicted", "ranks", "residuals", "scores"]
