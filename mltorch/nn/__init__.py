"""Layers and losses for networks whose inputs have known, unequal or missing errors."""

from mltorch.nn._losses import GaussianNLLLoss, LowRankLoss
from mltorch.nn._projection import MLProjection

__all__ = ["GaussianNLLLoss", "LowRankLoss", "MLProjection"]
