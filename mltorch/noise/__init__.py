"""Error structures: what a fit is told about the covariance of the measurement errors."""

from mltorch.noise._base import Noise
from mltorch.noise._correlated import Correlated
from mltorch.noise._estimate import constant_plus_proportional, from_replicates
from mltorch.noise._full import Full, commutation_matrix
from mltorch.noise._independent import Independent
from mltorch.noise._kronecker import Kronecker
from mltorch.noise._low_rank import LowRank
from mltorch.noise._propagate import propagate
from mltorch.noise._unknown import Estimated

__all__ = [
    "Correlated",
    "Estimated",
    "Full",
    "Independent",
    "Kronecker",
    "LowRank",
    "Noise",
    "commutation_matrix",
    "constant_plus_proportional",
    "from_replicates",
    "propagate",
]
