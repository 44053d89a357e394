"""Ready-made inner fits for `mltorch.miles`: ``miles(X, least_squares.pca(3), sd=sd)``."""

from mltorch._models.miles.inner import parafac, pca, regression, tucker

__all__ = ["parafac", "pca", "regression", "tucker"]
